"""Tells a state that is wrong but sure of itself from noise.

The filter takes both for noise, and where little moves, nothing would ever correct the first. But the likelihood's
gradient s = Xᴴ S⁻¹ e points another way in each stage under noise, and the same way under a wrong state. So by chance

    |Σ s|² / Σ |s|²

is about 1, and it grows with the number of stages when the errors are the feed's doing.
"""

import numpy as np

from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import power

MEMORY_S = 0.5
PLAIN_RATIO = 3.5  # seldom reached by chance, even when one harmonic fills the band


class Misfit:
    def __init__(self, bands: int, mics: int, decay: Array, stage_s: float) -> None:
        self._decay, self._memory = decay, np.exp(-stage_s / MEMORY_S)
        self._sum = np.zeros((bands, len(decay), mics), complex)
        self._squares = np.zeros(bands)

    def variances(self, gradients: Array, weights: Array, error_gains: Array) -> Array:
        """Take a stage's (bands, taps, mics) gradients, and each band's error power over its feed power.

        Returns the (bands, taps) variances by which the state is to be doubted.
        """
        # Stages count alike, as R and with it the size of s may change a thousandfold.
        gradients = gradients / np.sqrt(self._decay @ power(gradients) @ weights + TINY)[:, None, None]
        self._sum = self._memory * self._sum + gradients
        self._squares = self._memory**2 * self._squares + 1
        wrong = self._decay @ power(self._sum) @ weights > PLAIN_RATIO * self._squares
        self._sum[wrong] = 0
        return np.outer(wrong * error_gains, self._decay)
