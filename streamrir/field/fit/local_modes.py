"""The modes along a short piece of the path, which are a few combinations of them all: φ ≈ weights @ basis.

The basis comes from Gram–Schmidt on the rows, the largest first: a pivoted QR (Golub and Van Loan 2013).
"""

from typing import NamedTuple, Self

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, dot
from streamrir.jit.layouts import Integer, Matrices, Matrix, Vector

PIECE_ROWS = 48  # whose taps stay in the cache
LEFT_OUT = 1e-7  # of the field's power, at the worst row


class LocalModes(NamedTuple):
    """Of each piece. What lies beyond its rank is zero."""

    ranks: Integer[Vector]
    weights: Matrices  # (pieces, rows, rank)
    bases: Matrices  # (pieces, rank, modes)

    @classmethod
    def of(cls, modes: Array) -> Self:
        """From (rows, modes)."""
        left = np.pad(modes, ((0, -len(modes) % PIECE_ROWS), (0, 0))).astype(np.float32, order="C")
        left = left.reshape(-1, PIECE_ROWS, modes.shape[1])
        weights = np.zeros((len(left), PIECE_ROWS, PIECE_ROWS), np.float32)
        bases = np.zeros_like(left)
        ranks = np.array([_factorise(*each) for each in zip(left, weights, bases, strict=True)], np.int64)
        return cls(ranks, weights[..., : ranks.max()].copy(), bases[:, : ranks.max()].copy())


@compiled
def _factorise(left: Matrix, weights: Matrix, basis: Matrix) -> int:
    """Returns the rank, which is at least 1."""
    for rank in range(len(left)):
        pivot, largest = 0, 0.0
        for row in range(len(left)):
            energy = dot(left[row], left[row])
            if energy > largest:
                pivot, largest = row, energy
        if largest < LEFT_OUT:
            return max(rank, 1)
        for mode in range(left.shape[1]):
            basis[rank, mode] = left[pivot, mode] / np.sqrt(largest)
        for row in range(len(left)):
            weight = np.float32(dot(left[row], basis[rank]))
            weights[row, rank] = weight
            for mode in range(left.shape[1]):
                left[row, mode] -= weight * basis[rank, mode]
    return len(left)
