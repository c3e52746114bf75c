"""Responses as rows of taps: moving and cutting them, their usual decay, and their misalignment."""

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array, ratio_db

TRACKED_DECAY_S = 0.6  # the reverberation time that the causal filters expect: an ordinary living room or office


def slide(values: Array, taps: int, axis: int = -1) -> Array:
    """Move the contents of an axis later by a whole number of taps, filling with zeros."""
    source = np.arange(values.shape[axis]) - taps
    inside = (source >= 0) & (source < len(source))
    moved = np.zeros_like(values)
    np.moveaxis(moved, axis, 0)[inside] = np.moveaxis(values, axis, 0)[source[inside]]
    return moved


def resized(rirs: Array, taps: int) -> Array:
    """(..., taps) in float32, cut or padded with zeros."""
    out = np.zeros((*rirs.shape[:-1], taps), np.float32)
    out[..., : rirs.shape[-1]] = rirs[..., :taps]
    return out


def misalignment_db(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """Normalized misalignment, 20 log10(‖estimate − truth‖ / ‖truth‖), of (..., taps) along the last axis.

    Guessing zero scores 0 dB, and lower is better.

    Example:
        >>> streamrir.misalignment_db([[0.9, 0.0], [0.0, 0.0]], [1.0, 0.0]).round(1).tolist()
        [-20.0, 0.0]
    """
    error = np.subtract(estimate, truth, dtype=float)
    return ratio_db(np.sum(error**2, axis=-1), np.sum(np.square(truth, dtype=float), axis=-1))


def decay_envelope(lags_s: Array, reverberation_time_s: float = TRACKED_DECAY_S) -> Array:
    """The energy at each lag over that at lag 0, in Polack's (1993) model of reverberation."""
    return 10 ** (-6 / reverberation_time_s * lags_s)
