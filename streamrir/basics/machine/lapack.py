"""Hermitian systems in complex64, by the LAPACK that scipy ships. Its own wrappers copy, and hold the interpreter lock.

Vectors are rows. A matrix is held as Fortran reads it, so transposed, and only its lower triangle counts.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from streamrir.basics.signals import Array

_ONE = np.ones(1, np.complex64)


def gram(conjugate: Array) -> Array:
    """X Xᴴ, from X* as (size, terms)."""
    (size, terms), products = conjugate.shape, np.zeros((len(conjugate),) * 2, np.complex64)
    _call("blas", "cherk", b"L", b"C", size, terms, 1.0, conjugate, terms, 0.0, products, size)
    return products


def factor(matrix: Array) -> bool:
    """Turn S into L, where S = L Lᴴ. False if S is not positive, and is then lost."""
    status = np.zeros(1, np.int32)
    _call("lapack", "cpotrf", b"L", len(matrix), matrix, len(matrix), status)
    return not status[0]


def solve(root: Array, rows: Array, adjoint: bool = False) -> Array:
    """L⁻¹, or L⁻ᴴ, on each row."""
    solved, size = np.array(rows, np.complex64, order="C"), len(root)
    _call(
        "blas", "ctrsm", b"L", b"L", b"C" if adjoint else b"N", b"N", size, len(solved), _ONE, root, size, solved, size
    )
    return solved


def _call(library: str, name: str, *arguments: Any) -> None:
    _routine(library, name, len(arguments))(*map(_by_reference, arguments))


@cache
def _routine(library: str, name: str, count: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


def _by_reference(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.dtype in (np.complex64, np.int32)
        return value.ctypes.data
    return (
        value
        if isinstance(value, bytes)
        else ctypes.byref((ctypes.c_int if isinstance(value, int) else ctypes.c_float)(value))
    )
