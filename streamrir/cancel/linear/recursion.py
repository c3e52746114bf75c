"""The compiled steps of the `subband_filter`. Bands run fastest in every array, so each loop does many at once.

P is Hermitian, so it is held as real (taps, taps, bands): Re P on and below the diagonal, and above it Im P of the
element below.
"""

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import delay_phasors
from streamrir.jit import compiled, copy, empty, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, ReadOnly, Scalar, Vector


@subroutine
def _split(values: Complex[Matrix], real: Matrix, imaginary: Matrix) -> None:
    for row in range(len(values)):
        for band in range(values.shape[1]):
            real[row, band] = values[row, band].real
            imaginary[row, band] = values[row, band].imag


@subroutine
def _add_products(a: Vector, b: Vector, sign: Scalar, c: Vector, d: Vector, real: Vector, imaginary: Vector) -> None:
    """Add (a + sign · i b) (c + i d)*."""
    for band in range(len(real)):
        real[band] += a[band] * c[band] + sign * b[band] * d[band]
        imaginary[band] += sign * b[band] * c[band] - a[band] * d[band]


@compiled(allocates=True)
def cross_covariance(covariances: Matrices, feed: Complex[Matrix], cross: Complex[Matrix]) -> Array:
    """C = P x*. Returns xᵀ C, the variance that P explains."""
    taps, bands = feed.shape
    x = empty((2, taps, bands), np.float32)
    sums = zeros((2, taps, bands), np.float32)
    explained = zeros(bands, np.float64)
    _split(feed, x[0], x[1])
    for row in range(taps):
        for column in range(row):
            below, above = covariances[row, column], covariances[column, row]
            _add_products(below, above, 1, x[0, column], x[1, column], sums[0, row], sums[1, row])
            _add_products(below, above, -1, x[0, row], x[1, row], sums[0, column], sums[1, column])
        _add_products(covariances[row, row], covariances[row, row], 0, x[0, row], x[1, row], sums[0, row], sums[1, row])
    for row in range(taps):
        for band in range(bands):
            real, imaginary = sums[0, row, band], sums[1, row, band]
            cross[row, band] = complex(real, imaginary)
            explained[band] += np.float64(x[0, row, band]) * real - np.float64(x[1, row, band]) * imaginary
    for band in range(bands):
        explained[band] = max(explained[band], 0)
    return explained


@compiled(allocates=True)
def correct_covariance(covariances: Matrices, cross: Complex[Matrix], scales: Double[Vector]) -> None:
    """P −= scale · C Cᴴ."""
    taps, bands = cross.shape
    gains, roots = empty((2, taps, bands), np.float32), empty(bands, np.float32)
    for band in range(bands):
        roots[band] = np.sqrt(scales[band])
    _split(cross, gains[0], gains[1])
    for row in range(taps):
        a, b = gains[0, row], gains[1, row]
        for band in range(bands):
            a[band], b[band] = a[band] * roots[band], b[band] * roots[band]
        for column in range(row + 1):
            c = gains[0, column]
            d = gains[1, column]
            even = covariances[row, column]
            odd = covariances[column, row]
            for band in range(bands):
                even[band] -= a[band] * c[band] + b[band] * d[band]
            for band in range(bands * (column < row)):
                odd[band] -= b[band] * c[band] - a[band] * d[band]


@compiled(allocates=True)
def weighted_powers(values: Complex[Matrix], weights: Double[Matrix]) -> Array:
    """weights @ |values|²"""
    sums = zeros((len(weights), values.shape[1]), np.float64)
    parts = values.view(np.float32)
    for row in range(len(weights)):
        for tap in range(len(values)):
            for band in range(values.shape[1] * (weights[row, tap] != 0)):
                size = np.float64(parts[tap, 2 * band]) ** 2 + np.float64(parts[tap, 2 * band + 1]) ** 2
                sums[row, band] += weights[row, tap] * size
    return sums


@compiled(allocates=True)
def correct_weights(weights: Complex[Matrix], cross: Complex[Matrix], solved: Complex[Vector]) -> Array:
    """g += C e / S. Returns Im(Δgᴴ g), which is the change of phase that this amounts to, times the power of g."""
    phases = zeros(len(solved), np.float64)
    for tap in range(len(weights)):
        for band in range(len(solved)):
            change = cross[tap, band] * solved[band]
            phases[band] += (change.conjugate() * weights[tap, band]).imag
            weights[tap, band] += change
    return phases


@compiled(allocates=True)
def advance_sensitivities(
    sensitivities: Complex[Matrix],
    pending: Complex[Matrix],
    feed: Complex[Matrix],
    cross: Complex[Matrix],
    renewed: Double[Matrix],
    solved: Complex[Vector],
    precisions: Double[Vector],
    forgetting: Scalar,
) -> Array:
    """Returns the scores Re((xᵀ ψ)* e / S), and then advances ψ and its pending term:

    ψ = forgetting · (I − C xᵀ / S) (ψ + pending)        pending = Q x* e / S
    """
    taps, bands = feed.shape
    effects = zeros(bands, np.complex64)
    observed = zeros(bands, np.complex64)
    scores = zeros(bands, np.float64)
    for tap in range(taps):
        for band in range(bands):
            effects[band] += feed[tap, band] * sensitivities[tap, band]
            observed[band] += feed[tap, band] * pending[tap, band]
    for band in range(bands):
        effect = effects[band]
        scores[band] = np.float64(effect.real) * solved[band].real + np.float64(effect.imag) * solved[band].imag
        observed[band] = (observed[band] + effects[band]) * precisions[band]
    for tap in range(taps):
        for band in range(bands):
            carried = sensitivities[tap, band] + pending[tap, band] - cross[tap, band] * observed[band]
            sensitivities[tap, band] = complex(forgetting * carried.real, forgetting * carried.imag)
        for band in range(bands):
            gradient = feed[tap, band].conjugate() * solved[band]
            pending[tap, band] = complex(renewed[tap, band] * gradient.real, renewed[tap, band] * gradient.imag)
    return scores


@compiled(allocates=True)
def overlap_add(pieces: Matrices, lead: int, rise: ReadOnly[Vector]) -> Array:
    """Each loudspeaker's circular pieces of two blocks, crossfaded a block apart, from `lead` before the first."""
    loudspeakers = pieces.shape[0]
    taps = pieces.shape[1]
    block = len(rise)
    response = empty((loudspeakers, lead + taps * block), np.float32)
    for loudspeaker in range(loudspeakers):
        copy(pieces[loudspeaker, 0, -lead:], response[loudspeaker, :lead])
        for tap in range(taps):
            own = pieces[loudspeaker, tap]
            following = pieces[loudspeaker, min(tap + 1, taps - 1), block:]
            target = response[loudspeaker, lead + tap * block :]
            follows = np.float32(tap + 1 < taps)
            for at in range(block):
                target[at] = own[at] + rise[at] * (follows * following[at] - own[at])
    return response


@compiled(allocates=True)
def delay(spectra: Complex[Matrix], samples: float) -> None:
    """Each row, which runs from 0 Hz to the Nyquist frequency, in place."""
    phasors = delay_phasors(spectra.shape[1], samples)
    for row in range(len(spectra)):
        for at in range(len(phasors)):
            spectra[row, at] *= phasors[at]
