"""The foreground filter of a two-path structure (Ochiai, Araseki and Ogihara 1977). The method is the background.

A mute, a volume step or a change of latency makes any adaptive filter unlearn the room. So its response is copied to
the foreground only while it predicts about as well as the last copy did. Our addition is the way back: while it does
not, the foreground is tried at other delays and gains by a matched filter, and the method resumes from it if it fits.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.dsp.partitions import Partitions
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import energies
from streamrir.frontend.delay.aligner import MOTION_S, AlignedBlock, Timing
from streamrir.frontend.delay.matched_filter import MatchedFilter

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
SEARCH_FRACTION = 0.1  # below it there is too little to gain by a search
MUTED_FRACTION = 0.1  # of a response's energy
REACH_S = 0.25  # searched on each side of the delay; larger jumps are the aligner's
SAME_SHIFT_S = 0.0002  # two looks in a row must agree this well


class Foreground:
    """A (mics, loudspeakers, taps) response, the delay of its tap 0, and the fraction of the mic that it then left."""

    def __init__(self, response: Array, delay: int, error_fraction: float) -> None:
        self.response = response
        self.delay = delay
        self.error_fraction = error_fraction
        self.energy = float(energies(response).sum())
        self._spectra: dict[Partitions, Array] = {}

    def sound(self, block: AlignedBlock, reach: int = 0) -> Array:
        """(mics, samples): in the block and the next, and `reach` samples more on each side."""
        ahead = len(block.mic) + reach
        partitions = Partitions.quickest(self.response.shape[2], 2 * ahead)
        if partitions not in self._spectra:
            self._spectra[partitions] = partitions.of_responses(self.response)
        feed = block._replace(delay=self.delay).recent_feed(partitions.feed_span - ahead, ahead)
        return partitions.sound(partitions.of_feed(feed), self._spectra[partitions])


class Resumption(NamedTuple):
    """A copy that fits better than the background does."""

    copy: Foreground
    lag: float  # at which its tap 0 fits
    gains: Array  # (mics,)
    since: int  # the mic sample
    expected_fraction: float | None = None  # of the mic, that it leaves, if no earlier copy shows that


class ForegroundFilter:
    def __init__(self, samplerate: int, timing: Timing) -> None:
        self._samplerate = samplerate
        self._reach = round((REACH_S if timing.follows else MOTION_S) * samplerate)
        self._past = deque[tuple[Array, Array]](maxlen=WINDOW_BLOCKS)  # the mic, and the residual
        self._blocks = 0
        self.is_calm = False  # the background predicts about as well as the last copy did
        self.current: Foreground | None = None
        self.louder: Foreground | None = None  # the copy from before the level fell far, as it may well come back
        self._copy_below = WORST_COPY
        self._copied_at = 0
        self._last_lag = np.inf
        self._calm_fraction = 0.0  # the error's fraction, not whitened, at the last copy

    def watch(
        self, block: AlignedBlock, residual: Array, response: Callable[[], Array | None], may_search: bool = True
    ) -> Resumption | None:
        """Take a block, and the background's (mics, block) residual. Its `response` is asked for only to be copied."""
        self._past.append((block.mic.T, residual))
        self._blocks += 1
        if self._blocks < WINDOW_BLOCKS or self._blocks % LOOK_EVERY_BLOCKS or block.valid < len(block.mic):
            return None
        is_due = self._blocks - self._copied_at >= COPY_EVERY_BLOCKS
        if not (is_due or may_search):
            return None
        mic, error = (np.concatenate(each, axis=1) for each in zip(*self._past, strict=True))
        varying = mic - mic.sum(axis=1, keepdims=True) / mic.shape[1]
        plain_fraction = float(sum(energies(error)) / (sum(energies(varying)) + TINY))
        if not is_due and plain_fraction < CALM_MARGIN * self._calm_fraction:
            return None  # nothing is due, and nothing has gone wrong

        matched = MatchedFilter(mic, self._samplerate)
        fraction = matched.error_fraction(error)
        last_lag = self._last_lag
        self._last_lag = np.inf
        self._calm_fraction = 0.0
        self.is_calm = fraction <= self._copy_below
        if self.is_calm:
            if is_due and (latest := response()) is not None:
                self._copy_in(Foreground(latest, block.delay, plain_fraction))
                self._copied_at = self._blocks
                self._calm_fraction = plain_fraction
                self._copy_below = min(COPY_MARGIN * fraction, WORST_COPY)
            return None
        if fraction < WORST_COPY:
            self._copy_below = min(MARGIN_GROWTH * self._copy_below, WORST_COPY)
        if not self.current or fraction < SEARCH_FRACTION or not (mic.any() and may_search):
            return None

        taps = self.current.response.shape[2]
        feed = block.recent_feed(matched.samples + taps + self._reach, self._reach)
        match = matched.match(self.current.response, feed, self._reach)
        if match.error_fraction > min(WORST_MATCH, fraction / MATCH_MARGIN):
            return None
        self._last_lag = lag = block.delay + match.shift
        if abs(lag - last_lag) > SAME_SHIFT_S * self._samplerate:
            return None
        since = block.start - (WINDOW_BLOCKS + LOOK_EVERY_BLOCKS) * len(block.mic)
        return Resumption(self.current, lag, match.gains, since)

    def copy_back(self, found: Resumption, delay: int) -> Array:
        """The response for the background to resume from, with its tap 0 at this delay."""
        taps = found.copy.response.shape[2]
        size = next_fast_len(taps + self._reach, real=True)
        phasors = np.exp(-2j * np.pi * rfftfreq(size) * (found.lag - delay))
        spectra = found.gains[:, None, None] * phasors * rfft(found.copy.response, size)
        response = irfft(spectra, size)[..., :taps].astype(np.float32)
        self._copy_in(Foreground(response, delay, found.copy.error_fraction))
        if found.expected_fraction is not None:
            self._copy_below = min(COPY_MARGIN * found.expected_fraction, WORST_COPY)
        self._last_lag = np.inf
        self._blocks = self._copied_at = 0  # the window's errors were the dropped estimate's
        return response

    def _copy_in(self, copy: Foreground) -> None:
        before = self.louder or self.current
        self.current = copy
        self.louder = before if before and copy.energy < MUTED_FRACTION * before.energy else None
