"""New arrays for compiled code. numpy's own functions would each be compiled anew for every type and number of axes."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from streamrir.dsp.signals import Array
from streamrir.jit.compiled import subroutine

LINE_BYTES = 64  # in a cache line; a vector that lies across two takes twice as long to load
LINE_FLOATS = LINE_BYTES // 4


def _allocation(shape: Any, dtype: Any, is_zeroed: bool) -> Any:
    is_tuple = isinstance(shape, types.BaseTuple)
    kind = types.Array(dtype.dtype, len(shape) if is_tuple else 1, "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        given = (
            zip(cgutils.unpack_tuple(builder, arguments[0]), shape, strict=True)
            if is_tuple
            else [(arguments[0], shape)]
        )
        lengths = [context.cast(builder, length, its_type, types.intp) for length, its_type in given]
        element = context.get_data_type(kind.dtype)
        steps = [cgutils.intp_t(context.get_abi_sizeof(element))]  # in bytes: of the whole, and then of each axis
        for length in reversed(lengths):
            steps.insert(0, builder.mul(steps[0], length))
        memory = context.nrt.meminfo_alloc_aligned(builder, steps[0], LINE_BYTES)
        data, array = context.nrt.meminfo_data(builder, memory), context.make_array(kind)(context, builder)
        if is_zeroed:
            cgutils.memset(builder, data, steps[0], 0)
        populate_array(array, builder.bitcast(data, element.as_pointer()), lengths, steps[1:], steps[-1], memory)
        return array._getvalue()

    return kind(shape, dtype), generate


def _empty(_: Any, shape: Any, dtype: Any) -> Any:
    return _allocation(shape, dtype, is_zeroed=False)


def _zeros(_: Any, shape: Any, dtype: Any) -> Any:
    return _allocation(shape, dtype, is_zeroed=True)


# Each takes a shape and a type, and its array begins a cache line.
empty: Any = intrinsic(_empty)
zeros: Any = intrinsic(_zeros)


@subroutine(allocates=True)
def padded_zeros(rows: int, columns: int) -> Array:
    """With at least this many columns, so that each row begins a cache line."""
    return zeros((rows, -(-columns // LINE_FLOATS) * LINE_FLOATS), np.float32)
