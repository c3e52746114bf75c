"""An innovation consistency test (Bar-Shalom, Li and Kirubarajan 2001): is the state wrong but sure of itself?

The usual test, on the innovations' size, cannot tell that from noise, and where little moves nothing would ever correct
it. So this one is of their whiteness. The likelihood's gradient s = Xᴴ S⁻¹ e points another way in each stage under
noise, and the same way under a wrong state. So by chance

    |Σ s|² / Σ |s|²

is about 1, and it grows with the number of stages when the errors are the feed's doing.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, empty, subroutine
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, Scalar, Vector

TIME_CONSTANT_S = 0.5
PLAIN_RATIO = 3.5  # seldom reached by chance, even when one harmonic fills the band


class ConsistencyTest:
    def __init__(self, bands: int, mics: int, decay: Array, stage_s: float) -> None:
        self._decay = decay
        self._forgetting = np.exp(-stage_s / TIME_CONSTANT_S)
        self._sum = np.zeros((bands, len(decay), mics), np.complex64)
        self._squares = 0.0

    def variances(self, gradients: Array, weights: Array, error_gains: Array) -> Array:
        """Take a stage's (bands, taps, mics) gradients, and each band's error power over its feed power.

        Returns the (bands, taps) variances to add to the state's.
        """
        self._squares = self._forgetting**2 * self._squares + 1
        wrong = _add(gradients, self._decay, weights, self._forgetting, self._sum) > PLAIN_RATIO * self._squares
        self._sum[wrong] = 0
        return np.outer(wrong * error_gains, self._decay)


@subroutine
def _size(values: Complex[Matrix], decay: Double[Vector], weights: Double[Vector]) -> float:
    total = 0.0
    for tap in range(len(decay)):
        for mic in range(len(weights)):
            value = values[tap, mic]
            total += decay[tap] * weights[mic] * (np.float64(value.real) ** 2 + np.float64(value.imag) ** 2)
    return total


@compiled(allocates=True)
def _add(
    gradients: Complex[Matrices],
    decay: Double[Vector],
    weights: Double[Vector],
    forgetting: Scalar,
    sums: Complex[Matrices],
) -> Array:
    """Returns each band's |Σ s|². Stages count alike, as R and with it the size of s may change a thousandfold."""
    sizes = empty(len(sums), np.float64)
    for band in range(len(sums)):
        scale = np.float32(1 / np.sqrt(_size(gradients[band], decay, weights) + TINY))
        source = gradients[band].view(np.float32).ravel()
        target = sums[band].view(np.float32).ravel()
        for at in range(len(target)):
            target[at] = forgetting * target[at] + scale * source[at]
        sizes[band] = _size(sums[band], decay, weights)
    return sizes
