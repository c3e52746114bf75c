"""A log of positions or angles as a smooth curve, as a field needs each place to a fraction of a millimetre.

`MicPath` keeps only a log's corners. Here its jitter is taken out by a penalised spline (Eilers and Marx 1996), as
stiff as predicts every other row best. Rows that are far apart are waypoints, and the path between them is straight.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from streamrir.dsp.signals import TINY, Array
from streamrir.motion.rows import Rows

WAYPOINTS_APART_S = 0.25  # a spline through rows so far apart would only guess
FEWEST_ROWS = 16  # likewise
CLOSEST_KNOTS_S = 0.01  # no rig or hand changes its course faster
DEGREE = 3  # of the spline, and of the differences that are penalised: so jerk costs, and steady acceleration does not
STIFFNESSES = np.logspace(-3, 9, 13)
END_S = 0.1  # a log rests at an end if for so long ...
RESTING_FRACTION = 0.1  # ... it moves at less than this of its top speed
USUAL_RADIUS_M = 0.1
SPEED_STEP_S, SPEED_QUANTILE = 0.02, 0.98  # the top speed passes over moments in which a tracker jumps


class Log(NamedTuple):
    """Its times are the mic's."""

    rows: Rows  # that it goes through
    curve: Callable[[Array], Array]  # (n, 3) metres or (n, 1) degrees, at times of the log's own
    span_s: tuple[float, float]  # of those times
    is_turntable: bool
    known_s: tuple[float, float]  # likewise: the span, and beyond either end at which the microphone rests
    gaps_s: Array  # likewise, (gaps, 2): in which the tracker gave no rows
    start_after_s: float = 0.0
    scale: float = 1.0  # of the positions; on a turntable, the radius in metres
    clock_ratio: float = 1.0  # of the log's seconds to the mic's
    losses: tuple[tuple[float, float], ...] = ()  # when the recorder lost audio and the tracker went on, and how much

    @classmethod
    def through(cls, times_s: Array, values: Array) -> Self:
        """From (rows, 3) positions, or (rows, 1) angles that do not wrap."""
        return cls.of(Rows(times_s, values, 1 + np.arange(len(times_s))))

    @classmethod
    def of(cls, rows: Rows) -> Self:
        from scipy.interpolate import make_interp_spline  # here, as it would slow every command's start by a tenth

        times_s, values, *_ = rows
        is_sparse = are_waypoints(times_s)
        curve = make_interp_spline(times_s, values, 1) if is_sparse else _smoothed(times_s, values)
        first_s, last_s = float(times_s[0]), float(times_s[-1])
        places = curve(np.linspace(first_s, last_s, 2 + int((last_s - first_s) / END_S)))
        steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
        moves = (steps[[0, -1]] > RESTING_FRACTION * steps.max()) & (not is_sparse)
        known_s = first_s if moves[0] else -np.inf, last_s if moves[1] else np.inf
        gaps_s = np.zeros((0, 2)) if is_sparse else rows.gaps_s
        return cls(rows, curve, (first_s, last_s), values.shape[1] == 1, known_s, gaps_s)

    def without(self, is_wrong: Array) -> Self:
        """Those rows, which leave gaps however few they are."""
        other = self.of(self.rows.only(~is_wrong))
        kept = np.flatnonzero(~is_wrong)
        befores = np.flatnonzero(np.diff(kept) > 1)
        gaps_s = np.r_[other.gaps_s, other.rows.times_s[np.c_[befores, befores + 1]]]
        return self._replace(rows=other.rows, curve=other.curve, span_s=other.span_s, gaps_s=np.unique(gaps_s, axis=0))

    def own_s(self, times_s: Array) -> Array:
        lost_s = sum(seconds * (times_s >= at_s) for at_s, seconds in self.losses)
        return (times_s + lost_s - self.start_after_s) * self.clock_ratio

    def mic_s(self, own_s: Array) -> Array:
        """The reverse. Times that the recorder lost all fall on one."""
        times_s = own_s / self.clock_ratio + self.start_after_s
        for at_s, seconds in self.losses:
            times_s = np.where(times_s < at_s, times_s, np.maximum(times_s - seconds, at_s))
        return times_s

    def later(self, by_s: float) -> Self:
        return self._replace(start_after_s=self.start_after_s + by_s)

    def faster(self, fraction: float, around_s: float) -> Self:
        """With a clock that gains so much more, and shows the same as before at that time."""
        start_after_s = around_s - (around_s - self.start_after_s) / (1 + fraction)
        return self._replace(start_after_s=start_after_s, clock_ratio=self.clock_ratio * (1 + fraction))

    @property
    def as_logged(self) -> Self:
        """With no rest taken for granted beyond its ends, as a tracker may be stopped before the microphone is."""
        return self._replace(known_s=self.span_s)

    def covers(self, times_s: Array) -> Array:
        """Whether the place is known. A log that begins or ends in motion says nothing of the time beyond."""
        own_s = self.own_s(times_s)
        is_in_gap = np.searchsorted(self.gaps_s.ravel(), own_s) % 2 == 1
        return np.asarray((self.known_s[0] <= own_s) & (own_s <= self.known_s[1]) & ~is_in_gap)

    def values_at(self, times_s: Array) -> Array:
        return np.asarray(self.curve(np.clip(self.own_s(times_s), *self.span_s)))

    def at(self, times_s: Array) -> Array:
        """(n, 3) in metres."""
        values = self.values_at(times_s)
        return self.scale * (on_circle(values[:, 0]) if self.is_turntable else values)

    def times_s(self, step_s: float) -> Array:
        """From its first row to its last."""
        return self.start_after_s + np.r_[np.arange(*self.span_s, step_s), self.span_s[1]] / self.clock_ratio

    @property
    def top_speed_m_s(self) -> float:
        steps_m = np.linalg.norm(np.diff(self.at(self.times_s(SPEED_STEP_S)), axis=0), axis=1)
        return float(np.quantile(steps_m, SPEED_QUANTILE, weights=steps_m + TINY, method="inverted_cdf")) / SPEED_STEP_S

    @property
    def usual_speed_m_s(self) -> float:
        """The top speed, with a turntable's radius taken to be a head's or so."""
        return self._replace(scale=USUAL_RADIUS_M).top_speed_m_s if self.is_turntable else self.top_speed_m_s


