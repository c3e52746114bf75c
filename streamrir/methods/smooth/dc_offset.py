"""A microphone's DC offset. Left in, it would leak into every band.

Infrasound in the feed gives the mic a mean too, so the offset is the mean of what the tracker could not predict.
"""

import numpy as np

from streamrir.basics.signals import TINY, Array

NOTABLE_FRACTION = 0.3  # of the sound's RMS; a smaller mean does little harm, and may well be sound
FORGETTING = 0.98  # a block; about a second


def significant(offset: Array, rms: Array) -> Array:
    return offset * (np.abs(offset) > NOTABLE_FRACTION * rms)


class DcOffset:
    def __init__(self, mics: int) -> None:
        self._sums = np.zeros((3, mics))  # of the residual's mean, the sound's variance, and 1

    def follow(self, mic: Array, residual: Array, is_whole: Array) -> Array:
        """Take a (mics, samples) block, and return the offset so far as (mics, 1). Only whole blocks count."""
        sound, samples = mic.astype(float), mic.shape[1]
        sound -= sound.sum(axis=1, keepdims=True) / samples
        newest = np.array([residual.sum(axis=1), np.vecdot(sound, sound), np.full(len(mic), samples)]) / samples
        self._sums = np.where(is_whole, FORGETTING * self._sums + newest, self._sums)
        mean, variance, _ = self._sums / (self._sums[2] + TINY)
        # Over the first blocks, the mean of the sound itself is still large.
        return significant(mean, np.sqrt(variance / (1 - FORGETTING) / (self._sums[2] + TINY))).astype(np.float32)[
            :, None
        ]
