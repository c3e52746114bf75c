"""How far a block of each microphone can be trusted. `streaming/weigher.py` decides it, once for every method."""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array

WEIGHT_BANDS_HZ = (0, 125, 375, 750, 1250, 2000, 3000, 5000, 8000, 13000)  # where each begins; a block resolves 60 Hz
EVEN = 0.5  # the weight of a band with as much echo as other sound


class Weights(NamedTuple):
    """A block that can be trusted in full has none."""

    missing: Array  # (mics, 2 blocks): the samples of the last block and of this one whose weight is 0
    bands: Array  # (mics, bands): the fraction of each band's power in this block that may be echo

    @property
    def is_disturbed(self) -> Array:
        """(mics,): whether some band holds less echo than other sound."""
        return np.asarray(self.bands.min(axis=1) < EVEN)

    @property
    def least(self) -> "Weights":
        """Of all microphones, as those of one."""
        return Weights(self.missing.max(axis=0, keepdims=True), self.bands.min(axis=0, keepdims=True))

    def of(self, mics: Array) -> "Weights | None":
        own = Weights(self.missing[mics], self.bands[mics])
        return own if own.missing.any() or own.bands.min(initial=1) < 1 else None

    def at(self, hertz: Array) -> Array:
        """The bands' weights as (mics, frequencies)."""
        return self.bands[:, np.searchsorted(WEIGHT_BANDS_HZ[: self.bands.shape[1]], hertz, "right") - 1]
