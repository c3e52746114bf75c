"""Cross-validation: how far a second estimate counts at each frequency, by how both predict gaps that neither saw."""

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.methods.combination import weight_by_prediction

JUDGED_BANDS = 8  # the held-out samples are too few for more
# The spread, before seeing the gaps, of the weight about its prior, and of each band's about that.
WEIGHT_SPREAD, BAND_SPREAD = 0.5, 0.25


def weights_by_gaps(misses: Array, differences: Array, bands: int, prior: float) -> Array:
    """From the first's errors of prediction and the second's difference in sound, both (gaps, samples)."""
    if not len(misses):
        return np.full(bands, prior)
    miss, difference = rfft(np.stack([misses, differences]) * np.sqrt(np.hanning(misses.shape[1])))
    edges = np.linspace(0, miss.shape[1], JUDGED_BANDS + 1).astype(int)
    miss_energy, cross_energy, difference_energy = np.add.reduceat(
        [np.abs(miss) ** 2, (miss * difference.conj()).real, np.abs(difference) ** 2], edges[:-1], axis=2
    )
    weights = np.full(JUDGED_BANDS, prior)
    for _ in range(3):  # iteratively reweighted: each gap and band counts by how quiet the combination leaves it
        left = np.maximum(miss_energy - 2 * weights * cross_energy + weights**2 * difference_energy, 0)
        sums = np.sum(np.diff(edges) / (left + TINY) * np.array([cross_energy, difference_energy]), axis=1)
        overall = weight_by_prediction(*sums.sum(axis=1), prior, WEIGHT_SPREAD**-2)
        weights = weight_by_prediction(*sums, overall, BAND_SPREAD**-2)
    return np.interp(np.linspace(0, JUDGED_BANDS, bands), np.arange(JUDGED_BANDS) + 0.5, weights)
