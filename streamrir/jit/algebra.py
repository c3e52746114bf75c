"""Linear algebra for compiled code. Results go into an argument, so nothing is allocated."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from streamrir.jit.allocation import LINE_BYTES
from streamrir.jit.compiled import compiled, subroutine
from streamrir.jit.layouts import AnyPrecision, Double, Matrix, Strided, Vector


def _typed_contiguous(_: Any, row: Any) -> Any:
    """The same row, with the promise that it has no gaps, which lets loops over it use vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return row.copy(layout="C")(row), generate


contiguous: Any = intrinsic(_typed_contiguous)


def _typed_prefetch(_: Any, array: Any) -> Any:
    """Have a contiguous array fetched into the cache, while the work on something else goes on."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        given, number = context.make_array(array)(context, builder, arguments[0]), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start, size = builder.bitcast(given.data, cgutils.voidptr_t), builder.mul(given.nitems, given.itemsize)
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(LINE_BYTES)) as (offset, _):
            builder.call(fetch, [builder.gep(start, [offset]), number(0), number(2), number(1)])  # data, to be read, L2

    return types.void(array), generate


prefetch: Any = intrinsic(_typed_prefetch)


@subroutine
def dot(first: AnyPrecision[Vector], second: AnyPrecision[Vector]) -> float:
    """In double precision, which no float32 signal can overflow."""
    total = 0.0
    for at in range(len(first)):
        total += np.float64(first[at]) * second[at]
    return total


@subroutine
def copy(source: Vector, target: Vector) -> None:
    """As much as `target` holds. Slice assignment is several times slower."""
    for at in range(len(target)):
        target[at] = source[at]


@subroutine
def gather(source: Strided[Matrix], target: Strided[AnyPrecision[Matrix]]) -> None:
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


@compiled
def polyphase(signals: Double[Matrix], phases: Double[Matrix], start: int, down: int, out: Double[Matrix]) -> None:
    """Output k of each row is the phase n % up on the samples from n // up, where n = start + k · down."""
    for row in range(len(signals)):
        for at in range(out.shape[1]):
            first, phase = divmod(start + at * down, len(phases))
            out[row, at] = dot(phases[phase], signals[row, first:])


@compiled
def interpolate(signals: Matrix, kernels: Matrix, places: Double[Vector], output: Matrix) -> None:
    """Filter each row from each place on. The kernels are for evenly spaced fractions of a sample, from 0 to 1."""
    for at, place in enumerate(places):
        first = int(place)
        fine = (place - first) * (len(kernels) - 1)
        phase = int(fine)
        for row in range(len(signals)):
            near = signals[row, first : first + kernels.shape[1]]
            below, above = dot(near, kernels[phase]), dot(near, kernels[phase + 1])
            output[row, at] = below + (fine - phase) * (above - below)
