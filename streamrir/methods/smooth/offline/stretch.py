"""One stretch of a recording, split into bands."""

from collections.abc import Iterator

import numpy as np

from streamrir.basics.signals import Array
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.offline.subband import Band, ignored_noise

BEYOND_ENDS = 2  # band samples that are observed, as part of their window is still inside
GAP_SHAPES = 4  # a fifth would hold next to nothing
UNHEARD_PLACES = 20  # in each band sample, that stand for all the samples beyond the ends


class Stretch:
    """`feed` is (loudspeakers, samples). It ends with `mic`, and begins as much earlier as the modelled RIR is long.

    `known` holds (mic sample, RIRs) pairs.
    """

    def __init__(self, feed: Array, mic: Array, bank: Bank, known: list[tuple[float, Array]]) -> None:
        self._bank, earlier, margin = bank, feed.shape[1] - len(mic), bank.design.join_reach
        self.count = count = PRECURSORS + earlier // bank.step  # of each loudspeaker's band taps
        self.modelled = np.arange(-margin, len(mic) // bank.step + margin + 1)  # band samples, enough to join
        self._inside = slice(margin - BEYOND_ENDS, BEYOND_ENDS - margin)
        self._observed = self.modelled[self._inside]
        self.times_s = self._observed * bank.step_s
        first, last = self.modelled[0] + PRECURSORS + 1 - count, self.modelled[-1] + PRECURSORS
        sent = np.stack([self._split(each, -earlier, first, last) for each in feed], axis=2)
        self.feeds = np.lib.stride_tricks.sliding_window_view(sent, count, axis=1)[..., ::-1]
        self.mics = self._split(mic, 0, self.modelled[0], self.modelled[-1])

        stride = bank.step // UNHEARD_PLACES
        outside = np.arange(stride // 2, (bank.reach + BEYOND_ENDS) * bank.step, stride)
        before = -1 - outside[: len(outside) * feed[:, :earlier].any()]
        unheard = bank.impulses(self._observed, np.r_[len(mic) + outside, before])
        self._ignored = ignored_noise(stride * unheard @ unheard.T / (bank.window @ bank.window))
        self._turns = bank.turns(self._observed)
        self._known_times = np.array([sample for sample, _ in known]) / bank.step * bank.step_s
        self._known_taps = np.zeros((bank.bands, len(known), len(feed) * count), complex)
        for at, (_, rirs) in enumerate(known):
            self._known_taps[:, at] = bank.taps_of(rirs, count).transpose(1, 0, 2).reshape(bank.bands, -1)

    def band(self, at: int) -> Band:
        observed = self.feeds[at, self._inside], self.mics[at, self._inside]
        ignored = self._ignored, self._turns[at]
        return Band(self._bank.top_hz[at], self.times_s, *observed, ignored, self._known_times, self._known_taps[at])

    def without(self, mic: Array, gaps: list[slice]) -> Iterator[tuple[Array, Array]]:
        """For each band: the mic with these gaps cut out, and (samples, n) shapes that span what they could hold."""
        gapped = mic.copy()
        for gap in gaps:
            gapped[gap] = 0
        bands = self._split(gapped, 0, self._observed[0], self._observed[-1])
        shapes = np.hstack([np.zeros((len(self._observed), 0), np.float32), *map(self._gap_shapes, gaps)])
        return ((band, shapes * turn[:, None]) for band, turn in zip(bands, self._turns, strict=True))

    def _gap_shapes(self, gap: slice) -> Array:
        """In so narrow a band, whatever a gap held is a mix of a few shapes, each as large as white noise makes it."""
        impulses = self._bank.impulses(self._observed, np.arange(gap.start, gap.stop))
        shapes, sizes, _ = np.linalg.svd(impulses, full_matrices=False)
        return (shapes * sizes)[:, :GAP_SHAPES] / np.linalg.norm(self._bank.window)

    def _split(self, signal: Array, start: int, first: int, last: int) -> Array:
        """Band samples `first` to `last` of a signal that begins at mic sample `start`."""
        step, reach = self._bank.step, self._bank.reach
        padded = np.pad(signal, (start - (first - reach) * step, (last + reach) * step))
        return self._bank.split(padded[: (last - first + 2 * reach) * step])
