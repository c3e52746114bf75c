"""The sound of a band's field along a stretch of the path, and the adjoint of that.

    (A g)(t) = W ∗ Σ_m Σ_τ φ_m(r(t)) g(m, τ) x(t − τ)

Motion carries sound across a band's edges, from a feed that the band does not hold. W is a low-pass that leaves those
edges out, of the mic signal and of its model alike.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from streamrir.dsp.signals import Array
from streamrir.field.fit.local_modes import PIECE_ROWS, LocalModes
from streamrir.jit import compiled, empty, multiply, padded_zeros, subroutine, zeros
from streamrir.jit.layouts import Complex, Matrices, Matrix, Vector

# Of W, as a fraction of the band's rate, and in rows. It passes the core and its Doppler shifts.
CUTOFF, REACH, KAISER_BETA = 0.365, 16, 3.5
_LAGS = np.arange(-REACH, REACH + 1)
LOW_PASS = (2 * CUTOFF * np.sinc(2 * CUTOFF * _LAGS) * np.kaiser(len(_LAGS), KAISER_BETA)).astype(np.float32)


class ModalRegressors(NamedTuple):
    """Taps are (modes, loudspeakers × taps). What W gives within its reach of either end must have no weight."""

    modes: Matrix  # φ, (rows, modes)
    local: LocalModes  # the same, as it is cheapest to multiply by
    feed: Matrices  # (loudspeakers, 2, floats): x* and j x*, the newest first, as pairs of floats

    @classmethod
    def of(cls, modes: Array, feed: Array) -> Self:
        """`feed` is (samples, loudspeakers), and ends with the last row's first tap."""
        conjugate = feed[::-1].T.conj()
        both = np.stack([conjugate, 1j * conjugate], axis=1).astype(np.complex64, order="C")
        return cls(modes.astype(np.float32), LocalModes.of(modes), both.view(np.float32))

    def sound(self, taps: Array) -> Array:
        """A g."""
        return np.asarray(_sound(self, taps.astype(np.complex64, copy=False)))

    def add_adjoint(self, signal: Array, taps: Array) -> None:
        """Aᴴ times the signal, onto the taps."""
        _add_adjoint(self, signal.astype(np.complex64, copy=False), taps)

    def feed_covariance(self, taps: int) -> Array:
        """The mean of x*(t − τ) x(t − τ′), with the taps of one loudspeaker after those of another."""
        feeds = np.ascontiguousarray(self.feed[:, 0]).view(np.complex64)
        spectra = fft(feeds, next_fast_len(feeds.shape[1] + taps))
        correlations = ifft(spectra[:, None] * spectra.conj()) / feeds.shape[1]
        by_lags = correlations[:, :, np.arange(taps)[:, None] - np.arange(taps)]
        return np.asarray(by_lags.transpose(0, 2, 1, 3).reshape(len(feeds) * taps, -1))


@compiled(allocates=True)
def low_passed(signal: Complex[Vector]) -> Array:
    """W ∗ signal. W is symmetric, so each pass adds two lags."""
    floats = signal.view(np.float32)
    padded = zeros(len(floats) + 4 * REACH, np.float32)
    out = empty(len(floats), np.float32)
    middle = padded[2 * REACH :]
    for at in range(len(floats)):
        middle[at] = floats[at]
        out[at] = LOW_PASS[REACH] * floats[at]
    for lag in range(1, REACH + 1):
        weight = LOW_PASS[REACH + lag]
        earlier = padded[2 * (REACH - lag) :]
        later = padded[2 * (REACH + lag) :]
        for at in range(len(out)):
            out[at] += weight * (earlier[at] + later[at])
    return out.view(np.complex64)


@subroutine
def _sums(taps: Matrix, feed: Matrices, floats: int, newest: int, sound: Complex[Vector]) -> None:
    """Σ_τ g(t, τ) x(t − τ) for each row of taps. The first row's feed begins at float `newest`."""
    for row in range(len(taps)):
        real = imaginary = np.float32(0)
        for loudspeaker in range(len(feed)):
            own = taps[row, loudspeaker * floats :]
            start = newest - 2 * row
            plain, turned = feed[loudspeaker, 0, start:], feed[loudspeaker, 1, start:]
            for at in range(floats):
                real, imaginary = real + own[at] * plain[at], imaginary + own[at] * turned[at]
        sound[row] = complex(real, imaginary)


@subroutine
def _terms(signal: Complex[Vector], feed: Matrices, floats: int, newest: int, terms: Matrix) -> None:
    """x*(t − τ) times the signal, likewise."""
    for row in range(len(terms)):
        real = signal[row].real
        imaginary = signal[row].imag
        for loudspeaker in range(len(feed)):
            own = terms[row, loudspeaker * floats :]
            start = newest - 2 * row
            plain, turned = feed[loudspeaker, 0, start:], feed[loudspeaker, 1, start:]
            for at in range(floats):
                own[at] = real * plain[at] + imaginary * turned[at]


@compiled(allocates=True)
def _sound(regressors: ModalRegressors, taps: Complex[Matrix]) -> Array:
    _, local, feed = regressors
    rows = len(regressors.modes)
    floats = 2 * taps.shape[1]
    by_basis, by_row = padded_zeros(PIECE_ROWS, floats), padded_zeros(PIECE_ROWS, floats)
    sound = empty(rows, np.complex64)
    for piece, rank in enumerate(local.ranks):
        first = piece * PIECE_ROWS
        count = min(PIECE_ROWS, rows - first)
        multiply(1, local.bases[piece, :rank], taps.view(np.float32), 0, by_basis[:rank, :floats])
        multiply(1, local.weights[piece, :count, :rank], by_basis[:rank], 0, by_row[:count])
        _sums(by_row[:count], feed, floats // len(feed), 2 * (rows - 1 - first), sound[first:])
    return low_passed(sound)


@compiled(allocates=True)
def _add_adjoint(regressors: ModalRegressors, signal: Complex[Vector], taps: Complex[Matrix]) -> None:
    _, local, feed = regressors
    passed = low_passed(signal)
    rows = len(signal)
    floats = 2 * taps.shape[1]
    by_basis, by_row = padded_zeros(PIECE_ROWS, floats), padded_zeros(PIECE_ROWS, floats)
    for piece, rank in enumerate(local.ranks):
        first = piece * PIECE_ROWS
        count = min(PIECE_ROWS, rows - first)
        _terms(passed[first:], feed, floats // len(feed), 2 * (rows - 1 - first), by_row[:count])
        multiply(1, local.weights[piece, :count, :rank].T, by_row[:count], 0, by_basis[:rank])
        multiply(1, local.bases[piece, :rank].T, by_basis[:rank, :floats], 1, taps.view(np.float32))
