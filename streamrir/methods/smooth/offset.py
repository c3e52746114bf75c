"""A microphone's DC offset. Left in, it would leak into every band.

Infrasound in the feed gives the mic a mean too, so the offset is the mean of what the tracker could not predict.
"""

import numpy as np

from streamrir.basics.signals import Array

OFFSET_SHARE = 0.3  # of the sound's RMS; a smaller mean does little harm, and may well be sound
MEMORY = 0.98  # a block; about a second


def significant(offset: Array, rms: Array) -> Array:
    return offset * (np.abs(offset) > OFFSET_SHARE * rms)


class Offset:
    def __init__(self, mics: int) -> None:
        self._sums, self._weight = np.zeros((2, mics)), 0.0

    def follow(self, mic: Array, residual: Array) -> Array:
        """Take a (mics, samples) block, and return the offset so far as (mics, 1)."""
        sound, samples = mic.astype(float), mic.shape[1]
        sound -= sound.sum(axis=1, keepdims=True) / samples
        self._sums = MEMORY * self._sums + np.array([residual.sum(axis=1), np.vecdot(sound, sound)]) / samples
        self._weight = MEMORY * self._weight + 1
        mean, variance = self._sums / self._weight
        # Over the first blocks, the mean of the sound itself is still large.
        margin = np.sqrt(1 / (1 - MEMORY) / self._weight)
        return significant(mean, margin * np.sqrt(variance)).astype(np.float32)[:, None]
