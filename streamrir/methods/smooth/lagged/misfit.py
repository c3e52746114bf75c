"""Tells a state that is wrong but sure of itself from noise.

The filter takes both for noise, and where little moves, nothing would ever correct the first. But the likelihood's
gradient s = Xᴴ S⁻¹ e points another way in each stage under noise, and the same way under a wrong state. So by chance

    |Σ s|² / Σ |s|²

is about 1, and it grows with the number of stages when the errors are the feed's doing.
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array

MEMORY_S = 0.5
PLAIN_RATIO = 3.5  # seldom reached by chance, even when one harmonic fills the band


class Misfit:
    def __init__(self, bands: int, mics: int, decay: Array, stage_s: float) -> None:
        self._decay, self._memory = decay, np.exp(-stage_s / MEMORY_S)
        self._sum = np.zeros((bands, len(decay), mics), np.complex64)
        self._squares = 0.0

    def variances(self, gradients: Array, weights: Array, error_gains: Array) -> Array:
        """Take a stage's (bands, taps, mics) gradients, and each band's error power over its feed power.

        Returns the (bands, taps) variances by which the state is to be doubted.
        """
        self._squares = self._memory**2 * self._squares + 1
        wrong = _add(gradients, self._decay, weights, self._memory, self._sum) > PLAIN_RATIO * self._squares
        self._sum[wrong] = 0
        return np.outer(wrong * error_gains, self._decay)


@compiled("f8(c8[:, ::1], f8[::1], f8[::1])")
def _size(values: Array, decay: Array, weights: Array) -> float:
    total = 0.0
    for tap in range(len(decay)):
        for mic in range(len(weights)):
            value = values[tap, mic]
            total += decay[tap] * weights[mic] * (np.float64(value.real) ** 2 + np.float64(value.imag) ** 2)
    return total


@compiled("f8[::1](c8[:, :, ::1], f8[::1], f8[::1], f4, c8[:, :, ::1])", allocates=True)
def _add(gradients: Array, decay: Array, weights: Array, memory: float, sums: Array) -> Array:
    """Returns each band's |Σ s|². Stages count alike, as R and with it the size of s may change a thousandfold."""
    sizes = np.empty(len(sums))
    for band in range(len(sums)):
        scale = np.float32(1 / np.sqrt(_size(gradients[band], decay, weights) + TINY))
        source, target = gradients[band].view(np.float32).ravel(), sums[band].view(np.float32).ravel()
        for at in range(len(target)):
            target[at] = memory * target[at] + scale * source[at]
        sizes[band] = _size(sums[band], decay, weights)
    return sizes
