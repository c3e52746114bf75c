"""The compiled steps of the band filter. Bands run fastest in every array, so each loop does many at once.

P is Hermitian, so it is held as real (taps, taps, bands): Re P on and below the diagonal, and above it Im P of the
element below.
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array

_P, _C, _F, _ROW = "f4[:, :, ::1]", "c8[:, ::1]", "f8[:, ::1]", "f8[::1]"


@compiled(f"void({_P}, {_F}, {_ROW}, {_ROW}, {_ROW})", allocates=True)
def renew(covariances: Array, renewed: Array, prior: Array, rise: Array, largest_traces: Array) -> None:
    """P += diag(renewed + rise · prior), and is then scaled down to its largest trace."""
    taps, bands = renewed.shape
    traces = np.zeros(bands)
    for tap in range(taps):
        variances = covariances[tap, tap]
        for band in range(bands):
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


@compiled(f"void({_C}, {_C}, {_C}, {_C}, {_F}, c8[::1], c8[::1], f4)")
def carry(
    sensitivities: Array,
    pending: Array,
    feed: Array,
    cross: Array,
    renewed: Array,
    pulls: Array,
    seen: Array,
    memory: float,
) -> None:
    """ψ = memory · (ψ + pending − C seen), and pending = Q x* e / S."""
    for tap in range(len(feed)):
        for band in range(feed.shape[1]):
            carried = sensitivities[tap, band] + pending[tap, band] - cross[tap, band] * seen[band]
            sensitivities[tap, band] = complex(memory * carried.real, memory * carried.imag)
        for band in range(feed.shape[1]):
            push = feed[tap, band].conjugate() * pulls[band]
            pending[tap, band] = complex(renewed[tap, band] * push.real, renewed[tap, band] * push.imag)


@compiled(f"c16[::1]({_C}, {_C})", allocates=True)
def sums_of_products(first: Array, second: Array) -> Array:
    """Over the taps, for each band."""
    sums = np.zeros((2, first.shape[1]))
    for tap in range(len(first)):
        for band in range(first.shape[1]):
            product = first[tap, band] * second[tap, band]
            sums[0, band] += product.real
            sums[1, band] += product.imag
    found = np.zeros(first.shape[1], np.complex128)
    for band in range(len(found)):
        found[band] = complex(sums[0, band], sums[1, band])
    return found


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
