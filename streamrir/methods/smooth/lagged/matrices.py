"""Compiled steps on small complex matrices, for which a call to BLAS or LAPACK costs more than the work.

Results go into the last argument, so nothing is allocated. `sign` is −1 to conjugate the second matrix.
"""

import numpy as np

from streamrir.basics.compiled import compiled
from streamrir.basics.signals import Array


@compiled("void(c8[:, ::1], c8[:, ::1], f4, c16[:, ::1])")
def inner(first: Array, second: Array, sign: float, products: Array) -> None:
    """first @ second.T"""
    for row in range(len(first)):
        for column in range(len(second)):
            one, other = first[row], second[column]
            real = cross = imaginary = turned = np.float32(0)
            for at in range(len(one)):
                real += one[at].real * other[at].real
                cross += one[at].imag * other[at].imag
                imaginary += one[at].imag * other[at].real
                turned += one[at].real * other[at].imag
            products[row, column] = complex(real - sign * cross, imaginary + sign * turned)


@compiled("void(c16[:, ::1], c8[:, ::1], f4, c8[:, ::1])")
def add_product(weights: Array, rows: Array, sign: float, sums: Array) -> None:
    """sums += weights @ rows"""
    for row in range(len(sums)):
        for term in range(len(rows)):
            if weights[row, term] != 0:
                real, imaginary = np.float32(weights[row, term].real), np.float32(weights[row, term].imag)
                source, target = rows[term], sums[row]
                for at in range(len(target)):
                    left, right = source[at].real, sign * source[at].imag
                    target[at] += complex(real * left - imaginary * right, imaginary * left + real * right)


@compiled("void(f8[:, ::1], f4[:, :, ::1], f4[:, :, ::1])")
def mix_threes(matrix: Array, values: Array, mixed: Array) -> None:
    """A real 3 × 3 matrix along the middle axis of (rows, 3, numbers)."""
    for row in range(len(values)):
        first, second, third = values[row, 0], values[row, 1], values[row, 2]
        for state in range(3):
            one, two, three = np.float32(matrix[state, 0]), np.float32(matrix[state, 1]), np.float32(matrix[state, 2])
            target = mixed[row, state]
            for at in range(len(target)):
                target[at] = one * first[at] + two * second[at] + three * third[at]


@compiled("f8(c16[:, ::1], f8[::1], c16[:, ::1])")
def factor(matrix: Array, diagonal: Array, root: Array) -> float:
    """L for the lower triangle of matrix + diag(diagonal). Returns log det S."""
    determinant = 0.0
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= root[row, inner] * root[column, inner].conjugate()
            if column < row:
                root[row, column] = rest * (1 / root[column, column].real)
            else:
                root[row, row] = np.sqrt(max(rest.real, 0) + diagonal[row])
                determinant += 2 * np.log(root[row, row].real)
    return determinant


@compiled("void(c16[:, ::1], c16[:, ::1])")
def invert(root: Array, inverse: Array) -> None:
    """The inverse of a lower triangle."""
    for column in range(len(root)):
        for row in range(column, len(root)):
            rest = 1 + 0j if row == column else 0j
            for inner in range(column, row):
                rest -= root[row, inner] * inverse[inner, column]
            inverse[row, column] = rest * (1 / root[row, row].real)


@compiled("f8(c16[:, ::1], c16[:, ::1], f8[::1])")
def surprise(root: Array, errors: Array, weights: Array) -> float:
    """The weighted mean over the microphones of eᴴ S⁻¹ e."""
    total, white = 0.0, np.empty(len(root), np.complex128)
    for mic in range(len(weights)):
        for row in range(len(root)):
            rest = errors[mic, row]
            for inner in range(row):
                rest -= root[row, inner] * white[inner]
            white[row] = rest * (1 / root[row, row].real)
            total += weights[mic] * (white[row].real ** 2 + white[row].imag ** 2)
    return total
