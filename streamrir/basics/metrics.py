"""Figures of merit, in decibels."""

import numpy as np
from numpy.typing import ArrayLike

from streamrir.basics.signals import TINY, Array


def ratio_db(power: ArrayLike, reference: ArrayLike = 1.0) -> Array:
    """10 log10(power / reference); 0 dB when both are zero."""
    return 10 * np.log10(np.add(power, TINY, dtype=float) / np.add(reference, TINY, dtype=float))


def rest_share(part: float, whole: float) -> float:
    """What is left of the whole, from 0 to 1; 0 when there is nothing."""
    return float(np.clip((whole - part) / (whole + TINY), 0, 1))


def misalignment_db(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """Normalized misalignment, 20 log10(|estimate − truth| / |truth|), along the last axis.

    Guessing zero scores 0 dB, and lower is better.
    """
    error = np.subtract(estimate, truth, dtype=float)
    return ratio_db(np.sum(error**2, axis=-1), np.sum(np.square(truth, dtype=float), axis=-1))
