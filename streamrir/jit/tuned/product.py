"""The matrix product, which does nearly all of the arithmetic, written for LLVM in vectors as wide as the processor's.

Its matrices are small, and are often views whose rows overlap, as those of a convolution do. BLAS takes no such view,
and at these sizes it is up to a third slower.

A panel is a few vectors' width of the result. It is done in patches, which stay in registers while the terms go by.
"""

from typing import Any, NamedTuple

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamrir.jit import algebra
from streamrir.jit.compiler import subroutine
from streamrir.jit.layouts import AnyPrecision, Matrix, Scalar, Strided, Vector, signatures


def _has_wide_vectors() -> bool:
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    try:
        return "+avx512f" in (llvmlite.binding.get_host_cpu_features().flatten() if features is None else features)
    except RuntimeError:  # LLVM cannot list them on every system
        return False


VECTOR_BYTES, MOST_SUMS = (64, 16) if _has_wide_vectors() else (32, 8)  # sums take half of the registers
PATCH_ROWS = (8, 4, 3, 2, 1)


class _Product(NamedTuple):
    """Matrices are addresses, and steps are in bytes."""

    scale: Any
    keep: Any
    rows: Any
    terms: Any
    columns: Any
    first: Any
    first_step: Any
    term_step: Any
    second: Any
    second_step: Any
    out: Any
    out_step: Any


class _Panel:
    """At an edge, the last vector is only partly there."""

    def __init__(self, builder: Any, product: _Product, lanes: int, vectors: int, is_edge: bool) -> None:
        self._builder = builder
        self._product = product
        self._vectors = vectors
        self._vector = ir.VectorType(product.scale.type, lanes)
        self._mask = None
        if is_edge:
            places = ir.VectorType(cgutils.int32_t, lanes)(list(range((vectors - 1) * lanes, vectors * lanes)))
            self._mask = builder.icmp_signed("<", places, self._spread(builder.trunc(product.columns, cgutils.int32_t)))

    def write(self) -> None:
        """The tallest patches that fit, and then lower ones for the rows that are left."""
        builder = self._builder
        rows = self._product.rows
        done = self._product.rows.type(0)
        for height in (each for each in PATCH_ROWS if each * self._vectors <= MOST_SUMS):
            stop = builder.sub(rows, builder.urem(builder.sub(rows, done), rows.type(height)))
            with cgutils.for_range_slice(builder, done, stop, rows.type(height)) as (row, _):
                patch = [builder.add(row, row.type(each)) for each in range(height)]
                self._finish(patch, self._add_up(patch))
            done = stop

    def _add_up(self, rows: list[Any]) -> list[list[Any]]:
        builder, product = self._builder, self._product
        sums = [[cgutils.alloca_once_value(builder, self._vector(None)) for _ in range(self._vectors)] for _ in rows]
        starts = [self._opaque(self._moved(product.first, row, product.first_step)) for row in rows]
        with cgutils.for_range(builder, product.terms) as term:
            source = self._moved(product.second, term.index, product.second_step)
            vectors = [self._load(source, at) for at in range(self._vectors)]
            for start, own in zip(starts, sums, strict=True):
                address = self._moved(start, term.index, product.term_step)
                factor = self._spread(builder.load(builder.bitcast(address, product.scale.type.as_pointer())))
                for vector, total in zip(vectors, own, strict=True):
                    builder.store(self._fused(factor, vector, builder.load(total)), total)
        return sums

    def _finish(self, rows: list[Any], sums: list[list[Any]]) -> None:
        builder, product = self._builder, self._product
        with builder.if_else(builder.fcmp_ordered("==", product.keep, product.keep.type(0))) as branches:
            for is_kept, branch in enumerate(branches):  # what is not kept is not read, and so may be NaN
                with branch:
                    results = []
                    for row, own in zip(rows, sums, strict=True):
                        target = self._moved(product.out, row, product.out_step)
                        for at, total in enumerate(own):
                            value = builder.fmul(self._spread(product.scale), builder.load(total))
                            if is_kept:
                                value = self._fused(self._spread(product.keep), self._load(target, at), value)
                            results.append((value, target, at))
                    for result in results:  # last, as a load waits long for a store that its masked lanes overlap
                        self._store(*result)

    def _fused(self, first: Any, second: Any, total: Any) -> Any:
        return self._builder.fadd(self._builder.fmul(first, second, flags=["contract"]), total, flags=["contract"])

    def _spread(self, number: Any) -> Any:
        blank, zeros = (ir.VectorType(kind, self._vector.count)(None) for kind in (number.type, cgutils.int32_t))
        in_first_lane = self._builder.insert_element(blank, number, cgutils.int32_t(0))
        return self._builder.shuffle_vector(in_first_lane, blank, zeros)

    def _opaque(self, address: Any) -> Any:
        """Or LLVM would reach each row from the one before, in a chain of additions that halves the speed."""
        return self._builder.asm(ir.FunctionType(address.type, [address.type]), "", "=r,0", [address], False)

    def _moved(self, address: Any, steps: Any, step: Any) -> Any:
        builder = self._builder
        start = builder.inttoptr(address, cgutils.voidptr_t) if isinstance(address.type, ir.IntType) else address
        return builder.gep(start, [builder.mul(steps, step)])

    def _vector_address(self, row: Any, at: int) -> Any:
        address = self._builder.gep(row, [cgutils.intp_t(at * VECTOR_BYTES)])
        return self._builder.bitcast(address, self._vector.as_pointer())

    def _load(self, row: Any, at: int) -> Any:
        address = self._vector_address(row, at)
        if self._mask is None or at < self._vectors - 1:
            return self._builder.load(address, align=1)
        return self._masked("load", self._vector, address, cgutils.int32_t(1), self._mask, self._vector(None))

    def _store(self, value: Any, row: Any, at: int) -> None:
        address = self._vector_address(row, at)
        if self._mask is None or at < self._vectors - 1:
            self._builder.store(value, address, align=1)
        else:
            self._masked("store", ir.VoidType(), value, address, cgutils.int32_t(1), self._mask)

    def _masked(self, action: str, result: Any, *arguments: Any) -> Any:
        name = f"llvm.masked.{action}.v{self._vector.count}{self._vector.element.intrinsic_name}.p0"
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return self._builder.call(cgutils.get_or_insert_function(self._builder.module, kind, name), arguments)


