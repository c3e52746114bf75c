"""The foreground filter of a two-path structure (Ochiai, Araseki and Ogihara 1977). The method is the background.

A mute, a volume step or a change of latency makes any adaptive filter unlearn the room. So its response is copied to
the foreground only while it predicts about as well as the last copy did. Our addition is the way back: while it does
not, the foreground is tried at other delays and gains by a matched filter, and the method resumes from it if it fits.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.dsp.partitions import Partitions
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import energies
from streamrir.frontend.delay.aligner import MOTION_S, AlignedBlock, Aligner
from streamrir.frontend.delay.matched_filter import MatchedFilter
from streamrir.settings import block_frames

WINDOW_BLOCKS = 8  # judged at once; in less, one vowel could pass for another
LOOK_EVERY_BLOCKS = 2
COPY_EVERY_BLOCKS = 8  # at most, as building a response takes time
CALM_MARGIN = 1.5  # until then, a look is skipped unless the error has grown by this much
# The background is copied when it leaves at most this many times the error that the last copy did, ...
COPY_MARGIN = 2.0
MARGIN_GROWTH = 1.07  # ... a margin that grows by this much a look, ...
WORST_COPY = 0.5  # ... while it predicts at least half of the mic.
# The foreground is copied back when it leaves this fraction at most, and this many times less than the background.
WORST_MATCH, MATCH_MARGIN = 0.3, 3.0
TROUBLE_FRACTION = 0.1  # below it there is too little to gain by a search
MUTED_FRACTION = 0.1  # of a response's energy
REACH_S = 0.25  # searched on each side of the delay; larger jumps are the aligner's
SAME_SHIFT_S = 0.0002  # two looks in a row must agree this well
SLIP_BLOCKS = 3  # on each side of its delay, at which a copy is tried on a single block
WARM_FRACTION = 0.1  # of a block, that a copy from an earlier call may leave if it is to be taken up


class Foreground:
    """A (mics, loudspeakers, taps) response, the delay of its tap 0, and the fraction of the mic that it then left."""

    def __init__(self, response: Array, delay: int, error_fraction: float) -> None:
        self.response, self.delay, self.error_fraction = response, delay, error_fraction
        self.energy = float(energies(response).sum())
        self._spectra: dict[Partitions, Array] = {}

    def spectra(self, partitions: Partitions) -> Array:
        if partitions not in self._spectra:
            self._spectra[partitions] = partitions.of_responses(self.response)
        return self._spectra[partitions]

    def sound(self, aligner: Aligner, block: AlignedBlock, reach: int = 0) -> Array:
        """(mics, samples): in the block and the next, and `reach` samples more on each side."""
        size = len(block.mic)
        partitions = Partitions.quickest(self.response.shape[2], 2 * (size + reach))
        feed = aligner.feed_for(block._replace(delay=self.delay), partitions.feed_span - size - reach, size + reach)
        return partitions.sound(partitions.of_feed(feed), self.spectra(partitions))

    def slipped_sound(self, aligner: Aligner, block: AlignedBlock) -> tuple[Array, int]:
        """In the block and the next, and how many samples later, as it fits the block best."""
        size, reach = len(block.mic), SLIP_BLOCKS * len(block.mic)
        sounds = self.sound(aligner, block, reach)
        tried = sounds[:, :-size].astype(float)
        sums = np.pad(np.cumsum(np.square(tried).sum(axis=0)), (1, 0))
        fits = 2 * sum(map(np.correlate, tried, block.mic.T.astype(float))) - (sums[size:] - sums[:-size])
        first = int(fits.argmax())
        return sounds[:, first : first + 2 * size], reach - first


class ForegroundFilter:
    def __init__(self, aligner: Aligner, samplerate: int) -> None:
        self._aligner, self._samplerate, self._block = aligner, samplerate, block_frames(samplerate)
        self._reach = round((REACH_S if aligner.timing.follows else MOTION_S) * samplerate)
        self._past = deque[tuple[Array, Array]](maxlen=WINDOW_BLOCKS)  # the mic, and the residual
        self._blocks = 0
        self.may_search = True  # unless the user knows that there is nothing to gain
        self.is_calm = False  # the method predicts about as well as the last copy did
        self.current: Foreground | None = None
        self.louder: Foreground | None = None  # the copy from before the level fell far, as it may well come back
        self.warm: Foreground | None = None  # from an earlier call, until it fits or the method has done without
        self._copy_below, self._copied_at = WORST_COPY, 0
        self._last_lag = np.inf
        self._calm_fraction = 0.0  # the error's fraction, not whitened, at the last copy

    def watch(self, block: AlignedBlock, residual: Array, response: Callable[[], Array | None]) -> Array | None:
        """Take a block and the method's (mics, block) error. Returns a response to resume from, if one fits better.

        The aligner has then been told where it fits, and may have moved the delay.
        """
        self._past.append((block.mic.T, residual))
        self._blocks += 1
        if self._blocks < WINDOW_BLOCKS or self._blocks % LOOK_EVERY_BLOCKS or block.valid < self._block:
            return None
        is_due = self._blocks - self._copied_at >= COPY_EVERY_BLOCKS
        if not (is_due or self.may_search):
            return None
        mic, error = (np.concatenate(each, axis=1) for each in zip(*self._past, strict=True))
        varying = mic - mic.sum(axis=1, keepdims=True) / mic.shape[1]
        plain_fraction = float(sum(energies(error)) / (sum(energies(varying)) + TINY))
        if not is_due and plain_fraction < CALM_MARGIN * self._calm_fraction:
            return None  # nothing is due, and nothing has gone wrong
        matched, self._calm_fraction = MatchedFilter(mic, self._samplerate), 0.0
        fraction, last_lag, self._last_lag = matched.error_fraction(error), self._last_lag, np.inf
        self.is_calm = fraction <= self._copy_below
        if self.is_calm:
            if is_due and (latest := response()) is not None:
                self._copy_in(Foreground(latest, block.delay, plain_fraction))
                self._copied_at, self._calm_fraction = self._blocks, plain_fraction
                self._copy_below = min(COPY_MARGIN * fraction, WORST_COPY)
            return None
        if fraction < WORST_COPY:
            self._copy_below = min(MARGIN_GROWTH * self._copy_below, WORST_COPY)
        if not self.current or fraction < TROUBLE_FRACTION or not (mic.any() and self.may_search):
            return None

        taps = self.current.response.shape[2]
        feed = self._aligner.feed_for(block, matched.samples + taps + self._reach, self._reach)
        match = matched.match(self.current.response, feed, self._reach)
        if match.error_fraction > min(WORST_MATCH, fraction / MATCH_MARGIN):
            return None
        self._last_lag = lag = block.delay + match.shift
        if abs(lag - last_lag) > SAME_SHIFT_S * self._samplerate:
            return None
        since = block.start - (WINDOW_BLOCKS + LOOK_EVERY_BLOCKS) * self._block
        return self._copy_back(self.current, lag, match.gains, since)

    def take_up(self, block: AlignedBlock) -> Array | None:
        """The warm copy's response, if it explains this block. The aligner has then been given its delay."""
        if not self.warm or block.valid < self._block:
            return None
        (sound, later), mic = self.warm.slipped_sound(self._aligner, block), block.mic.T
        left, heard = (audible_energies(each).sum() for each in (mic - sound[:, : self._block], mic))
        if not left < WARM_FRACTION * heard:
            return None
        copy = Foreground(self.warm.response, self.warm.delay + later, float(left / heard))
        self._copy_below = min(COPY_MARGIN * WARM_FRACTION, WORST_COPY)
        return self._copy_back(copy, copy.delay, np.ones(len(mic)), block.start)

    def _copy_in(self, copy: Foreground) -> None:
        self.warm = None
        before = self.louder or self.current
        self.current, self.louder = copy, before if before and copy.energy < MUTED_FRACTION * before.energy else None

    def _copy_back(self, copy: Foreground, lag: float, gains: Array, since: int) -> Array:
        delay = self._aligner.take_match(lag, copy.delay, since)
        taps = copy.response.shape[2]
        size = next_fast_len(taps + self._reach, real=True)
        phasors = np.exp(-2j * np.pi * rfftfreq(size) * (lag - delay))
        response = irfft(gains[:, None, None] * phasors * rfft(copy.response, size), size)[..., :taps].astype(
            np.float32
        )
        self._copy_in(Foreground(response, delay, copy.error_fraction))
        self._last_lag = np.inf
        self._blocks = self._copied_at = 0  # the window's errors were the dropped estimate's
        return response
