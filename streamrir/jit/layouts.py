"""Annotations that say what an argument of compiled code holds. numba's signature is read from them.

An array is real, contiguous and in single precision unless it is marked otherwise:

    Matrix                          float32 (rows, columns)
    Double[Complex[Matrices]]       complex128 (n, rows, columns)
    Strided[AnyPrecision[Matrix]]   any view of float32, and compiled again for float64

`float`, `int` and `bool` are themselves, and a named tuple's fields are annotated in the same way. numba converts
an argument to its type, but not a field: a field that is marked `float` must not be given an int.
"""

import typing
from typing import Annotated, Any, TypeVar

from numba import types
from numpy.typing import NDArray

Array = NDArray[Any]
_Of = TypeVar("_Of")

Scalar = Annotated[Any, 0]  # the number is that of the axes
Vector = Annotated[Array, 1]
Matrix = Annotated[Array, 2]
Matrices = Annotated[Array, 3]
MatrixGrid = Annotated[Array, 4]

Double = Annotated[_Of, "double"]
Complex = Annotated[_Of, "complex"]
Integer = Annotated[_Of, "integer"]
Boolean = Annotated[_Of, "boolean"]
Strided = Annotated[_Of, "strided"]
ReadOnly = Annotated[_Of, "read-only"]  # takes a writable array too
AnyPrecision = Annotated[_Of, "any precision"]


def signatures(annotations: list[Any]) -> list[tuple[Any, ...]]:
    """The arguments' numba types. Choices are taken in step: the first of each, then the second of each."""
    choices = [_choices(each) for each in annotations]
    return [tuple(each[at % len(each)] for each in choices) for at in range(max(map(len, choices)))]


def _choices(annotation: Any, marks: tuple[Any, ...] = ()) -> list[Any]:
    origin = typing.get_origin(annotation)
    parts = typing.get_args(annotation)
    if origin is Annotated:
        return _choices(parts[0], (*parts[1:], *marks))
    if origin is typing.Union:
        return [each for part in parts for each in _choices(part, marks)]
    if hasattr(annotation, "_fields"):
        fields = signatures(list(annotation.__annotations__.values()))
        return [types.BaseTuple.from_types(each, annotation) for each in fields]
    if not marks:
        return [{float: types.float64, int: types.int64, bool: types.boolean}[annotation]]
    axes = marks[0]
    readonly = "read-only" in marks
    layout: Any = "A" if "strided" in marks else "C"
    return [types.Array(each, axes, layout, readonly) if axes else each for each in _elements(marks)]


def _elements(marks: tuple[Any, ...]) -> list[Any]:
    if "integer" in marks or "boolean" in marks:
        return [types.int64 if "integer" in marks else types.boolean]
    single, double = (types.complex64, types.complex128) if "complex" in marks else (types.float32, types.float64)
    return [single, double] if "any precision" in marks else [double if "double" in marks else single]
