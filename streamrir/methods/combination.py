"""The convex combination of two estimates a and b, and the two ways to choose its weight.

    combined = a + λ (b − a)        0 ≤ λ ≤ 1

If their error variances are known, λ follows from those, as in the two-filter smoother (Fraser and Potter 1969).
If not, λ is fitted to their prediction errors, as in combinations of adaptive filters (Arenas-García et al. 2016).
"""

from typing import Any

import numpy as np

from streamrir.dsp.signals import TINY
from streamrir.jit import also_compiled


def weight_by_variance(a_variance: Any, b_variance: Any) -> Any:
    """λ for independent errors. The combination's variance is λ times that of b."""
    return (a_variance + TINY) / (a_variance + b_variance + 2 * TINY)


@also_compiled
def weight_by_prediction(cross_energy: Any, difference_energy: Any, prior: Any, prior_weight: float) -> Any:
    """The λ that minimises Σ |e − λ d|² + prior_weight (λ − prior)², from Σ Re(e d*) and Σ |d|².

    e is a's prediction error, and d is b's prediction less a's.
    """
    return np.minimum(np.maximum((cross_energy + prior_weight * prior) / (difference_energy + prior_weight), 0), 1)
