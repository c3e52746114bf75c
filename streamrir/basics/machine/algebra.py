"""Linear algebra for compiled code. Results go into an argument, so nothing is allocated."""

from typing import Any

import numpy as np
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
from streamrir.basics.signals import Array


def _typed_contiguous(_: Any, row: Any) -> Any:
    """The same row, with the promise that it has no gaps, which lets loops over it use vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return row.copy(layout="C")(row), generate


contiguous: Any = intrinsic(_typed_contiguous)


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


@compiled("void(f4[:, :], f4[:, :])", "void(f4[:, :], f8[:, :])")
def gather(source: Array, target: Array) -> None:
    """Copy any view into one with contiguous rows."""
    for row in range(len(target)):
        into = contiguous(target[row])
        if source.strides[1] == source.itemsize:
            given = contiguous(source[row])
            for at in range(len(into)):
                into[at] = given[at]
        else:
            for at in range(len(into)):
                into[at] = source[row, at]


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
            matrix[later, step] = 0
        multiply(-1, matrix[step : step + 1, step + 1 :].T, matrix[step : step + 1], 1, matrix[step + 1 :])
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
