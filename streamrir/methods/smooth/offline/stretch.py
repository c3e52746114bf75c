"""One stretch of a recording, split into bands."""

import numpy as np

from streamrir.basics.signals import Array
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.offline.subband import Band, Observed, ignored_noise

BEYOND_ENDS = 2  # band samples that are observed, as part of their window is still inside
GAP_SHAPES = 4  # a fifth would hold next to nothing
UNHEARD_PLACES = 20  # in each band sample, that stand for all the samples of a gap, or beyond the ends


class Stretch:
    """Both signals have their channels first. They end together, and the feed begins one modelled RIR earlier.

    `known` holds (mic sample, RIRs) pairs.
    """

    def __init__(self, feed: Array, mics: Array, bank: Bank, known: list[tuple[float, Array]]) -> None:
        frames = mics.shape[1]
        self._bank, earlier, margin = bank, feed.shape[1] - frames, bank.design.join_reach
        self.count = count = PRECURSORS + earlier // bank.step  # of each loudspeaker's band taps
        self.modelled = np.arange(-margin, frames // bank.step + margin + 1)  # band samples, enough to join
        self._inside = slice(margin - BEYOND_ENDS, BEYOND_ENDS - margin)
        self._observed = self.modelled[self._inside]
        self.times_s = self._observed * bank.step_s
        first, last = self.modelled[0] + PRECURSORS + 1 - count, self.modelled[-1] + PRECURSORS
        sent = np.stack([self._split(each, -earlier, first, last) for each in feed], axis=2)
        self.feeds = np.lib.stride_tricks.sliding_window_view(sent, count, axis=1)[..., ::-1]
        self.mics = np.stack([self._split(each, 0, *self.modelled[[0, -1]]) for each in mics], axis=1)

        stride = bank.step // UNHEARD_PLACES
        outside = np.arange(stride // 2, (bank.reach + BEYOND_ENDS) * bank.step, stride)
        before = -1 - outside[: len(outside) * feed[:, :earlier].any()]
        unheard = bank.impulses(self._observed, np.r_[frames + outside, before])
        self._ignored = ignored_noise(stride * unheard @ unheard.T / (bank.window @ bank.window))
        self._turns = bank.turns(self._observed)
        self._known_times = np.array([sample for sample, _ in known]) / bank.step * bank.step_s
        self._known_taps = np.zeros((bank.bands, len(mics), len(known), len(feed), count), complex)
        for at, (_, rirs) in enumerate(known):
            self._known_taps[:, :, at] = np.stack([bank.taps_of(each, count) for each in rirs]).transpose(2, 0, 1, 3)

    def band(self, at: int, count: int | None = None) -> Band:
        """With the first `count` taps of each loudspeaker, or all."""
        feed, known = self.feeds[at, self._inside, :, :count], self._known_taps[at, ..., :count]
        known = known.reshape(*known.shape[:2], feed[0].size)
        observed = Observed(
            self.times_s, feed, self.mics[at, :, self._inside], self._turns[at], self._known_times, known
        )
        return Band(self._bank.top_hz[at], observed, self._ignored)

    def without(self, mics: Array, gaps: list[slice]) -> tuple[Array, Array]:
        """The (bands, mics, samples) mics with these gaps cut out, and (n, samples) that span what they could hold."""
        gapped = mics.copy()
        for gap in gaps:
            gapped[:, gap] = 0
        bands = np.stack([self._split(each, 0, *self._observed[[0, -1]]) for each in gapped], axis=1)
        return bands, np.hstack([np.zeros((len(self._observed), 0)), *map(self._gap_shapes, gaps)]).T

    def _gap_shapes(self, gap: slice) -> Array:
        """In so narrow a band, whatever a gap held is a mix of a few shapes, each as large as white noise makes it."""
        stride = self._bank.step // UNHEARD_PLACES
        impulses = self._bank.impulses(self._observed, np.arange(gap.start + stride // 2, gap.stop, stride))
        shapes, sizes, _ = np.linalg.svd(impulses * stride**0.5, full_matrices=False)
        return (shapes * sizes)[:, :GAP_SHAPES] / np.linalg.norm(self._bank.window)

    def _split(self, signal: Array, start: int, first: int, last: int) -> Array:
        """Band samples `first` to `last` of a signal that begins at mic sample `start`."""
        step, reach = self._bank.step, self._bank.reach
        padded = np.pad(signal, (start - (first - reach) * step, (last + reach) * step))
        return self._bank.split(padded[: (last - first + 2 * reach) * step])
