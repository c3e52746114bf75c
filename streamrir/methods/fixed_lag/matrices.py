"""Compiled steps on small complex matrices. Results go into the last argument, so nothing is allocated.

Tall matrices are multiplied as real ones, with their real and imaginary columns side by side. The `scratch` for that is
square, and twice the size of any small matrix.
"""

import numpy as np

from streamrir.dsp.cholesky import invert_factor
from streamrir.jit import multiply, subroutine
from streamrir.jit.layouts import Complex, Double, Matrix, Scalar, Vector


@subroutine
def inner(first: Complex[Matrix], second: Complex[Matrix], scratch: Matrix, products: Double[Complex[Matrix]]) -> None:
    """firstᴴ @ second, or its first columns."""
    rows, columns = products.shape
    multiply(1, second.view(np.float32).T, first.view(np.float32), 0, scratch[: 2 * columns, : 2 * rows])
    for column in range(columns):
        real, imaginary = scratch[2 * column], scratch[2 * column + 1]
        for row in range(rows):
            real_part = real[2 * row] + imaginary[2 * row + 1]
            products[row, column] = complex(real_part, imaginary[2 * row] - real[2 * row + 1])


@subroutine
def product(
    tall: Complex[Matrix], small: Double[Complex[Matrix]], keep: Scalar, scratch: Matrix, out: Complex[Matrix]
) -> None:
    """out = tall @ small + keep · out"""
    rows, columns = small.shape
    for row in range(rows):
        for column in range(columns):
            value = small[row, column]
            scratch[2 * row, 2 * column] = scratch[2 * row + 1, 2 * column + 1] = value.real
            scratch[2 * row, 2 * column + 1] = value.imag
            scratch[2 * row + 1, 2 * column] = -value.imag
    multiply(1, tall.view(np.float32), scratch[: 2 * rows, : 2 * columns], keep, out.view(np.float32))


@subroutine
def find_whitener(
    predicted: Double[Complex[Matrix]], noise: Double[Vector], whitener: Double[Complex[Matrix]]
) -> float:
    """L⁻¹ for S = predicted + diag(noise), from the upper triangle. Returns det L⁻¹."""
    least_noise = np.inf
    determinant = 1.0
    for row in range(len(noise)):
        for column in range(len(noise)):
            whitener[row, column] = predicted[row, column]
        whitener[row, row] += noise[row]
        least_noise = min(least_noise, noise[row])
    if not invert_factor(whitener, least_noise):
        whitener[:] = np.nan
    for row in range(len(noise)):
        determinant *= whitener[row, row].real
    return determinant


@subroutine
def whiten(whitener: Double[Complex[Matrix]], values: Double[Complex[Matrix]], white: Double[Complex[Matrix]]) -> None:
    """L⁻¹ @ values"""
    for row in range(len(whitener)):
        for column in range(values.shape[1]):
            white[row, column] = whitener[row, 0] * values[0, column]
        for term in range(1, row + 1):
            for column in range(values.shape[1]):
                white[row, column] += whitener[row, term] * values[term, column]


@subroutine
def solve(whitener: Double[Complex[Matrix]], white: Double[Complex[Matrix]], solved: Double[Complex[Matrix]]) -> None:
    """L⁻ᴴ times the first columns, which makes whitened values S⁻¹ times the values."""
    for column in range(solved.shape[1]):
        for row in range(len(solved)):
            total = 0j
            for term in range(row, len(solved)):
                total += whitener[term, row].conjugate() * white[term, column]
            solved[row, column] = total


@subroutine
def adjoint(matrix: Double[Complex[Matrix]], out: Double[Complex[Matrix]]) -> None:
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            out[row, column] = matrix[column, row].conjugate()


@subroutine
def energy(values: Double[Complex[Matrix]], weights: Double[Vector]) -> float:
    """The weighted sum of the first columns' energies."""
    total = 0.0
    for column in range(len(weights)):
        for row in range(len(values)):
            total += weights[column] * (values[row, column].real ** 2 + values[row, column].imag ** 2)
    return total
