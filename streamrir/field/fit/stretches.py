"""One band of one microphone, in stretches, so that memory is bounded however long the scan is."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import power
from streamrir.field.fit.regressors import LOW_PASS, REACH, ModalRegressors, low_passed
from streamrir.field.scan import Scan
from streamrir.methods.subband.prior import MISSING_NOISE

ROWS = 2048  # in a stretch
KEPT_VALUES = 2**21  # of the modes; the stretches after those are made again whenever they are needed
LEAD_TAPS = 8  # band taps before lag 0: the direct sound rings on both sides, and comes sooner at a nearer place
GAP_EVERY, GAP, GAP_EDGE = 211, 8, 2  # rows that are held out; W shows the fit a little of each gap's edges

Item = TypeVar("Item")
ModesAt = Callable[[Array], Array]  # (rows, modes) at times; NaN where the place is not known


class Stretch(NamedTuple):
    """The band's feed and mic each have a power of 1."""

    regressors: ModalRegressors
    mic: Array  # after W
    extra_noise: Array  # of each row; infinite outside the stretch
    rows: Array  # their numbers

    @property
    def is_gap(self) -> Array:
        return np.asarray((self.rows + GAP_EVERY // 2) % GAP_EVERY < GAP)

    @property
    def is_scored(self) -> Array:
        """The middles of the gaps."""
        places = (self.rows + GAP_EVERY // 2) % GAP_EVERY
        return np.asarray((places >= GAP_EDGE) & (places < GAP - GAP_EDGE))


class Kept(Generic[Item]):
    """Items that are made as they are needed. The first few are kept."""

    def __init__(self, make: Callable[[int], Item], count: int, kept: int) -> None:
        self.count = count
        self.kept = kept
        self._make = make
        self._items = dict[int, Item]()

    def __getitem__(self, index: int) -> Item:
        if index < self.kept and index not in self._items:
            self._items[index] = self._make(index)
        return self._items[index] if index < self.kept else self._make(index)

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(self.count))


def stretches(scan: Scan, band: int, mic: int, modes_at: ModesAt, taps: int) -> Kept[Stretch]:
    """With so many taps for each loudspeaker, the precursors among them."""
    mic_power = scan.mic_power(band, mic)
    starts = scan.rows[::ROWS]

    def make(index: int) -> Stretch:
        start = starts[index] - REACH
        stop = min(starts[index] + ROWS, scan.rows.stop) + REACH
        feeds, *others = scan.rows_of(band, mic, start + LEAD_TAPS + 1 - taps, stop + LEAD_TAPS)
        heard, disturbance, missing = (each[taps - 1 - LEAD_TAPS : -LEAD_TAPS] for each in others)
        modes = modes_at(scan.times_s(start, stop))
        regressors = ModalRegressors.of(np.nan_to_num(modes), feeds / scan.feed_power(band) ** 0.5)
        noise = disturbance / mic_power + MISSING_NOISE * (missing + np.isnan(modes[:, 0]))
        extra_noise = np.pad(np.convolve(noise, power(LOW_PASS), "valid"), REACH, constant_values=np.inf)
        sound = low_passed((heard / mic_power**0.5).astype(np.complex64))
        return Stretch(regressors, sound, extra_noise, np.arange(start, stop))

    return Kept(make, len(starts), KEPT_VALUES // (ROWS * modes_at(np.zeros(1)).size))
