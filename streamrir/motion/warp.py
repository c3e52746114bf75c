"""Delay each tap of an RIR by its own fraction of a sample.

    warped(n) = Σ_k sinc(n − shift(n) − k) h(k)  ≈  h(n) + Σ_p shift(n)^p (F_p * h)(n)

The left side is a row of the paper's transition matrix. The right side is its Farrow form: a few fixed
filters F_p, of which F_1 is minus the band-limited derivative.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, copy, correlate, dot, zeros
from streamrir.jit.layouts import Matrix

RADIUS = 32  # keeps the sinc true up to about 97% of the Nyquist frequency
ORDER = 4  # the polynomial is then within −50 dB of the sinc, up to the largest shift
MAX_SHIFT = 0.6  # samples in one warp; 1.6 m/s for a block of 128 samples


def _fit_filters() -> Array:
    shifts = np.linspace(-MAX_SHIFT, MAX_SHIFT, 41)[:, None]
    offsets = np.arange(-RADIUS, RADIUS + 1)
    lags = offsets + shifts
    change = np.sinc(lags) * np.cos(np.pi * lags / (2 * RADIUS + 2)) - (offsets == 0)
    return np.linalg.lstsq(shifts ** np.arange(1, ORDER + 1), change)[0].astype(np.float32, order="C")


_FILTERS = _fit_filters()


def slope(rirs: Array) -> Array:
    """How (..., taps) changes per sample of added delay."""
    rows = _as_rows(rirs)
    return _filtered(rows, _FILTERS[:1]).reshape(rirs.shape)


def warp(rirs: Array, shifts: Array) -> Array:
    """Delay the taps of (..., taps) by `shifts` samples, never adding energy."""
    shifts = shifts if shifts.shape == rirs.shape else shifts + np.zeros(rirs.shape)
    return _warped(_as_rows(rirs), _as_rows(shifts), _FILTERS).reshape(rirs.shape)


def _as_rows(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])


@compiled(allocates=True)
def _filtered(rirs: Matrix, weights: Matrix) -> Array:
    out = zeros(rirs.shape, np.float32)
    padded = zeros(rirs.shape[1] + 2 * RADIUS, np.float32)
    for row in range(len(rirs)):
        copy(rirs[row], padded[RADIUS:-RADIUS])
        correlate(padded, 1, weights, 0, out[row : row + 1])
    return out


@compiled(allocates=True)
def _warped(rirs: Matrix, shifts: Matrix, filters: Matrix) -> Array:
    taps = rirs.shape[1]
    out, padded = zeros(rirs.shape, np.float32), zeros(taps + 2 * RADIUS, np.float32)
    terms = zeros((ORDER, taps), np.float32)
    for row in range(len(rirs)):
        warped = padded[RADIUS:-RADIUS]
        largest = np.float32(0)
        copy(rirs[row], warped)
        for shift in shifts[row]:
            largest = max(largest, abs(shift))
        passes = int(np.ceil(min(largest, taps) / MAX_SHIFT))
        for _ in range(passes):
            correlate(padded, 1, filters, 0, terms)
            for tap in range(taps):
                shift = shifts[row, tap] / np.float32(passes)
                change = np.float32(0)
                for order in range(ORDER):  # Horner's rule
                    change = shift * (change + terms[ORDER - 1 - order, tap])
                warped[tap] += change
        # Where neighbouring taps move apart a warp copies energy, which would grow through a silence.
        scale = np.float32(1 / np.sqrt(max(dot(warped, warped) / (dot(rirs[row], rirs[row]) + TINY), 1)))
        for tap in range(taps):
            out[row, tap] = scale * warped[tap]
    return out


def warp_matrices(shifts: Array) -> Array:
    """Aᵀ as (tiles, n, n), for (tiles, n) shifts. Second order is enough for moving a covariance."""
    return np.asarray(_matrices(shifts.clip(-MAX_SHIFT, MAX_SHIFT), _FILTERS[:2, ::-1].copy()))


@compiled(allocates=True)
def _matrices(shifts: Matrix, turned: Matrix) -> Array:
    tiles, size = shifts.shape
    matrices = zeros((tiles, size, size), np.float32)
    for tile in range(tiles):
        for row in range(size):
            low = max(row - RADIUS, 0)
            near, shift = matrices[tile, row, low : row + RADIUS + 1], shifts[tile, low:]
            first, second = turned[0, low - row + RADIUS :], turned[1, low - row + RADIUS :]
            for at in range(len(near)):
                near[at] = shift[at] * (first[at] + shift[at] * second[at])
            matrices[tile, row, row] += 1
    return matrices
