"""One segment of a recording, split into bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from streamrir.dsp.signals import Array
from streamrir.methods.interface import Weights
from streamrir.methods.offline.gaussian_process import BandProcess, Observed, ignored_noise
from streamrir.methods.subband.band_weights import band_weights, disturbance_powers, missing_samples
from streamrir.methods.subband.filter_bank import PRECURSORS, FilterBank
from streamrir.methods.subband.prior import MISSING_NOISE

BEYOND_ENDS = 2  # band samples that are observed, as part of their window is still inside
SUSPECT_RADIUS = 40  # band samples around a disturbance; elsewhere large errors are taken for motion
GAP_SHAPES = 4  # a fifth would hold next to nothing
IMPULSE_PLACES = 20  # in each band sample, that stand for all the samples of a gap, or beyond the ends


class Gapped(NamedTuple):
    """The mics with gaps cut out."""

    gaps: list[slice]
    mics: Array  # (bands, mics, band samples)
    shapes: Array  # (n, band samples), that span what the gaps could hold


class Segment:
    """Both signals have their channels first. They end together, and the feed begins one modelled RIR earlier.

    `known` holds (mic sample, RIRs) pairs, and `blocks` the weights that these microphones have in common.
    """

    def __init__(
        self,
        feed: Array,
        mics: Array,
        bank: FilterBank,
        known: list[tuple[float, Array]],
        blocks: Sequence[Weights | None] = (),
    ) -> None:
        self._frames = frames = mics.shape[1]
        self.bank = bank
        earlier = feed.shape[1] - frames
        margin = bank.design.synthesis_reach
        self.count = count = PRECURSORS + earlier // bank.step  # of each loudspeaker's band taps
        self.modelled = np.arange(-margin, frames // bank.step + margin + 1)  # band samples, enough to join
        self._inside = slice(margin - BEYOND_ENDS, BEYOND_ENDS - margin)
        self._observed = self.modelled[self._inside]
        self.times_s = self._observed * bank.step_s
        first = self.modelled[0] + PRECURSORS + 1 - count
        last = self.modelled[-1] + PRECURSORS
        feed_bands = np.stack([self._analyse(each, -earlier, first, last) for each in feed], axis=2)
        self.feeds = np.lib.stride_tricks.sliding_window_view(feed_bands, count, axis=1)[..., ::-1]
        self.mics = np.stack([self._analyse(each, 0, *self.modelled[[0, -1]]) for each in mics], axis=1)

        stride = bank.step // IMPULSE_PLACES
        outside = np.arange(stride // 2, (bank.reach + BEYOND_ENDS) * bank.step, stride)
        before = -1 - outside[: len(outside) * feed[:, :earlier].any()]
        missing = missing_samples(blocks, 1, bank.block)[0, :frames]
        inside = stride // 2 + stride * np.flatnonzero(missing[stride // 2 :: stride])
        unrecorded = bank.impulses(self._observed, np.r_[frames + outside, before, inside])
        self._ignored = ignored_noise(stride * unrecorded @ unrecorded.T / (bank.window @ bank.window))
        self.samplerate = bank.step / bank.step_s
        self.missing_noise = np.zeros(len(self._observed))
        if len(inside):
            self.missing_noise = MISSING_NOISE * missing.take(self._observed * bank.step, mode="clip")
        weights = band_weights(blocks or [None], 1, bank, self._observed * bank.step / bank.block)
        self.is_suspect = maximum_filter1d(weights.min(axis=(0, 1)) < 1, 2 * SUSPECT_RADIUS + 1)
        observed_mics = self.mics[..., self._inside]
        disturbances = disturbance_powers(observed_mics, weights) if self.is_suspect.any() else 0 * weights
        self._disturbances = disturbances.mean(axis=1)
        self._weights = weights[:, 0] / (1 - missing.sum() / (frames + 1))
        self._carriers = bank.carriers(self._observed)
        self.known_times = np.array([sample for sample, _ in known]) / bank.step * bank.step_s
        self._known_taps = np.zeros((bank.bands, len(mics), len(known), len(feed), count), complex)
        for at, (_, rirs) in enumerate(known):
            self._known_taps[:, :, at] = np.stack([bank.taps_of(each, count) for each in rirs]).transpose(2, 0, 1, 3)

    def band(self, at: int, count: int | None = None) -> BandProcess:
        """With the first `count` taps of each loudspeaker, or all."""
        feed, known = self.feeds[at, self._inside, :, :count], self._known_taps[at, ..., :count]
        known = known.reshape(*known.shape[:2], feed[0].size)
        observed = Observed(
            self.times_s,
            feed,
            self.mics[at, :, self._inside],
            self._carriers[at],
            self.known_times,
            known,
            self._weights[at],
            self._disturbances[at],
        )
        return BandProcess(self.bank.top_hz[at], observed, self._ignored)

    def without(self, mics: Array, gaps: list[slice]) -> Gapped:
        gapped = mics.copy()
        for gap in gaps:
            gapped[:, gap] = 0
        bands = np.stack([self._analyse(each, 0, *self._observed[[0, -1]]) for each in gapped], axis=1)
        return Gapped(gaps, bands, np.hstack([np.zeros((len(self._observed), 0)), *map(self._gap_shapes, gaps)]).T)

    def ignoring(self, gapped: Gapped) -> Array:
        """The `ignored_noise`, with the gaps."""
        return np.asarray(self._ignored + gapped.shapes.T @ gapped.shapes, np.float32)

    def synthesise(self, bands: Array) -> Array:
        """(..., samples) of the segment, from (..., bands, the band samples that are `modelled`)."""
        return self.bank.synthesise(bands, -self.modelled[0] * self.bank.step, self._frames)

    def _gap_shapes(self, gap: slice) -> Array:
        """In so narrow a band, whatever a gap held is a mix of a few shapes, each as large as white noise makes it."""
        stride = self.bank.step // IMPULSE_PLACES
        impulses = self.bank.impulses(self._observed, np.arange(gap.start + stride // 2, gap.stop, stride))
        shapes, sizes, _ = np.linalg.svd(impulses * stride**0.5, full_matrices=False)
        return (shapes * sizes)[:, :GAP_SHAPES] / np.linalg.norm(self.bank.window)

    def _analyse(self, signal: Array, start: int, first: int, last: int) -> Array:
        """Band samples `first` to `last` of a signal that begins at mic sample `start`."""
        step, reach = self.bank.step, self.bank.reach
        padded = np.pad(signal, (start - (first - reach) * step, (last + reach) * step))
        return self.bank.analyse(padded[: (last - first + 2 * reach) * step])
