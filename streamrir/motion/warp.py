"""Delay each tap of an RIR by its own fraction of a sample.

    warped(n) = Σ_k sinc(n − shift(n) − k) h(k)  ≈  h(n) + Σ_p shift(n)^p (F_p * h)(n)

The left side is a row of the paper's transition matrix. The right side is its Farrow form: a few fixed
filters F_p, of which F_1 is minus the band-limited derivative.
"""

from functools import cache

import numpy as np

from streamrir.basics.signals import TINY, Array

RADIUS = 32  # keeps the sinc true up to about 97% of the Nyquist frequency
ORDER = 4  # the polynomial is then within −50 dB of the sinc, up to the largest shift
MAX_SHIFT = 0.6  # samples in one warp; 1.6 m/s for a block of 128 samples


def _fit_filters() -> Array:
    shifts = np.linspace(-MAX_SHIFT, MAX_SHIFT, 41)[:, None]
    offsets = np.arange(-RADIUS, RADIUS + 1)
    lags = offsets + shifts
    change = np.sinc(lags) * np.cos(np.pi * lags / (2 * RADIUS + 2)) - (offsets == 0)
    return np.linalg.lstsq(shifts ** np.arange(1, ORDER + 1), change)[0].astype(np.float32)


_FILTERS = _fit_filters()


def _filtered(rirs: Array, filters: Array) -> Array:
    """(filters, mics, taps): each filter slid along each RIR."""
    mics, taps = rirs.shape
    padded = np.zeros((mics, taps + 2 * RADIUS), rirs.dtype)
    padded[:, RADIUS:-RADIUS] = rirs
    step = padded.itemsize
    windows = np.ndarray((2 * RADIUS + 1, mics, taps), padded.dtype, padded, 0, (step, *padded.strides))
    return (filters @ np.ascontiguousarray(windows).reshape(2 * RADIUS + 1, -1)).reshape(-1, mics, taps)


def slope(rirs: Array) -> Array:
    """How (mics, taps) changes per sample of added delay."""
    return _filtered(rirs, _FILTERS[:1])[0]


def warp(rirs: Array, shifts: Array) -> Array:
    """Delay the taps of (mics, taps) by `shifts` samples, never adding energy."""
    largest = float(np.abs(shifts).max())
    if not largest:
        return rirs
    passes = int(np.ceil(largest / MAX_SHIFT))
    shifts = (shifts / passes).astype(rirs.dtype)
    warped = rirs
    for _ in range(passes):
        *lower, change = _filtered(warped, _FILTERS)
        for term in reversed(lower):
            change = term + shifts * change
        warped = warped + shifts * change
    # Where neighbouring taps move apart a warp copies energy, which would grow through a silence.
    growth = np.vecdot(warped, warped) / (np.vecdot(rirs, rirs) + TINY)
    return warped / np.sqrt(np.maximum(growth, 1))[:, None]


@cache
def _filter_matrices(size: int) -> Array:
    offsets = np.arange(size) - np.arange(size)[:, None]
    return _FILTERS[:2, np.clip(offsets + RADIUS, 0, 2 * RADIUS)] * (abs(offsets) <= RADIUS)


def warp_matrices(shifts: Array) -> Array:
    """(..., n, n) matrices for (..., n) shifts. Second order is enough for moving a covariance."""
    size = shifts.shape[-1]
    first, second = _filter_matrices(size)
    column = shifts[..., None].astype(np.float32)
    return np.eye(size, dtype=np.float32) + column * (first + column * second)


def slide(values: Array, taps: int, axis: int = -1) -> Array:
    """Move the contents of an axis later by a whole number of taps, filling with zeros."""
    source = np.arange(values.shape[axis]) - taps
    inside = (source >= 0) & (source < len(source))
    moved = np.zeros_like(values)
    np.moveaxis(moved, axis, 0)[inside] = np.moveaxis(values, axis, 0)[source[inside]]
    return moved


def fitted(rirs: Array, taps: int) -> Array:
    """(mics, taps) in float32, cut or padded with zeros."""
    out = np.zeros((len(rirs), taps), np.float32)
    out[:, : rirs.shape[1]] = rirs[:, :taps]
    return out
