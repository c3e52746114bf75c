"""Recognising a sweep in the feed, from its short-time power spectra.

A sweep is not persistently exciting: it meets every frequency anew, and what is still unknown of the room then looks
just like a room that has changed. Two users need to know, each over its own span of time:

- `SweepDetector`: is it one now? A tracker must then not believe in motion.
- `SingleSweep`: was the whole recording just one?

These tests are our own. The usual measure of excitation, the smallest eigenvalue of the feed's covariance, is as small
for speech or music as for a sweep, and those do show motion.
"""

from collections import deque

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, power

EVERY_BLOCKS = 2
GAP_SPECTRA = 4  # between the newest and the past that it is compared with; a sweep has moved on by then
PAST_FORGETTING, OVERLAP_FORGETTING = 0.75, 0.85  # a spectrum
RELATIVE_WIDTH = 0.2  # of a band; wide enough to hold a gliding voice's harmonic
WIDTH_RANGE_BINS = (1, 5)
OVERLAP_RANGE = (0.12, 0.3)  # sweeps mostly stay below the first, and speech above the second
LEAST_OBSERVABILITY = 0.003  # so that a room can change, slowly, even under a sweep
# Below this observability for so many blocks, which no syllable is, the feed counts as a sweep, ...
SWEEP_OBSERVABILITY, IN_A_ROW_BLOCKS = 0.1, 8
HOLD_BLOCKS = 125  # ... and for 2 s more, to last through a slow sweep's bass, which passes for a tone
SWEPT_FRACTION = 0.2  # of its time, for a whole recording to count as swept
# A tone has less than this fraction of its energy off its peak; or the second once it is one, as a sweep that gathers
# pace widens before it is seen to move on.
TONE_REST, LASTING_TONE_REST = 2e-4, 0.02
SWEPT_FLOOR = 1e-4  # of the loudest bin's energy, for a bin to count
FEWEST_SWEPT_BINS = 6
BRIEF_FRACTION = 0.1  # in a sweep each frequency lasts this fraction of it at most
SHORTEST_SWEEP_S = 0.2


def _frame_powers(signals: Array, frame: int) -> Array:
    """(..., frames, bins) of (..., samples), under a Hann window and with no overlap."""
    return power(rfft(signals.reshape(*signals.shape[:-1], -1, frame) * fade(frame // 2, 0, frame - frame // 2)))


def _is_tone(powers: Array, radius: int, rest: float) -> bool:
    """Whether less than `rest` of one spectrum's energy lies further than `radius` from its peak."""
    peak = int(powers.argmax())
    return bool(powers[max(peak - radius, 0) : peak + radius + 1].sum() > (1 - rest) * powers.sum())


class SweepDetector:
    """Judges by the Bhattacharyya coefficient Σ √(p q) of the newest spectrum p and the recent past's q."""

    def __init__(self, block: int) -> None:
        self._block = block
        self._edges = [0]
        while (
            edge := self._edges[-1] + round(np.clip(RELATIVE_WIDTH * self._edges[-1], *WIDTH_RANGE_BINS))
        ) < block / 2:
            self._edges.append(edge)
        self._recent: deque[Array] = deque()
        self._past: Array = np.zeros(1)
        self._blocks = 0
        self._overlap = 0.0
        self._full_overlap = 0.0
        self._swept_blocks = self._in_a_row = self._swept_until = 0
        self._by_overlap = 1.0
        self._is_tone = False

    @property
    def observability(self) -> float:
        """The fraction of any motion that the feed lets one see. A tone shows none, and a slow sweep is a tone."""
        return LEAST_OBSERVABILITY if self.is_sweep or self._is_tone else self._by_overlap

    @property
    def is_sweep(self) -> bool:
        return self._blocks < self._swept_until

    @property
    def mostly_sweeps(self) -> bool:
        return self._swept_blocks > SWEPT_FRACTION * self._blocks

    def update(self, feed: Array) -> None:
        """Take the feed up to the end of a block, as (loudspeakers, samples)."""
        self._blocks += 1
        self._in_a_row = self._in_a_row + 1 if self._by_overlap < SWEEP_OBSERVABILITY else 0
        if self._in_a_row > IN_A_ROW_BLOCKS:
            self._swept_blocks = self._swept_blocks + 1
            self._swept_until = self._blocks + HOLD_BLOCKS
        if self._blocks % EVERY_BLOCKS:
            return
        newest = np.add.reduceat(_frame_powers(feed[:, -self._block :], self._block), self._edges, axis=2).ravel()
        self._recent.append(newest)
        self._is_tone = _is_tone(newest, 2, LASTING_TONE_REST if self._is_tone else TONE_REST)
        if len(self._recent) > GAP_SPECTRA:
            self._past = PAST_FORGETTING * self._past + self._recent.popleft()
            self._overlap = OVERLAP_FORGETTING * self._overlap + float(np.sqrt(newest) @ np.sqrt(self._past))
            self._full_overlap = OVERLAP_FORGETTING * self._full_overlap + float(newest.sum() * self._past.sum()) ** 0.5
            low, high = OVERLAP_RANGE
            rise = ((self._overlap + TINY) / (self._full_overlap + TINY) - low) / (high - low)
            self._by_overlap = LEAST_OBSERVABILITY ** (1 - min(max(rise, 0), 1))


class SingleSweep:
    """Judges by when each loudspeaker played each frequency: its mean time, and its spread about that."""

    def __init__(self, block: int, samplerate: int) -> None:
        self._block = block
        self._samplerate = samplerate
        self._moments: Array = np.zeros((3, 1, 1))  # each one's energy, times 1, t and t²

    def update(self, feed: Array, first: int) -> None:
        """Take (loudspeakers, samples), from sample `first` on. What is left after whole blocks does not count."""
        blocks = feed.shape[1] // self._block
        times_s = (first + self._block * np.arange(blocks)) / self._samplerate
        if blocks:
            powers = _frame_powers(feed[:, : blocks * self._block], self._block)
            self._moments = self._moments + np.moveaxis(times_s ** np.arange(3)[:, None] @ powers, 1, 0)

    @property
    def is_found(self) -> bool:
        """By most of the feed's energy, so that chirps for timing before and after the sweep do not matter."""
        energies, firsts, seconds = self._moments[:, self._moments[0] > SWEPT_FLOOR * self._moments[0].max()]
        if len(energies) < FEWEST_SWEPT_BINS:
            return False
        times_s = firsts / energies
        spreads_s = np.sqrt(np.maximum(seconds / energies - times_s**2, 0))
        first_s, last_s = np.quantile(times_s, [0.1, 0.9], weights=energies, method="inverted_cdf")
        each_s = np.quantile(spreads_s, 0.5, weights=energies, method="inverted_cdf")
        return bool(last_s - first_s > SHORTEST_SWEEP_S and each_s < BRIEF_FRACTION * (last_s - first_s))


def is_single_sweep(feed: Array, block: int, samplerate: int) -> bool:
    """Of all of a (loudspeakers, samples) feed."""
    check = SingleSweep(block, samplerate)
    check.update(feed, 0)
    return check.is_found