def _typed_panel(_: Any, vectors: Any, is_edge: Any, product: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        fields = cgutils.unpack_tuple(builder, arguments[2])
        lanes = 8 * VECTOR_BYTES // product[0].bitwidth
        _Panel(builder, _Product(*fields), lanes, vectors.literal_value, is_edge.literal_value).write()

    return types.void(vectors, is_edge, product), generate


_panel: Any = intrinsic(prefer_literal=True)(_typed_panel)  # takes two literals, and `_Product` as a plain tuple


@subroutine
def by_panels(
    scale: AnyPrecision[Scalar],
    keep: AnyPrecision[Scalar],
    rows: int,
    terms: int,
    columns: int,
    first: int,
    first_step: int,
    term_step: int,
    second: int,
    second_step: int,
    out: int,
    out_step: int,
    lanes: int,
) -> None:
    """Each as wide as can be. It is too long to compile into every caller, so they call it as a C function."""
    while columns > 0:
        product = scale, keep, rows, terms, columns, first, first_step, term_step, second, second_step, out, out_step
        vectors = 4 if columns >= 4 * lanes else 2
        if vectors == 4:
            _panel(4, False, product)
        elif columns >= 2 * lanes:
            _panel(2, False, product)
        elif columns > lanes:
            _panel(2, True, product)
        else:
            _panel(1, True, product)
        columns -= vectors * lanes
        second += vectors * VECTOR_BYTES
        out += vectors * VECTOR_BYTES


# It is called by name, as an address could not be cached.
SYMBOLS = dict(
    zip(("streamrir_product_single", "streamrir_product_double"), signatures(by_panels.annotations), strict=True)
)
_single: Any
_double: Any
_single, _double = (types.ExternalFunction(name, types.void(*each)) for name, each in SYMBOLS.items())


@subroutine
def multiply(
    scale: AnyPrecision[Scalar],
    first: Strided[AnyPrecision[Matrix]],
    second: Strided[AnyPrecision[Matrix]],
    keep: AnyPrecision[Scalar],
    out: Strided[AnyPrecision[Matrix]],
) -> None:
    left = len(out), first.shape[1], out.shape[1], first.ctypes.data, first.strides[0], first.strides[1]
    right = second.ctypes.data, second.strides[0], out.ctypes.data, out.strides[0], VECTOR_BYTES // out.itemsize
    if out.itemsize == 4:
        _single(*((scale, keep) + left + right))  # noqa: RUF005
    else:
        _double(*((scale, keep) + left + right))  # noqa: RUF005


@subroutine
def correlate(signal: Vector, step: int, weights: Strided[Matrix], keep: Scalar, out: Strided[Matrix]) -> None:
    left = len(out), weights.shape[1], out.shape[1], weights.ctypes.data, weights.strides[0], weights.strides[1]
    right = signal.ctypes.data, 4 * step, out.ctypes.data, out.strides[0], VECTOR_BYTES // 4
    _single(*((1, keep) + left + right))  # noqa: RUF005


PRODUCTS = {algebra.multiply: multiply, algebra.correlate: correlate}  # by the functions that they stand in for
