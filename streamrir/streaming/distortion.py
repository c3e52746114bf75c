"""Does the loudspeaker distort? Then the residual holds the feed's square or cube, as the room has filtered them.

That is a Hammerstein model of the third order. Each block that is tried gives a partial correlation for each power,
with the linear echo taken out. By chance their signs change from block to block, so the test is Student's.
"""

from collections import deque

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.methods.interface import Step
from streamrir.report.events import EventLog

EVERY_BLOCKS = 4  # one is tried
MOST_TAPS = 512  # of the RIRs; the rest only lowers the correlations
TRIED_AT_ONCE, JUDGED_AT_ONCE = 8, 32  # of those blocks: half a second, and two seconds
PLAIN = 7.0  # standard errors
HARMFUL = 0.01  # of the echo's amplitude


class DistortionCheck:
    def __init__(self, block: int, taps: int, log: EventLog) -> None:
        self._block, self._taps, self._log = block, min(taps, MOST_TAPS), log
        self.feed_span = block + self._taps
        self._waiting: list[tuple[Array, Array, Array]] = []
        self._tried = deque[tuple[int, Array]](maxlen=JUDGED_AT_ONCE // TRIED_AT_ONCE)
        self._start, self.is_found = 0, False

    def wants(self, start: int) -> bool:
        return start // self._block % EVERY_BLOCKS == 0

    def update(self, feed: Array, step: Step, start: int) -> None:
        """Take a block that it wants, with its (loudspeakers, `feed_span`) feed."""
        if step.rirs.shape[2] < self._taps or not feed.any():
            return
        mic = int(np.abs(step.rirs[..., : self._taps]).sum(axis=(1, 2)).argmax())
        self._start = self._start if self._waiting else start
        self._waiting.append((feed, step.rirs[mic, :, : self._taps], step.residual[mic]))
        if len(self._waiting) < TRIED_AT_ONCE:
            return
        batch = (np.array(each, float) for each in zip(*self._waiting, strict=True))
        self._tried.append((self._start, self._products(*batch)))
        self._waiting.clear()
        products, energies, residuals, echoes = np.concatenate([each for _, each in self._tried], axis=1)
        correlations = products / np.sqrt(energies * residuals + TINY**2)
        is_plain = np.abs(correlations.mean(axis=0)) * np.sqrt(len(products)) > PLAIN * correlations.std(axis=0)
        is_harmful = products.sum(axis=0) ** 2 > HARMFUL**2 * energies.sum(axis=0) * echoes.sum(axis=0)
        if len(products) > TRIED_AT_ONCE and np.any(is_plain & is_harmful):
            self.is_found = True
            self._log.add("distortion", self._tried[0][0], start + self._block)

    def _products(self, feeds: Array, rirs: Array, residuals: Array) -> Array:
        """(4, blocks, powers): a power's product with the residual; and the energies of those two and of the echo."""
        size, powers = next_fast_len(self.feed_span, real=True), np.array([feeds, feeds**2, feeds**2 * feeds])
        powers -= powers.mean(axis=3, keepdims=True)
        sounds = irfft(np.sum(rfft(powers, size) * rfft(rirs, size), axis=2), size)[..., self._taps : self.feed_span]
        echo, others = sounds[0], np.array([*sounds[1:], residuals - residuals.mean(axis=1, keepdims=True)])
        others -= (np.vecdot(others, echo) / (np.vecdot(echo, echo) + TINY))[..., None] * echo
        terms = np.vecdot(others[:2], others[2]), *np.vecdot(others, others)[[[0, 1], [2, 2]]], np.vecdot(echo, echo)
        return np.array(np.broadcast_arrays(*terms)).mT
