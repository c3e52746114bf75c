"""The compiled steps of the band filter. Bands run fastest in every array, so each loop does many at once.

P is Hermitian, so it is held as real (taps, taps, bands): Re P on and below the diagonal, and above it Im P of the
element below.
"""

import numpy as np

from streamrir.basics.machine.algebra import copy
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array

_P, _C, _F, _ROW = "f4[:, :, ::1]", "c8[:, ::1]", "f8[:, ::1]", "f8[::1]"


@compiled(f"void({_P}, {_F}, {_ROW}, {_ROW}, {_ROW}, {_ROW}, {_ROW})", allocates=True)
def renew(covariances: Array, renewed: Array, prior: Array, shares: Array, floors: Array, rise: Array, largest_traces: Array) -> None:
    """`renewed` holds the path's powers, and becomes Q = shares · (powers + floors · prior).

    P += diag(Q + rise · prior), and is then scaled down to its largest trace.
    """
    taps, bands = renewed.shape
    traces = np.zeros(bands)
    for tap in range(taps):
        variances = covariances[tap, tap]
        for band in range(bands):
            renewed[tap, band] = shares[band] * (renewed[tap, band] + floors[band] * prior[tap])
            variances[band] = max(variances[band], 0) + renewed[tap, band] + rise[band] * prior[tap]
            traces[band] += variances[band]
    scales, is_over = np.zeros(bands, np.float32), False
    for band in range(bands):
        scales[band] = largest_traces[band] / traces[band] if traces[band] > largest_traces[band] else 1
        is_over |= traces[band] > largest_traces[band]
    for row in range(taps * is_over):
        for column in range(taps):
            entries = covariances[row, column]
            for band in range(bands):
                entries[band] *= scales[band]


@compiled(f"void({_C}, f4[:, ::1], f4[:, ::1])")
def _split(values: Array, real: Array, imaginary: Array) -> None:
    for row in range(len(values)):
        for band in range(values.shape[1]):
            real[row, band], imaginary[row, band] = values[row, band].real, values[row, band].imag


@compiled(f"{_ROW}({_P}, {_C}, {_C})", allocates=True)
def predict(covariances: Array, feed: Array, cross: Array) -> Array:
    """C = P x*. Returns xᵀ C, the variance that P explains."""
    taps, bands = feed.shape
    x, sums, explained = np.zeros((2, taps, bands), np.float32), np.zeros((2, bands), np.float32), np.zeros(bands)
    _split(feed, x[0], x[1])
    real, imaginary = sums[0], sums[1]
    for row in range(taps):
        sums[:] = 0
        for column in range(taps):
            sign = np.float32((column < row) - (column > row))
            even, odd = covariances[max(row, column), min(row, column)], covariances[min(row, column), max(row, column)]
            x_real, x_imaginary = x[0, column], x[1, column]
            for band in range(bands):
                real[band] += even[band] * x_real[band] + sign * odd[band] * x_imaginary[band]
                imaginary[band] += sign * odd[band] * x_real[band] - even[band] * x_imaginary[band]
        for band in range(bands):
            cross[row, band] = complex(real[band], imaginary[band])
            explained[band] += np.float64(x[0, row, band]) * real[band] - np.float64(x[1, row, band]) * imaginary[band]
    for band in range(bands):
        explained[band] = max(explained[band], 0)
    return explained


@compiled(f"void({_P}, {_C}, f4[::1])", allocates=True)
def downdate(covariances: Array, cross: Array, roots: Array) -> None:
    """P −= root² · C Cᴴ."""
    taps, bands = cross.shape
    gains = np.zeros((2, taps, bands), np.float32)
    _split(cross, gains[0], gains[1])
    for row in range(taps):
        a, b = gains[0, row], gains[1, row]
        for band in range(bands):
            a[band], b[band] = a[band] * roots[band], b[band] * roots[band]
        for column in range(row + 1):
            c, d, even, odd = gains[0, column], gains[1, column], covariances[row, column], covariances[column, row]
            for band in range(bands):
                even[band] -= a[band] * c[band] + b[band] * d[band]
            for band in range(bands * (column < row)):
                odd[band] -= b[band] * c[band] - a[band] * d[band]


