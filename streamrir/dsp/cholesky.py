"""The Cholesky factorisation S = L Lᴴ, which every estimator uses. Compiled, and nothing is allocated.

It gives L⁻¹, the matrix that whitens: multiplying by it is quicker than substitution at these sizes. Only the upper
triangle of S is read. `hermitian` builds the factor of a large matrix from it (Golub and Van Loan 2013).
"""

import numpy as np

from streamrir.dsp.signals import TINY
from streamrir.jit import multiply, subroutine
from streamrir.jit.layouts import AnyPrecision, Complex, Double, Matrix

LARGEST_FLOAT32 = 3e38


@subroutine
def invert_factor(matrix: AnyPrecision[Matrix] | Double[Complex[Matrix]], least_pivot: float) -> bool:
    """Turn S into L⁻¹, by Gaussian elimination. Returns False if a pivot is not above zero.

    A pivot that rounding has taken below `least_pivot` is raised to it.
    """
    size = len(matrix)
    for step in range(size):
        row = matrix[step]
        if row[step].real < least_pivot:
            row[step] = least_pivot
        pivot = row[step].real
        if not 0 < pivot < np.inf:
            return False
        scale = np.sqrt(pivot) / pivot
        row[step] = 1
        for at in range(size):
            row[at] *= scale
        for later in range(step + 1, size):
            matrix[later, step] = 0
        if np.iscomplexobj(matrix):
            for later in range(step + 1, size):
                multiplier = row[later].conjugate()
                for at in range(size):
                    matrix[later, at] -= multiplier * row[at]
        else:
            real = matrix.real
            multiply(-1, real[step : step + 1, step + 1 :].T, real[step : step + 1], 1, real[step + 1 :])
        for at in range(step + 1, size):
            row[at] = 0
    return True


@subroutine
def whitening_matrix(covariance: AnyPrecision[Matrix], loading: float, whitener: AnyPrecision[Matrix]) -> float:
    """Fill `whitener` with L⁻¹ for S = covariance + loading · I. Returns the diagonal loading that was used.

    It is raised tenfold until S is positive. If the covariance is not finite, neither is the result.
    """
    while loading < LARGEST_FLOAT32:
        for row in range(len(whitener)):
            for column in range(len(whitener)):
                whitener[row, column] = covariance[row, column]
            whitener[row, row] += loading
        if invert_factor(whitener, 0):
            return loading
        loading = max(10 * loading, TINY)
    whitener[:] = np.nan
    return loading


@subroutine
def invert(matrix: Double[Matrix], scratch: Double[Matrix], inverse: Double[Matrix]) -> None:
    """S⁻¹ = L⁻ᵀ L⁻¹"""
    whitening_matrix(matrix, 0, scratch)
    multiply(1, scratch.T, scratch, 0, inverse)
