"""The convex combination of two estimates a and b, and the two ways to choose its weight.

    combined = a + λ (b − a)        0 ≤ λ ≤ 1

If their error variances are known, λ follows from those, as in the two-filter smoother (Fraser and Potter 1969).
If not, λ is fitted to their prediction errors, as in combinations of adaptive filters (Arenas-García et al. 2016).
"""

from typing import Any

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.jit import also_compiled

JUDGED_BANDS = 8  # the held-out samples are too few for more
# The spread, before seeing the gaps, of the weight about its prior, and of each band's about that.
WEIGHT_SPREAD, BAND_SPREAD = 0.5, 0.25


def weight_by_variance(a_variance: Any, b_variance: Any) -> Any:
    """λ for independent errors. The combination's variance is λ times that of b."""
    return (a_variance + TINY) / (a_variance + b_variance + 2 * TINY)


@also_compiled
def weight_by_prediction(cross_energy: Any, difference_energy: Any, prior: Any, prior_weight: float) -> Any:
    """The λ that minimises Σ |e − λ d|² + prior_weight (λ − prior)², from Σ Re(e d*) and Σ |d|².

    e is a's prediction error, and d is b's prediction less a's.
    """
    return np.minimum(np.maximum((cross_energy + prior_weight * prior) / (difference_energy + prior_weight), 0), 1)


def weights_by_gaps(misses: Array, differences: Array, bands: int, prior: float) -> Array:
    """λ in each band, by cross-validation: from e and d in gaps that neither has seen, both (gaps, samples)."""
    if not len(misses):
        return np.full(bands, prior)
    miss, difference = rfft(np.stack([misses, differences]) * np.sqrt(np.hanning(misses.shape[1])))
    edges = np.linspace(0, miss.shape[1], JUDGED_BANDS + 1).astype(int)
    by_bin = [np.abs(miss) ** 2, (miss * difference.conj()).real, np.abs(difference) ** 2]
    miss_energy, cross_energy, difference_energy = np.add.reduceat(by_bin, edges[:-1], axis=2)
    weights = np.full(JUDGED_BANDS, prior)
    for _ in range(3):  # iteratively reweighted: each gap and band counts by how quiet the combination leaves it
        left = np.maximum(miss_energy - 2 * weights * cross_energy + weights**2 * difference_energy, 0)
        sums = np.sum(np.diff(edges) / (left + TINY) * np.array([cross_energy, difference_energy]), axis=1)
        overall = weight_by_prediction(*sums.sum(axis=1), prior, WEIGHT_SPREAD**-2)
        weights = weight_by_prediction(*sums, overall, BAND_SPREAD**-2)
    return np.interp(np.linspace(0, JUDGED_BANDS, bands), np.arange(JUDGED_BANDS) + 0.5, weights)
