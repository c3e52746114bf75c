"""A microphone's DC offset. Left in, it would leak into every band.

Infrasound in the feed gives the mic a mean too, so the offset is the mean of what the tracker could not predict.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled
from streamrir.jit.layouts import Boolean, Double, Matrix, Strided, Vector

NOTABLE_FRACTION = 0.3  # of the sound's RMS; a smaller mean does little harm, and may well be sound
FORGETTING = 0.98  # a block; about a second


def significant(offset: Array, rms: Array) -> Array:
    return offset * (np.abs(offset) > NOTABLE_FRACTION * rms)


class DcOffset:
    def __init__(self, mics: int) -> None:
        self._sums = np.zeros((3, mics))  # of the residual's mean, the sound's variance, and 1

    def follow(self, mic: Array, residual: Array, is_whole: Array) -> Array:
        """Take a (mics, samples) block, and return the offset so far as (mics, 1). Only whole blocks count."""
        _add_block(mic, residual, is_whole, self._sums)
        mean, variance, _ = self._sums / (self._sums[2] + TINY)
        # Over the first blocks, the mean of the sound itself is still large.
        rms = np.sqrt(variance / (1 - FORGETTING) / (self._sums[2] + TINY))
        return significant(mean, rms).astype(np.float32)[:, None]


@compiled
def _add_block(
    mic: Strided[Matrix], residual: Strided[Matrix], is_whole: Boolean[Vector], sums: Double[Matrix]
) -> None:
    samples = mic.shape[1]
    for row in range(len(mic)):
        unpredicted = mean = variance = 0.0
        for at in range(samples):
            unpredicted = unpredicted + residual[row, at] / samples
            mean = mean + mic[row, at] / samples
        for at in range(samples):
            variance += (mic[row, at] - mean) ** 2 / samples
        if is_whole[row]:
            for kind, newest in enumerate((unpredicted, variance, 1.0)):
                sums[kind, row] = FORGETTING * sums[kind, row] + newest
