"""Linear algebra for compiled code. Results go into an argument.

This is how the plain way runs it, with its shapes checked. The `tuned` way has its own `multiply`, `correlate`,
`contiguous`, `prefetch`, `empty` and `zeros`, which check nothing.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from streamrir.jit.compiler import also_compiled, compiled, subroutine
from streamrir.jit.layouts import AnyPrecision, Array, Double, Matrix, Scalar, Strided, Vector

LINE_BYTES = 64  # in a cache line; a vector that lies across two takes twice as long to load
LINE_FLOATS = LINE_BYTES // 4

# Each takes a shape and a type.
empty: Any = np.empty
zeros: Any = np.zeros


@subroutine(allocates=True)
def padded_zeros(rows: int, columns: int) -> Array:
    """With at least this many columns, so that each row can begin a cache line."""
    return zeros((rows, -(-columns // LINE_FLOATS) * LINE_FLOATS), np.float32)


@also_compiled
def contiguous(row: Array) -> Array:
    """The same row, with the promise that it has no gaps, which lets loops over it use vectors."""
    if len(row) > 1 and row.strides[0] != row.itemsize:
        raise ValueError("A row that must be contiguous has gaps.")
    return np.ascontiguousarray(row)


@also_compiled
def prefetch(array: Array) -> None:
    """A hint that this contiguous array is about to be read."""


@subroutine
def multiply(
    scale: AnyPrecision[Scalar],
    first: Strided[AnyPrecision[Matrix]],
    second: Strided[AnyPrecision[Matrix]],
    keep: AnyPrecision[Scalar],
    out: Strided[AnyPrecision[Matrix]],
) -> None:
    """out = scale · first @ second + keep · out, with as much of each factor as `out` and `first`'s columns need.

    `first` may be any view, and the others need contiguous rows. With a `keep` of 0, `out` may hold anything.
    """
    rows, columns = out.shape
    terms = first.shape[1]
    if len(first) < rows or len(second) < terms or second.shape[1] < columns:
        raise ValueError("A factor is too small for its product.")
    if rows and terms and columns > 1 and not second.strides[1] == out.strides[1] == out.itemsize:
        raise ValueError("A row that must be contiguous has gaps.")
    product = np.ascontiguousarray(first[:rows]) @ np.ascontiguousarray(second[:terms, :columns])
    for row in range(rows):
        for column in range(columns):
            out[row, column] = scale * product[row, column] + (keep * out[row, column] if keep else 0)


@subroutine
def correlate(signal: Vector, step: int, weights: Strided[Matrix], keep: Scalar, out: Strided[Matrix]) -> None:
    """out(n) = Σₖ weights(k) signal(n + k · step) + keep · out(n), for each row of `weights`."""
    if out.size and (weights.shape[1] - 1) * step + out.shape[1] > len(signal):
        raise ValueError("A signal is too short for its correlation.")
    shifted = as_strided(signal, (weights.shape[1], out.shape[1]), (step * signal.itemsize, signal.itemsize))
    multiply(1, weights, shifted, keep, out)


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
