"""A log's rows as they were given, and those among them that cannot be true."""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.octaves import true_spans
from streamrir.dsp.signals import Array
from streamrir.report.findings import Finding, RowsLeftOut

# A step is a leap if it is faster than any rig, longer than any jitter, and so many times the log's usual long step.
LEAP_M_S, LEAP_M, LEAP_STEPS, LONG_QUANTILE = 5.0, 0.02, 10.0, 0.9
STRAY_FRACTION = 0.1  # of the rows, that may lie beyond a leap at either end and still be taken for strays
GAP_STEPS, SHORTEST_GAP_S = 4.0, 0.15  # of the usual time between rows; a spline bridges less


class Rows(NamedTuple):
    times_s: Array
    values: Array  # (rows, 3) positions, or (rows, 1) angles that do not wrap
    numbers: Array  # by which the user knows them, counted from 1
    are_lines: bool = False  # of a file

    def only(self, chosen: Array) -> "Rows":
        return Rows(self.times_s[chosen], self.values[chosen], self.numbers[chosen], self.are_lines)

    @property
    def gaps_s(self) -> Array:
        """(gaps, 2): the times of the rows on either side."""
        steps_s = np.diff(self.times_s)
        befores = np.flatnonzero(steps_s > max(GAP_STEPS * np.median(steps_s), SHORTEST_GAP_S))
        return np.asarray(self.times_s[np.c_[befores, befores + 1]])

    def left_out(self, is_wrong: Array, cause: str) -> list[Finding]:
        spans = tuple((int(self.numbers[each[0]]), int(self.numbers[each[-1]])) for each in true_spans(is_wrong))
        return [RowsLeftOut(spans, self.are_lines, cause)] if spans else []


def are_strays(times_s: Array, positions_m: Array) -> Array:
    """Rows that leap away from the path and back, as when a tracker writes zeros for a body that it has lost."""
    steps_m = np.linalg.norm(np.diff(positions_m, axis=0), axis=1)
    least_m = np.maximum(LEAP_M_S * np.diff(times_s), max(LEAP_M, LEAP_STEPS * np.quantile(steps_m, LONG_QUANTILE)))
    edges = np.r_[0, 1 + np.flatnonzero(steps_m > least_m), len(times_s)]
    travelled_m = np.r_[0, np.cumsum(steps_m * (steps_m <= least_m))]
    main = int(np.argmax(travelled_m[edges[1:] - 1] - travelled_m[edges[:-1]]))
    later = _strays_after(positions_m, edges[main + 1 : -1])
    earlier = _strays_after(positions_m[::-1], len(times_s) - edges[main:0:-1])
    return np.asarray(later | earlier[::-1])


def _strays_after(positions_m: Array, landings: Array) -> Array:
    """`landings` are the rows after each leap. One that never comes back may be a tracker that found a new origin."""
    is_stray = np.zeros(len(positions_m), bool)
    while len(landings):
        distances_m = np.linalg.norm(positions_m[landings] - positions_m[landings[0] - 1], axis=1)
        returns = np.flatnonzero(distances_m < distances_m[0] / 2)
        if len(returns):
            is_stray[landings[0] : landings[returns[0]]] = True
        elif len(positions_m) - landings[0] < STRAY_FRACTION * len(positions_m):
            is_stray[landings[0] :] = True
        landings = landings[1 + (returns[0] if len(returns) else 0) :]
    return is_stray
