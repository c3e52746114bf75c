"""Linear algebra for compiled code. Results go into an argument, so nothing is allocated."""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array


def _blas(name: str) -> Any:
    """scipy's own routine. It is called by name, as an address could not be cached."""
    llvmlite.binding.add_symbol(f"streamrir_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"streamrir_{name}", types.void(*[types.voidptr] * 13))


_SGEMM, _DGEMM = _blas("sgemm"), _blas("dgemm")


def _on_stack(_: Any, value: Any) -> Any:
    """The address of a copy on the stack; Fortran takes even numbers by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), generate


_at: Any = intrinsic(_on_stack)


@compiled("Tuple((u1, i4))(UniTuple(i8, 2), UniTuple(i8, 2), i8)")
def _layout(shape: tuple[int, int], strides: tuple[int, int], itemsize: int) -> tuple[int, int]:
    """BLAS's letter for a view, N or T, and the distance between its rows or columns."""
    if strides[1] == itemsize:
        return 78, max(strides[0] // itemsize, shape[1], 1)
    return 84, max(strides[1] // itemsize, shape[0], 1)


@compiled("void(f4, f4[:, :], f4[:, :], f4, f4[:, :])", "void(f8, f8[:, :], f8[:, :], f8, f8[:, :])")
def multiply(scale: float, first: Array, second: Array, keep: float, out: Array) -> None:
    """out = scale · first @ second + keep · out. All may be slices of larger matrices, and the first two transposed."""
    first_kind, first_step = _layout(first.shape, first.strides, first.itemsize)
    second_kind, second_step = _layout(second.shape, second.strides, second.itemsize)
    out_step = np.int32(max(out.strides[0] // out.itemsize, out.shape[1], 1))
    sizes = _at(np.int32(out.shape[1])), _at(np.int32(out.shape[0])), _at(np.int32(first.shape[1]))
    # BLAS sees every matrix transposed, so the factors change places.
    factors = _at(scale), second.ctypes, _at(second_step), first.ctypes, _at(first_step)
    arguments = (_at(second_kind), _at(first_kind)) + sizes + factors + (_at(keep), out.ctypes, _at(out_step))  # noqa: RUF005
    if out.itemsize == 4:
        _SGEMM(*arguments)
    else:
        _DGEMM(*arguments)


@compiled("f8(f4[::1], f4[::1])", "f8(f8[::1], f8[::1])")
def dot(first: Array, second: Array) -> float:
    """In double precision, which no float32 signal can overflow."""
    total = 0.0
    for at in range(len(first)):
        total += np.float64(first[at]) * second[at]
    return total


@compiled("void(f4[::1], f4[::1])")
def copy(source: Array, target: Array) -> None:
    """As much as `target` holds. Slice assignment is several times slower."""
    for at in range(len(target)):
        target[at] = source[at]


@compiled("void(f4[::1], f4[::1], f4[::1])")
def correlate(signal: Array, weights: Array, out: Array) -> None:
    """out(n) += Σₖ weights(k) signal(n + k)"""
    whole = len(weights) // 8 * 8
    for first in range(0, whole, 8):  # eight terms at once, to load and store `out` less often
        part, w = signal[first:], weights[first:]
        w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
        for at in range(len(out)):
            early = w0 * part[at] + w1 * part[at + 1] + w2 * part[at + 2] + w3 * part[at + 3]
            out[at] += early + w4 * part[at + 4] + w5 * part[at + 5] + w6 * part[at + 6] + w7 * part[at + 7]
    for first in range(whole, len(weights)):
        part, weight = signal[first:], weights[first]
        for at in range(len(out)):
            out[at] += weight * part[at]


@compiled("b1(f4[:, ::1])", "b1(f8[:, ::1])")
def invert_root(matrix: Array) -> bool:
    """Turn S = L Lᵀ into L⁻¹, by elimination. Only the upper triangle is read. False if S is not positive."""
    size = len(matrix)
    for step in range(size):
        row = matrix[step]
        if not 0 < row[step] < np.inf:
            return False
        scale = np.sqrt(row[step]) / row[step]
        row[step] = 1
        for at in range(size):
            row[at] *= scale
        for later in range(step + 1, size):
            other, share = matrix[later], row[later]
            other[step] = 0
            for at in range(size):
                other[at] -= share * row[at]
        for at in range(step + 1, size):
            row[at] = 0
    return True


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def invert(matrix: Array, root: Array, inverse: Array) -> None:
    """The inverse of a positive matrix, and L⁻¹. If rounding has made it singular, its diagonal is raised."""
    size, loading = len(matrix), 0.0
    while loading < 2:
        for row in range(size):
            for column in range(size):
                root[row, column] = matrix[row, column]
            root[row, row] *= 1 + loading
        if invert_root(root):
            multiply(1, root.T, root, 0, inverse)
            return
        loading = max(100 * loading, 1e-14)
    inverse[:] = np.nan


@compiled("void(f8[:, ::1], f8[:, ::1], i8, f8[:, ::1])")
def polyphase(signals: Array, phases: Array, down: int, out: Array) -> None:
    """Output k of each row is the phase (k · down) % up on the samples from (k · down) // up."""
    for row in range(len(signals)):
        for at in range(out.shape[1]):
            first, phase = divmod(at * down, len(phases))
            out[row, at] = dot(phases[phase], signals[row, first:])
