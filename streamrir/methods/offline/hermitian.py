"""The blocked Cholesky factor of Hermitian systems of a few hundred unknowns, in single precision.

It has twice the speed of LAPACK's at these sizes.

A complex matrix is real (rows, 2, columns): each row's real parts and then its imaginary ones. Of S = Uᴴ U only the
upper triangle counts, and it is worked through in strips of rows.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, empty, multiply, padded_zeros, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, Scalar, Vector

STRIP = 16  # rows; one vector's width, so that every strip begins a cache line


class Factor(NamedTuple):
    upper: Array  # U, but for the squares on its diagonal
    inverses: Array  # of the adjoint of each of those, as a real matrix on real and imaginary parts by turns
    log_determinant: float  # of U; NaN if S was not positive

    @property
    def inverse_diagonal(self) -> Array:
        """Of U, and ones up to the end of the last strip."""
        return np.asarray(self.inverses.diagonal(0, 1, 2)[:, ::2], float).ravel()

    def solve(self, rows: Array, adjoint: bool = False) -> Array:
        """L⁻¹, or L⁻ᴴ, on each row, where L = Uᴴ."""
        return np.asarray(_solve(self.upper, self.inverses, np.ascontiguousarray(rows, np.complex64), adjoint))


@subroutine(allocates=True)
def complex_zeros(rows: int, columns: int) -> Array:
    return padded_zeros(2 * rows, columns).reshape(rows, 2, -1)


@subroutine
def _add_strip(scale: Scalar, matrix: Matrices, first: int, strip: Matrices) -> None:
    """Add scale · Mᴴ M to a strip of rows, from its diagonal on."""
    own, later = slice(first, first + len(strip)), slice(first, None)
    real = matrix[:, 0]
    imaginary = matrix[:, 1]
    both = matrix.reshape(2 * len(matrix), matrix.shape[2])
    multiply(scale, both[:, own].T, both[:, later], 1, strip[:, 0, later])
    multiply(scale, real[:, own].T, imaginary[:, later], 1, strip[:, 1, later])
    multiply(-scale, imaginary[:, own].T, real[:, later], 1, strip[:, 1, later])


@compiled(allocates=True)
def gram(conjugate: Complex[Matrix], weights: Double[Vector]) -> Array:
    """X diag(weights) Xᴴ, from X* as (size, terms)."""
    size, terms = conjugate.shape
    rows, products = complex_zeros(terms, size), complex_zeros(size, size)
    for term in range(terms):
        root = np.float32(np.sqrt(weights[term]))
        for at in range(size):
            rows[term, 0, at] = root * conjugate[at, term].real
            rows[term, 1, at] = root * conjugate[at, term].imag
    for first in range(0, size, STRIP):
        _add_strip(1, rows, first, products[first : first + STRIP])
    return products


@subroutine
def _eliminate(strip: Matrices, first: int, weights: Matrix, inverse: Matrix) -> float:
    """Finish a strip of U row by row, and take `inverse` from zeros to its square's. Returns that one's log det.

    Multiplying the strip by that inverse would be simpler, but would magnify rounding by the square's condition.
    """
    both = strip.reshape(2 * len(strip), strip.shape[2])[:, first:]
    log_determinant = 0.0
    for at in range(2 * STRIP):
        inverse[at, at] = 1
    for row in range(len(strip)):
        pivot = np.float64(strip[row, 0, first + row])
        done = 2 * row
        for earlier in range(row):
            real, imaginary = strip[earlier, 0, first + row], strip[earlier, 1, first + row]
            weights[0, 2 * earlier] = weights[1, 2 * earlier + 1] = real
            weights[0, 2 * earlier + 1] = imaginary
            weights[1, 2 * earlier] = -imaginary
            pivot -= np.float64(real) ** 2 + np.float64(imaginary) ** 2
        if not 0 < pivot < np.inf:
            return np.nan
        scale = np.float32(1 / np.sqrt(pivot))
        log_determinant = log_determinant + np.log(pivot) / 2
        multiply(-scale, weights[:, :done], both, scale, both[done : done + 2])
        multiply(-scale, weights[:, :done], inverse, scale, inverse[done : done + 2])
    return log_determinant


@compiled(allocates=True)
def factor(matrix: Matrices) -> tuple[Array, float]:
    """Turn S into U, and return the other fields of its `Factor`. Columns beyond the last row must be zero."""
    inverses = zeros((matrix.shape[2] // STRIP, 2 * STRIP, 2 * STRIP), np.float32)
    weights = empty((2, 2 * STRIP), np.float32)
    log_determinant = 0.0
    for first in range(0, len(matrix), STRIP):
        strip = matrix[first : first + STRIP]
        _add_strip(-1, matrix[:first], first, strip)
        log_determinant += _eliminate(strip, first, weights, inverses[first // STRIP])
    return inverses, log_determinant


@compiled(allocates=True)
def _solve(upper: Matrices, inverses: Matrices, rows: Complex[Matrix], backward: bool) -> Array:
    count, size = rows.shape
    found = empty((size, 2 * count), np.float32)
    sums = empty((2, STRIP, 2 * count), np.float32)
    rest = empty((2 * STRIP, count), np.float32)
    sign = np.float32(1 if backward else -1)
    for turn in range(len(inverses)):
        index = len(inverses) - 1 - turn if backward else turn
        first = index * STRIP
        stop = min((index + 1) * STRIP, size)
        for part in range(2):
            known = upper[first:stop, part, stop:size] if backward else upper[:first, part, first:stop].T
            multiply(1, known, found[stop:] if backward else found, 0, sums[part, : stop - first])
        for row in range(stop - first):
            for at in range(count):
                value = rows[at, first + row]
                rest[2 * row, at] = value.real - sums[0, row, at] + sign * sums[1, row, count + at]
                rest[2 * row + 1, at] = value.imag - sums[0, row, count + at] - sign * sums[1, row, at]
        inverse = inverses[index, : 2 * (stop - first), : 2 * (stop - first)]
        multiply(1, inverse.T if backward else inverse, rest, 0, found[first:stop].reshape(-1, count))
    solved = empty((count, size), np.complex64)
    for at in range(count):
        for row in range(size):
            solved[at, row] = complex(found[row, at], found[row, count + at])
    return solved
