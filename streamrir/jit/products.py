"""The matrix product of compiled code, which does nearly all of the arithmetic.

Its matrices are small, and are often views whose rows overlap, as those of a convolution do. BLAS takes no such view,
and at these sizes it is up to a third slower.
"""

from streamrir.jit.compiled import compiled_apart, subroutine
from streamrir.jit.layouts import AnyPrecision, Matrix, Scalar, Strided, Vector
from streamrir.jit.panels import VECTOR_BYTES, panel


def _product(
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
    """Panel by panel, each as wide as can be. It is called as a C function, so its arguments cannot be grouped."""
    while columns > 0:
        product = scale, keep, rows, terms, columns, first, first_step, term_step, second, second_step, out, out_step
        vectors = 4 if columns >= 4 * lanes else 2
        if vectors == 4:
            panel(4, False, product)
        elif columns >= 2 * lanes:
            panel(2, False, product)
        elif columns > lanes:
            panel(2, True, product)
        else:
            panel(1, True, product)
        columns, second, out = columns - vectors * lanes, second + vectors * VECTOR_BYTES, out + vectors * VECTOR_BYTES


_SINGLE, _DOUBLE = compiled_apart(_product)


@subroutine
def multiply(
    scale: AnyPrecision[Scalar],
    first: Strided[AnyPrecision[Matrix]],
    second: Strided[AnyPrecision[Matrix]],
    keep: AnyPrecision[Scalar],
    out: Strided[AnyPrecision[Matrix]],
) -> None:
    """out = scale · first @ second + keep · out. `first` may be any view, and the others need contiguous rows."""
    left = len(out), first.shape[1], out.shape[1], first.ctypes.data, first.strides[0], first.strides[1]
    right = second.ctypes.data, second.strides[0], out.ctypes.data, out.strides[0], VECTOR_BYTES // out.itemsize
    if out.itemsize == 4:
        _SINGLE(*((scale, keep) + left + right))  # noqa: RUF005
    else:
        _DOUBLE(*((scale, keep) + left + right))  # noqa: RUF005


@subroutine
def correlate(signal: Vector, step: int, weights: Strided[Matrix], keep: Scalar, out: Strided[Matrix]) -> None:
    """out(n) = Σₖ weights(k) signal(n + k · step) + keep · out(n), for each row of `weights`."""
    left = len(out), weights.shape[1], out.shape[1], weights.ctypes.data, weights.strides[0], weights.strides[1]
    right = signal.ctypes.data, 4 * step, out.ctypes.data, out.strides[0], VECTOR_BYTES // 4
    _SINGLE(*((1, keep) + left + right))  # noqa: RUF005
