"""The evidence update, by which every estimator learns a variance (MacKay 1992; Tipping 2001).

Where the marginal likelihood of a Gaussian model peaks, the prior variance k of some weights g, and the noise R, are

    k = Σ |ĝ|² / γ        γ = Σ (1 − P / k)        R = |residual|² / (observations − γ)

P is the posterior variance, so γ counts the weights that the data has determined. Both are an energy over its degrees
of freedom, and both are iterated. Each estimator chooses what it sums over: bands, lags or the recent past.
"""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamrir.dsp.signals import TINY, Array

NEIGHBOUR_BANDS = 7  # that are pooled in the decay, which changes slowly with frequency
EARLY_LAGS = 4  # band taps after lag 0; the first reflections each have a variance of their own, ...
NEIGHBOUR_LAGS = 5  # ... and each later tap is pooled with so many, ...
NEIGHBOURS_WEIGHT = 0.5  # ... whose mean counts so much beside its own evidence
# In fully determined taps. What the data says less about keeps its variance: a band's level, and a single tap.
LEVEL_PRIOR_WEIGHT = 0.1
TAP_PRIOR_WEIGHT = 1e-3


def evidence_update(energy: Any, degrees_of_freedom: Any, prior: Any = 1.0, prior_weight: float = TINY) -> Any:
    """The new variance. The `prior` one counts as `prior_weight` degrees of freedom, so it holds where there are none.

    Given the energy in units of the old variance, this is the factor by which that is to change.
    """
    return (energy + prior_weight * prior) / (degrees_of_freedom + prior_weight)


def variance_factors(energies: Array, degrees_of_freedom: Array, precursors: int) -> Array:
    """By which k is to change, for (bands, loudspeakers, taps) whose energies are in units of k.

    Each band learns its level on its own, and its decay together with its neighbours.
    """
    band_energies = energies.sum(axis=2, keepdims=True)
    levels = evidence_update(band_energies, degrees_of_freedom.sum(axis=2, keepdims=True), 1, LEVEL_PRIOR_WEIGHT)
    return np.asarray(levels * _pooled_factors(energies / levels, degrees_of_freedom, precursors))


def _pooled_factors(energies: Array, degrees_of_freedom: Array, precursors: int) -> Array:
    """Over neighbouring bands, and in the tail over neighbouring lags too."""
    pooled = uniform_filter1d(np.stack([energies, degrees_of_freedom]), NEIGHBOUR_BANDS, axis=1)
    is_late = np.arange(energies.shape[2]) > precursors + EARLY_LAGS
    pooled = np.maximum(pooled + is_late * NEIGHBOURS_WEIGHT * uniform_filter1d(pooled, NEIGHBOUR_LAGS), 0)
    return np.asarray(evidence_update(pooled[0], pooled[1], 1, TAP_PRIOR_WEIGHT))
