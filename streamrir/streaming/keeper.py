"""Keeps the last estimate that proved itself, and gives it back when the audio fits it again.

A mute, a volume step or a change of latency makes any tracker unlearn the room. The kept response is only ever
replaced by one that predicts about as well as it did. While none does, it is tried at other delays and gains.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.alignment.aligner import AlignedBlock, Aligner
from streamrir.alignment.matcher import Window
from streamrir.basics.partitions import Partitions
from streamrir.basics.settings import block_frames
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import energies

WINDOW_BLOCKS = 8  # judged at once; in less, one vowel could pass for another
LOOK_EVERY_BLOCKS = 2
KEEP_EVERY_BLOCKS = 6  # at most, as building a response takes time
CALM_MARGIN = 1.5  # until then, a look is skipped unless the error has grown by this much
# An estimate has proved itself when it leaves at most this many times the error share that the kept one did, ...
PROOF_MARGIN = 2.0
PATIENCE = 1.07  # ... a margin that grows by this much a look, ...
WORST_PROOF = 0.5  # ... while the estimate predicts at least half of the mic.
# The kept response is given back when it leaves this share at most, and this many times less than the estimate.
WORST_MATCH, MATCH_MARGIN = 0.3, 3.0
TROUBLE_SHARE = 0.1  # below it there is too little to gain by a search
MUTED_SHARE = 0.1  # of a response's energy
REACH_S = 0.25  # searched on each side of the delay; larger jumps are the delay finder's
SAME_SHIFT_S = 0.0002  # two looks in a row must agree this well
SMALL_SHIFT_S = 0.0015  # may as well be motion, so the response moves along its taps and the delay stays


class Kept:
    """A (mics, loudspeakers, taps) response, the delay of its tap 0, and the share of the mic that it then left."""

    def __init__(self, response: Array, delay: int, error_share: float) -> None:
        self.response, self.delay, self.error_share = response, delay, error_share
        self.energy = float(energies(response).sum())
        self._spectra: dict[Partitions, Array] = {}

    def spectra(self, partitions: Partitions) -> Array:
        if partitions not in self._spectra:
            self._spectra[partitions] = partitions.of_responses(self.response)
        return self._spectra[partitions]


class Keeper:
    def __init__(self, aligner: Aligner, samplerate: int) -> None:
        self._aligner, self._samplerate, self._block = aligner, samplerate, block_frames(samplerate)
        self._reach = round((REACH_S if aligner.follows else SMALL_SHIFT_S) * samplerate)
        self._past = deque[tuple[Array, Array]](maxlen=WINDOW_BLOCKS)  # the mic, and the residual
        self._blocks = 0
        self.kept: Kept | None = None
        self.louder: Kept | None = None  # what was kept before the level fell far, as it may well come back
        self._proof, self._kept_at = WORST_PROOF, 0
        self._last_lag = np.inf
        self._calm_share = 0.0  # the error's share, not whitened, when the response was kept

    def watch(self, block: AlignedBlock, residual: Array, response: Callable[[], Array | None]) -> Array | None:
        """Take a block and the method's (mics, block) error. Returns a response to resume from, if one fits better.

        The aligner's delay has then been set to suit it.
        """
        self._past.append((block.mic.T, residual))
        self._blocks += 1
        if self._blocks < WINDOW_BLOCKS or self._blocks % LOOK_EVERY_BLOCKS or block.heard < self._block:
            return None
        mic, error = (np.concatenate(each, axis=1) for each in zip(*self._past, strict=True))
        is_due = self._blocks - self._kept_at >= KEEP_EVERY_BLOCKS
        plain_share = float(energies(error).sum() / (energies(mic - mic.mean(axis=1, keepdims=True)).sum() + TINY))
        if not is_due and plain_share < CALM_MARGIN * self._calm_share:
            return None  # nothing is due, and nothing has gone wrong
        window, self._calm_share = Window(mic, self._samplerate), 0.0
        share, last_lag, self._last_lag = window.error_share(error), self._last_lag, np.inf
        if share <= self._proof:
            if is_due and (latest := response()) is not None:
                self._keep(Kept(latest, block.delay, plain_share))
                self._kept_at, self._calm_share = self._blocks, plain_share
                self._proof = min(PROOF_MARGIN * share, WORST_PROOF)
            return None
        if share < WORST_PROOF:
            self._proof = min(PATIENCE * self._proof, WORST_PROOF)
        if not self.kept or share < TROUBLE_SHARE or not mic.any():
            return None

        taps = self.kept.response.shape[2]
        feed = self._aligner.feed_for(block, window.samples + taps + self._reach, self._reach)
        match = window.match(self.kept.response, feed, self._reach)
        if match.error_share > min(WORST_MATCH, share / MATCH_MARGIN):
            return None
        self._last_lag = lag = block.delay + match.shift
        if abs(lag - last_lag) > SAME_SHIFT_S * self._samplerate:
            return None
        return self._give_back(self.kept, lag, match.gains, block.delay)

    def _keep(self, kept: Kept) -> None:
        before = self.louder or self.kept
        self.kept, self.louder = kept, before if before and kept.energy < MUTED_SHARE * before.energy else None

    def _give_back(self, kept: Kept, lag: float, gains: Array, delay: int) -> Array:
        if self._aligner.follows and abs(lag - delay) > SMALL_SHIFT_S * self._samplerate:
            jumped = abs(lag - kept.delay) > SMALL_SHIFT_S * self._samplerate
            delay = self._aligner.move_to(round(lag), "jump" if jumped else "drift")
        taps = kept.response.shape[2]
        size = next_fast_len(taps + self._reach, real=True)
        turn = np.exp(-2j * np.pi * rfftfreq(size) * (lag - delay))
        response = irfft(gains[:, None, None] * turn * rfft(kept.response, size), size)[..., :taps].astype(np.float32)
        self._keep(Kept(response, delay, kept.error_share))
        self._last_lag = np.inf
        self._blocks = self._kept_at = 0  # the window's errors were the dropped estimate's
        return response
