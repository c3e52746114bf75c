"""Moving and cutting responses by whole taps."""

import numpy as np

from streamrir.dsp.signals import Array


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
