"""Small things that are written for LLVM in place. numba would compile a function for each mix of their types."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from streamrir.jit import algebra
from streamrir.jit.algebra import LINE_BYTES


def _allocator(is_zeroed: bool) -> Any:
    """Its arrays begin a cache line."""

    def typed(_: Any, shape: Any, dtype: Any) -> Any:
        is_tuple = isinstance(shape, types.BaseTuple)
        length_types = shape if is_tuple else [shape]
        kind = types.Array(dtype.dtype, len(length_types), "C")

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            given = cgutils.unpack_tuple(builder, arguments[0]) if is_tuple else arguments[:1]
            lengths = [context.cast(builder, *each, types.intp) for each in zip(given, length_types, strict=True)]
            element = context.get_data_type(kind.dtype)
            steps = [cgutils.intp_t(context.get_abi_sizeof(element))]  # in bytes: of the whole, and then of each axis
            for length in reversed(lengths):
                steps.insert(0, builder.mul(steps[0], length))
            memory = context.nrt.meminfo_alloc_aligned(builder, steps[0], LINE_BYTES)
            data = context.nrt.meminfo_data(builder, memory)
            if is_zeroed:
                cgutils.memset(builder, data, steps[0], 0)
            array = context.make_array(kind)(context, builder)
            populate_array(array, builder.bitcast(data, element.as_pointer()), lengths, steps[1:], steps[-1], memory)
            return array._getvalue()

        return kind(shape, dtype), generate

    return intrinsic(typed)


def _contiguous(_: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return row.copy(layout="C")(row), generate


def _prefetch(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        given = context.make_array(array)(context, builder, arguments[0])
        number = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start = builder.bitcast(given.data, cgutils.voidptr_t)
        size = builder.mul(given.nitems, given.itemsize)
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(LINE_BYTES)) as (offset, _):
            builder.call(fetch, [builder.gep(start, [offset]), number(0), number(2), number(1)])  # data, to be read, L2

    return types.void(array), generate


# By the functions that they stand in for.
INTRINSICS: dict[Any, Any] = {
    algebra.empty: _allocator(is_zeroed=False),
    algebra.zeros: _allocator(is_zeroed=True),
    algebra.contiguous: intrinsic(_contiguous),
    algebra.prefetch: intrinsic(_prefetch),
}