def are_waypoints(times_s: Array) -> bool:
    return len(times_s) < FEWEST_ROWS or bool(np.median(np.diff(times_s)) >= WAYPOINTS_APART_S)


def unwrapped(degrees: Array) -> Array:
    """Without its wraps at 360. A few waypoints are taken as they stand, as a step from 0 to 360 is then one turn."""
    return degrees if len(degrees) < FEWEST_ROWS else np.unwrap(degrees, period=360)


def on_circle(degrees: Array) -> Array:
    """(n, 3), with a radius of 1."""
    radians = np.radians(degrees)
    return np.stack([np.cos(radians), np.sin(radians), np.zeros(len(radians))], axis=1)


def _smoothed(times_s: Array, values: Array) -> Callable[[Array], Array]:
    from scipy.interpolate import BSpline

    step_s = max(float(np.median(np.diff(times_s))), CLOSEST_KNOTS_S, np.ptp(times_s) / len(times_s) / 4)
    knots = times_s[0] + step_s * np.arange(-DEGREE, int(np.ptp(times_s) / step_s) + DEGREE + 2)
    design = BSpline.design_matrix(times_s, knots, DEGREE)
    mean = values.mean(axis=0)
    differences = sparse.eye_array(design.shape[1], format="csr")
    for _ in range(DEGREE):
        differences = differences[1:] - differences[:-1]
    penalty = _banded(differences)

    def fits(rows: slice, stiffnesses: Array) -> Array:
        gram = _banded(design[rows])
        products = design[rows].T @ (values[rows] - mean)
        return np.array([solveh_banded(gram + each * penalty, products, lower=True) for each in stiffnesses])

    # Each axis has its own, so that the jitter across a straight rail is taken out wholly.
    misses = [design[1::2] @ each + mean - values[1::2] for each in fits(slice(None, None, 2), STIFFNESSES)]
    chosen = fits(slice(None), STIFFNESSES[np.square(misses).sum(axis=1).argmin(axis=0)])
    return BSpline(knots, chosen.diagonal(axis1=0, axis2=2) + mean, DEGREE)


def _banded(rows: sparse.csr_array) -> Array:
    """The diagonals of their Gram matrix."""
    gram = rows.T @ rows
    return np.array([np.pad(gram.diagonal(each), (0, each)) for each in range(DEGREE + 1)])
