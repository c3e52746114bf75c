"""A band's Hermitian covariance P, held as the real matrix M = Re P + Im P. Compiled.

Re P is symmetric and Im P antisymmetric, so nothing is lost. M is half the size, takes half the work to update, and
cannot stop being Hermitian through rounding:

    P = ((1 + j) M + (1 − j) Mᵀ) / 2        G Gᴴ ↦ Re((1 − j) G Gᴴ)

It is stored as (ORDER, ORDER × taps, taps): the columns of each of a tap's states together.
"""

from typing import NamedTuple

import numpy as np

from streamrir.jit import compiled, multiply, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, MatrixGrid, Vector
from streamrir.methods.subband.prior import ORDER

ROUNDING_FRACTION = 1e-7  # of a variance with nothing known, added in each stage so that float32 keeps P positive


class Runs(NamedTuple):
    """Some of the taps: the first `length` of every `period`."""

    length: int
    period: int


class CovarianceScratch(NamedTuple):
    rotated: Complex[Matrix]  # (1 − j) G
    transposed: Matrix  # G's real form, transposed
    pairs: Matrix  # F ⊗ F
    scales: Matrix  # (taps + 1, taps)


@subroutine(allocates=True)
def covariance_scratch(taps: int, samples: int) -> CovarianceScratch:
    return CovarianceScratch(
        zeros((ORDER * taps, samples), np.complex64),
        zeros((2 * samples, ORDER * taps), np.float32),
        zeros((ORDER**2, ORDER**2), np.float32),
        zeros((taps + 1, taps), np.float32),
    )


@subroutine
def _as_rows(runs: Runs, taps: int) -> Runs:
    """Of M. Those of all taps make one run."""
    return Runs(ORDER * taps, ORDER * taps) if runs.length == taps else runs


@subroutine
def times(
    covariance: Matrices,
    wanted: Runs,
    given: Runs,
    columns: Complex[Matrix],
    scratch: Complex[Matrix],
    out: Complex[Matrix],
) -> None:
    """The `wanted` taps of P @ columns, for columns that are zero but in the `given` taps. All are shaped alike."""
    taps = covariance.shape[2]
    source = columns.view(np.float32)
    plain = out.view(np.float32)
    transposed = scratch.view(np.float32).reshape(source.shape[1], -1)
    wanted_rows, given_rows = _as_rows(wanted, taps), _as_rows(given, taps)
    for row in range(0, ORDER * taps, wanted_rows.period):  # M x
        rows = slice(row, row + wanted_rows.length)
        keep = np.float32(0)
        for term in range(0, ORDER * taps, given.period):
            state, tap = divmod(term, taps)
            multiply(0.5, covariance[state, rows, tap : tap + given.length], source[term:], keep, plain[rows])
            keep = np.float32(1)
    for row in range(0, ORDER * taps, wanted.period):  # xᵀ M, which fills the vectors however few the columns are
        state, tap = divmod(row, taps)
        keep = np.float32(0)
        for term in range(0, ORDER * taps, given_rows.period):
            terms = slice(term, term + given_rows.length)
            part = transposed[:, row : row + wanted.length]
            multiply(0.5, source[terms].T, covariance[state, terms, tap:], keep, part)
            keep = np.float32(1)
        for column in range(0, plain.shape[1], 2):
            real, imaginary = transposed[column, row:], transposed[column + 1, row:]
            for at in range(wanted.length):
                first, second = plain[row + at, column], plain[row + at, column + 1]
                plain[row + at, column] = first + real[at] - (second - imaginary[at])
                plain[row + at, column + 1] = second + imaginary[at] + (first - real[at])


@subroutine
def advance_covariance(
    covariance: Matrices,
    transition: Matrix,
    variances: Double[Vector],
    gains: Complex[Matrix],
    scratch: CovarianceScratch,
    out: Matrices,
) -> None:
    """P′ = F P Fᵀ + (I − F Fᵀ) ⊗ K − G Gᴴ"""
    taps = len(variances)
    parts = gains.view(np.float32)
    rotated, transposed, pairs, _ = scratch
    for row in range(ORDER**2):
        for column in range(ORDER**2):
            pairs[row, column] = transition[row // ORDER, column // ORDER] * transition[row % ORDER, column % ORDER]
    multiply(1, pairs, covariance.reshape(ORDER**2, -1), 0, out.reshape(ORDER**2, -1))
    source, target = gains.reshape(-1), rotated.reshape(-1)
    for at in range(len(source)):
        target[at] = complex(source[at].real + source[at].imag, source[at].imag - source[at].real)
    for row in range(len(transposed)):
        for column in range(len(parts)):
            transposed[row, column] = parts[column, row]
    for one in range(ORDER):
        multiply(-1, rotated.view(np.float32), transposed[:, one * taps : (one + 1) * taps], 1, out[one])
        for other in range(ORDER):
            renewed = (one == other) * (1 + ROUNDING_FRACTION)
            for state in range(ORDER):
                renewed -= np.float64(transition[one, state]) * transition[other, state]
            for tap in range(taps):
                out[one, other * taps + tap, tap] += renewed * variances[tap]


@compiled
def tap_variances(covariance: Matrices, output: Double[Vector], out: Double[Vector]) -> None:
    """Of each tap cᵀ z."""
    for tap in range(len(out)):
        out[tap] = 0
        for one in range(ORDER):
            for other in range(ORDER):
                out[tap] += output[one] * output[other] * covariance[one, other * len(out) + tap, tap]


@compiled
def add_variances(covariances: MatrixGrid, variances: Double[Matrix]) -> None:
    """P += I ⊗ diag(variances), in every band."""
    bands, taps = variances.shape
    for band in range(bands):
        for tap in range(taps):
            for state in range(ORDER * (variances[band, tap] != 0)):
                covariances[band, state, state * taps + tap, tap] += variances[band, tap]


@subroutine
def change_prior(
    covariance: Matrices, means: Complex[Matrix], factors: Double[Vector], added: Double[Vector], scratch: Matrix
) -> None:
    """Scale each tap's z and its variance by a factor, and then add a variance. Both are used up.

    `scratch` is (taps + 1, taps).
    """
    taps = len(factors)
    parts = means.view(np.float32)
    roots = scratch[taps:]
    products = scratch[:taps].reshape(-1)
    squares = covariance.reshape(ORDER**2, -1)
    for tap in range(taps):
        roots[0, tap] = np.sqrt(factors[tap])
        for state in range(ORDER):
            for column in range(parts.shape[1]):
                parts[state * taps + tap, column] *= np.float32(factors[tap])
    multiply(1, roots.T, roots, 0, scratch[:taps])
    for pair in range(ORDER**2):
        square = squares[pair]
        for at in range(len(products)):
            square[at] *= products[at]
    for tap in range(taps):
        for state in range(ORDER):
            covariance[state, state * taps + tap, tap] += added[tap]
        factors[tap] = 1
        added[tap] = 0
