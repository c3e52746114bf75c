"""The transition from two RIRs alone, by dynamic time warping (the paper's section 4.3)."""

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled
from streamrir.jit.layouts import Double, Integer, Matrix, Vector
from streamrir.motion.transition import REFLECTION_WIDTH, Reflection, Transition

# The path also runs diagonally through silence and sinc ripple. A run counts as a reflection when its
# peak is above this fraction of the strongest run's (−30 dB) and it is at least this many taps long.
WEAKEST_PEAK = 0.03
SHORTEST_RUN = 3


def accumulated_cost(start: Array, end: Array) -> Array:
    """D, with D[n + 1, n' + 1] the least cost of aligning end[:n + 1] with start[:n' + 1].

    D[n + 1, n' + 1] = |end(n) − start(n')| + min(D[n, n' + 1], D[n + 1, n'], D[n, n'])
    """
    cost = np.full((len(end) + 1, len(start) + 1), np.inf)
    cost[0, 0] = 0
    _accumulate(np.array(start, float), np.array(end, float), cost)
    return cost


@compiled
def _accumulate(start: Double[Vector], end: Double[Vector], cost: Double[Matrix]) -> None:
    for row in range(len(end)):
        above = cost[row]
        least = np.inf
        for column in range(len(start)):
            least = abs(end[row] - start[column]) + min(least, min(above[column], above[column + 1]))
            cost[row + 1, column + 1] = least


def warp_path(cost: Array) -> Array:
    """The cheapest path as rows of (n, n'): the tap in the end RIR, and its partner in the start RIR."""
    path = np.empty((sum(cost.shape), 2), np.int64)
    return path[: _trace_back(np.ascontiguousarray(cost), path)][::-1].copy()


@compiled
def _trace_back(cost: Double[Matrix], path: Integer[Matrix]) -> int:
    row = cost.shape[0] - 1
    column = cost.shape[1] - 1
    length = 0
    while row:
        path[length, 0], path[length, 1], length = row - 1, column - 1, length + 1
        both, up, left = cost[row - 1, column - 1], cost[row - 1, column], cost[row, column - 1]
        row = row - (min(both, up) <= left)
        column = column - (both <= up or left < up)
    return length


def diagonal_runs(path: Array) -> list[Array]:
    """The stretches of the path along which both RIRs advance together."""
    breaks = np.flatnonzero((np.diff(path, axis=0) != 1).any(axis=1)) + 1
    return np.split(path, breaks)


def dtw_transition(start: Array, end: Array, path: Array, steps: float) -> Transition:
    """Read each reflection's shift and interval off the diagonal runs of `path`."""
    found = []
    for run in diagonal_runs(path):
        if len(run) < SHORTEST_RUN:
            continue
        first_end, first_start = run[0].tolist()
        last_end, last_start = run[-1].tolist()
        shift = first_end - first_start
        heights = np.sqrt(np.abs(end[run[:, 0]] * start[run[:, 1]]))
        peak = first_start + int(heights.argmax())
        # A run may stop right beside its peak, so the interval also covers the peak's own width.
        low = min(first_start + shift / steps, first_end, peak + min(shift, 0) - REFLECTION_WIDTH / 2)
        high = max(last_start + shift / steps, last_end, peak + max(shift, 0) + REFLECTION_WIDTH / 2)
        found.append(Reflection(peak, shift, (low, high), float(heights.max())))
    floor = WEAKEST_PEAK * max((each.strength for each in found), default=0.0)
    return Transition(tuple(each for each in found if each.strength > floor), steps)
