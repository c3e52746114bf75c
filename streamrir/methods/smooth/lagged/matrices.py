"""Compiled steps on small complex matrices. Results go into the last argument, so nothing is allocated.

Tall matrices are multiplied as real ones, with their real and imaginary columns side by side.
`spare` is room for that: square, and twice the size of any small matrix.
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
from streamrir.basics.signals import Array


@compiled("void(c8[:, ::1], c8[:, ::1], f4[:, ::1], c16[:, ::1])")
def inner(first: Array, second: Array, spare: Array, products: Array) -> None:
    """firstᴴ @ second, or its first columns."""
    rows, columns = products.shape
    multiply(1, second.view(np.float32).T, first.view(np.float32), 0, spare[: 2 * columns, : 2 * rows])
    for column in range(columns):
        real, imaginary = spare[2 * column], spare[2 * column + 1]
        for row in range(rows):
            products[row, column] = complex(
                real[2 * row] + imaginary[2 * row + 1], imaginary[2 * row] - real[2 * row + 1]
            )


@compiled("void(c8[:, ::1], c16[:, ::1], f4, f4[:, ::1], c8[:, ::1])")
def product(tall: Array, small: Array, keep: float, spare: Array, out: Array) -> None:
    """out = tall @ small + keep · out"""
    rows, columns = small.shape
    for row in range(rows):
        for column in range(columns):
            value = small[row, column]
            spare[2 * row, 2 * column] = spare[2 * row + 1, 2 * column + 1] = value.real
            spare[2 * row, 2 * column + 1], spare[2 * row + 1, 2 * column] = value.imag, -value.imag
    multiply(1, tall.view(np.float32), spare[: 2 * rows, : 2 * columns], keep, out.view(np.float32))


@compiled("f8(c16[:, ::1], f8[::1], c16[:, ::1])")
def factor(matrix: Array, diagonal: Array, root: Array) -> float:
    """L for the lower triangle of matrix + diag(diagonal), with its own diagonal inverted. Returns det L⁻¹."""
    determinant = 1.0
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for term in range(column):
                rest -= root[row, term] * root[column, term].conjugate()
            if column < row:
                root[row, column] = rest * root[column, column].real
            else:
                root[row, row] = 1 / np.sqrt(max(rest.real, 0) + diagonal[row])
                determinant *= root[row, row].real
    return determinant


@compiled("void(c16[:, ::1], c16[:, ::1], c16[:, ::1])")
def whiten(root: Array, values: Array, white: Array) -> None:
    """L⁻¹ @ values"""
    for row in range(len(root)):
        for column in range(values.shape[1]):
            white[row, column] = values[row, column]
        for term in range(row):
            for column in range(values.shape[1]):
                white[row, column] -= root[row, term] * white[term, column]
        for column in range(values.shape[1]):
            white[row, column] *= root[row, row]


@compiled("void(c16[:, ::1], c16[:, ::1], c16[:, ::1])")
def solve(whitener: Array, white: Array, solved: Array) -> None:
    """L⁻ᴴ times the first columns."""
    for column in range(solved.shape[1]):
        for row in range(len(solved)):
            total = 0j
            for term in range(row, len(solved)):
                total += whitener[row, term] * white[term, column]
            solved[row, column] = total


@compiled("void(c16[:, ::1], c16[:, ::1])")
def invert_adjoint(root: Array, upper: Array) -> None:
    """The upper triangle L⁻ᴴ."""
    for row in range(len(root)):
        for column in range(len(root)):
            rest = 1 + 0j if row == column else 0j
            for term in range(row, column):
                rest -= root[column, term].conjugate() * upper[row, term]
            upper[row, column] = rest * root[column, column].real


@compiled("f8(c16[:, ::1], f8[::1])")
def energy(values: Array, weights: Array) -> float:
    """The weighted sum of the first columns' energies."""
    total = 0.0
    for column in range(len(weights)):
        for row in range(len(values)):
            total += weights[column] * (values[row, column].real ** 2 + values[row, column].imag ** 2)
    return total
