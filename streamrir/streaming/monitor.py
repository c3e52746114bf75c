"""What a residual tells, to the stream and the canceller alike: the echo reduction, distortion, and overflow."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import TINY, Array, ratio_db
from streamrir.frontend.front_end import FrontEnd, WeighedBlock
from streamrir.machine import one_blas_thread
from streamrir.report.events import EventLog
from streamrir.report.findings import Distorted, Finding, Overflowed
from streamrir.settings import Settings

ECHO_FORGETTING = 0.94  # a block; the echo reduction, or ERLE, is taken over about a quarter of a second
OVERFLOWS = (FloatingPointError, np.linalg.LinAlgError)
EVERY_BLOCKS = 4  # one is tried for distortion
MOST_TAPS = 512  # of the RIRs; the rest only lowers the correlations
TRIED_AT_ONCE, JUDGED_AT_ONCE = 8, 32  # of those blocks: half a second, and two seconds
PLAIN = 7.0  # standard errors
HARMFUL = 0.01  # of the echo's amplitude


@contextmanager
def strict_arithmetic() -> Iterator[None]:
    """Levels some 200 dB apart can overflow float32, which then raises one of the `OVERFLOWS`."""
    with one_blas_thread(), np.errstate(over="raise", invalid="raise", divide="raise"):
        yield


def check_finite(*arrays: Array) -> None:
    """Compiled code raises nothing by itself."""
    if not np.isfinite(np.concatenate(arrays, axis=None)).all():
        raise FloatingPointError


class Monitor:
    """Each block is first expected, as it comes from the front end, and later judged, in the same order."""

    def __init__(self, front_end: FrontEnd, settings: Settings, mics: int) -> None:
        self._front_end = front_end
        self._distortion = DistortionCheck(settings.block, settings.taps, front_end.log)
        self._feeds: dict[int, Array] = {}  # of the blocks that are to be tried for distortion, by their starts
        self._powers = np.zeros((2, mics))  # of the mic and of the residual
        self._has_overflowed = False

    @property
    def echo_reduction_db(self) -> Array:
        return ratio_db(*self._powers)

    @property
    def findings(self) -> list[Finding]:
        found: list[Finding] = [Distorted()] if self._distortion.is_found else []
        return [*found, Overflowed()] if self._has_overflowed else found

    def restart(self, after_overflow: bool) -> None:
        """The estimator has been made anew."""
        self._powers[:] = 0
        self._has_overflowed |= after_overflow

    def expect(self, weighed: WeighedBlock) -> None:
        block = weighed.aligned
        is_due = block.start // len(block.mic) % EVERY_BLOCKS == 0
        if is_due and self._front_end.is_lined_up and not weighed.weights:
            self._feeds[block.start] = block.recent_feed(self._distortion.feed_span)

    def judge(self, weighed: WeighedBlock, rirs: Array, residual: Array) -> Array:
        """Returns the (mics, block) residual with zeros where the mic is missing, as there is no error there."""
        block = weighed.aligned
        if weighed.weights:
            residual = residual * ~weighed.weights.missing[:, len(block.mic) :]
            self._front_end.log_disturbance(block, weighed.weights.is_disturbed)
        newest = audible_energies(np.concatenate([block.mic.T, residual]))  # a DC offset or rumble would hide the echo
        self._powers = ECHO_FORGETTING * self._powers + newest.reshape(2, -1)
        if block.start in self._feeds:
            self._distortion.update(self._feeds.pop(block.start), rirs, residual, block.start)
        return residual


class DistortionCheck:
    """If the loudspeaker distorts, the residual holds the feed's square or cube, as the room has filtered them.

    That is a Hammerstein model of the third order. Each block that is tried gives a partial correlation for each power,
    with the linear echo taken out. By chance their signs change from block to block, so the test is Student's.
    """

    def __init__(self, block: int, taps: int, log: EventLog) -> None:
        self._block = block
        self._taps = min(taps, MOST_TAPS)
        self._log = log
        self.feed_span = block + self._taps
        self._waiting: list[tuple[Array, Array, Array]] = []
        self._tried = deque[tuple[int, Array]](maxlen=JUDGED_AT_ONCE // TRIED_AT_ONCE)
        self._start = 0
        self.is_found = False

    def update(self, feed: Array, rirs: Array, residual: Array, start: int) -> None:
        if rirs.shape[2] < self._taps or not feed.any():
            return
        loudest = int(np.abs(rirs[..., : self._taps]).sum(axis=(1, 2)).argmax())
        self._start = self._start if self._waiting else start
        self._waiting.append((feed, rirs[loudest, :, : self._taps], residual[loudest]))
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
        size = next_fast_len(self.feed_span, real=True)
        powers = np.array([feeds, feeds**2, feeds**2 * feeds])
        powers -= powers.mean(axis=3, keepdims=True)
        spectra = np.sum(rfft(powers, size) * rfft(rirs, size), axis=2)
        echo, *distorted = irfft(spectra, size)[..., self._taps : self.feed_span]
        others = np.array([*distorted, residuals - residuals.mean(axis=1, keepdims=True)])
        others -= (np.vecdot(others, echo) / (np.vecdot(echo, echo) + TINY))[..., None] * echo
        sounds, rest = others[:-1], others[-1]
        terms = np.vecdot(sounds, rest), np.vecdot(sounds, sounds), np.vecdot(rest, rest), np.vecdot(echo, echo)
        return np.array(np.broadcast_arrays(*terms)).mT
