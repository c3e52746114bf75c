"""Figures of merit, in decibels."""

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import TINY, Array


def ratio_db(power: ArrayLike, reference: ArrayLike = 1.0) -> Array:
    """10 log10(power / reference); 0 dB when both are zero."""
    return 10 * np.log10(np.add(power, TINY, dtype=float) / np.add(reference, TINY, dtype=float))


def misalignment_db(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """Normalized misalignment, 20 log10(‖estimate − truth‖ / ‖truth‖), of (..., taps) along the last axis.

    Guessing zero scores 0 dB, and lower is better.

    Example:
        >>> streamrir.misalignment_db([[0.9, 0.0], [0.0, 0.0]], [1.0, 0.0]).round(1).tolist()
        [-20.0, 0.0]
    """
    error = np.subtract(estimate, truth, dtype=float)
    return ratio_db(np.sum(error**2, axis=-1), np.sum(np.square(truth, dtype=float), axis=-1))
