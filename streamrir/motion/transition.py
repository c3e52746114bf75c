"""The paper's transition matrices (its sections 4.1 and 4.2). Times are in samples throughout.

A[n, n'] = gain_r · sinc(n − Δ_r − n')   for the reflection r whose interval holds n, else 0
"""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array
from streamrir.report.errors import InputError

REFLECTION_WIDTH = 20.0  # the paper's 2ε


@dataclass(frozen=True)
class Reflection:
    """One arrival on a straight leg, the direct sound included."""

    start: float  # τ(0), in samples
    shift: float  # τ(L−1) − τ(0)
    interval: tuple[float, float]  # the taps that it occupies on the way
    strength: float  # decides who owns a row that two intervals share


@dataclass(frozen=True)
class Transition:
    """The location-invariant model of one leg: `steps` applications of `matrix` cross it."""

    reflections: tuple[Reflection, ...]  # a `Reflection` for each arrival
    steps: float  # L − 1

    @classmethod
    def from_arrivals(
        cls,
        start: ArrayLike,
        end: ArrayLike,
        steps: float,
        *,
        width: float = REFLECTION_WIDTH,
        amplitudes: ArrayLike | None = None,
    ) -> "Transition":
        """The analytical model, from each reflection's arrival time in samples at both ends.

        Warns when intervals overlap. The stronger reflection then owns the shared rows, or the
        earlier one without `amplitudes`: adding both, as the paper's formula does, makes A unstable.
        """
        first, last = _arrival_times(start, end)
        if not steps > 0:
            raise InputError(f"steps must be above zero, not {steps}.")
        strengths = -first if amplitudes is None else np.abs(amplitudes)
        reflections = []
        for begin, finish, strength in zip(first.tolist(), last.tolist(), strengths.tolist(), strict=True):
            low, high = sorted([begin + (finish - begin) / steps, finish])
            reflections.append(Reflection(begin, finish - begin, (low - width / 2, high + width / 2), strength))
        transition = cls(tuple(reflections), steps)
        if pairs := transition.overlaps():
            names = ", ".join(f"{one} and {other}" for one, other in pairs)
            warnings.warn(f"The intervals of reflections {names} overlap (counted from 0).", stacklevel=2)
        return transition

    def overlaps(self) -> list[tuple[int, int]]:
        """The pairs of reflections that break the paper's condition that no two intervals meet."""
        columns = [np.subtract(each.interval, each.shift / self.steps) for each in self.reflections]
        pairs = itertools.combinations(enumerate(columns), 2)
        return [(one, other) for (one, a), (other, b) in pairs if a[0] <= b[1] and b[0] <= a[1]]

    def owners(self, taps: int) -> Array:
        """For each row, the index of the reflection that owns it, or −1."""
        owners = np.full(taps, -1)
        rows = np.arange(taps)
        for index, reflection in sorted(enumerate(self.reflections), key=lambda pair: pair[1].strength):
            owners[(rows >= reflection.interval[0]) & (rows <= reflection.interval[1])] = index
        return owners

    def row_shifts(self, taps: int) -> tuple[Array, Array]:
        """For each row: its owner's shift over the whole leg, and whether it has an owner."""
        owners = self.owners(taps)
        return np.array([*(each.shift for each in self.reflections), 0.0])[owners], owners >= 0

    def matrix(self, taps: int, *, fill_empty_rows: bool = False, truncate: bool = False) -> Array:
        """A for one step. With `fill_empty_rows`, taps outside every interval are kept, not zeroed.

        `truncate` cuts each row's sinc to its own reflection's taps, which keeps powers of A from growing.
        """
        shifts, owned = self.row_shifts(taps)
        rows = np.arange(taps)
        sources = rows - shifts / self.steps
        matrix = np.sinc(sources[:, None] - rows)
        if truncate:
            owners = self.owners(taps)
            column_owners = owners[np.clip(rows + np.round(rows - sources).astype(int)[:, None], 0, taps - 1)]
            matrix *= column_owners == owners[:, None]
        return matrix if fill_empty_rows else matrix * owned[:, None]


def location_variant_matrix(
    before: ArrayLike,
    after: ArrayLike,
    taps: int,
    *,
    gains: Sequence[float] | None = None,
    width: float = REFLECTION_WIDTH,
    fill_empty_rows: bool = False,
) -> Array:
    """A(l) as (taps, taps), from the arrival times in samples at l − 1 and at l.

    `gains` are the ratios a_r(l) / a_r(l − 1), and `width` is 2ε in samples.

    Example:
        >>> int(paper.location_variant_matrix([30], [31], 64)[31].argmax())
        30
    """
    step = Transition.from_arrivals(before, after, 1, width=width)
    row_gains = np.ones(taps) if gains is None else np.array([*gains, 1.0])[step.owners(taps)]
    return row_gains[:, None] * step.matrix(taps, fill_empty_rows=fill_empty_rows)


def _arrival_times(start: ArrayLike, end: ArrayLike) -> tuple[Array, Array]:
    first, last = np.asarray(start, float), np.asarray(end, float)
    if first.ndim != 1 or first.shape != last.shape or not np.isfinite([first, last]).all():
        raise InputError(f"Give one finite arrival time a reflection at each end, not {first} and {last}.")
    return first, last