@compiled(f"{_F}({_C}, {_F})", allocates=True)
def weighted_powers(values: Array, weights: Array) -> Array:
    """weights @ |values|²"""
    sums, parts = np.zeros((len(weights), values.shape[1])), values.view(np.float32)
    for row in range(len(weights)):
        for tap in range(len(values)):
            for band in range(values.shape[1] * (weights[row, tap] != 0)):
                size = np.float64(parts[tap, 2 * band]) ** 2 + np.float64(parts[tap, 2 * band + 1]) ** 2
                sums[row, band] += weights[row, tap] * size
    return sums


@compiled(f"{_ROW}({_C}, {_C}, c8[::1])", allocates=True)
def correct(weights: Array, cross: Array, pulls: Array) -> Array:
    """g += C e / S. Returns Im(Δgᴴ g), which is the turn of phase that this amounts to, times the power of g."""
    turns = np.zeros(len(pulls))
    for tap in range(len(weights)):
        for band in range(len(pulls)):
            change = cross[tap, band] * pulls[band]
            turns[band] += (change.conjugate() * weights[tap, band]).imag
            weights[tap, band] += change
    return turns


@compiled(f"{_ROW}({_C}, {_C}, {_C}, {_C}, {_F}, c8[::1], {_ROW}, f4)", allocates=True)
def carry(
    sensitivities: Array,
    pending: Array,
    feed: Array,
    cross: Array,
    renewed: Array,
    pulls: Array,
    inverses: Array,
    memory: float,
) -> Array:
    """Returns the votes Re((xᵀ ψ)* e / S). Then ψ = memory · (I − C xᵀ / S) (ψ + pending), and pending = Q x* e / S."""
    taps, bands = feed.shape
    leads, seen, votes = np.zeros(bands, np.complex64), np.zeros(bands, np.complex64), np.zeros(bands)
    for tap in range(taps):
        for band in range(bands):
            leads[band] += feed[tap, band] * sensitivities[tap, band]
            seen[band] += feed[tap, band] * pending[tap, band]
    for band in range(bands):
        votes[band] = np.float64(leads[band].real) * pulls[band].real + np.float64(leads[band].imag) * pulls[band].imag
        seen[band] = (seen[band] + leads[band]) * inverses[band]
    for tap in range(taps):
        for band in range(bands):
            carried = sensitivities[tap, band] + pending[tap, band] - cross[tap, band] * seen[band]
            sensitivities[tap, band] = complex(memory * carried.real, memory * carried.imag)
        for band in range(bands):
            push = feed[tap, band].conjugate() * pulls[band]
            pending[tap, band] = complex(renewed[tap, band] * push.real, renewed[tap, band] * push.imag)
    return votes


@compiled("f4[:, ::1](f4[:, :, ::1], i8, f4[::1])", allocates=True)
def join(pieces: Array, lead: int, rise: Array) -> Array:
    """Each loudspeaker's circular pieces of two blocks, crossfaded a block apart, from `lead` before the first."""
    loudspeakers, taps, block = pieces.shape[0], pieces.shape[1], len(rise)
    response = np.empty((loudspeakers, lead + taps * block), np.float32)
    for loudspeaker in range(loudspeakers):
        copy(pieces[loudspeaker, 0, -lead:], response[loudspeaker, :lead])
        for tap in range(taps):
            own, following = pieces[loudspeaker, tap], pieces[loudspeaker, min(tap + 1, taps - 1), block:]
            target, follows = response[loudspeaker, lead + tap * block :], np.float32(tap + 1 < taps)
            for at in range(block):
                target[at] = own[at] + rise[at] * (follows * following[at] - own[at])
    return response


@compiled("void(c8[:, ::1], f8)", allocates=True)
def delay(spectra: Array, samples: float) -> None:
    """Each row, which runs from 0 Hz to the Nyquist frequency, in place."""
    turns, turn, step = (
        np.zeros(spectra.shape[1], np.complex64),
        1 + 0j,
        np.exp(-1j * np.pi * samples / (spectra.shape[1] - 1)),
    )
    for at in range(len(turns)):
        turns[at], turn = turn, turn * step
    for row in range(len(spectra)):
        for at in range(len(turns)):
            spectra[row, at] *= turns[at]
