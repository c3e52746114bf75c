"""Brings a path from the sound onto a log, and says what is grossly wrong with the log."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import orthogonal_procrustes

from streamrir.dsp.signals import TINY, Array
from streamrir.geometry.sketch import Sketch
from streamrir.motion.log import Log, are_waypoints
from streamrir.motion.path import MicPath
from streamrir.report import findings
from streamrir.report.findings import Finding

ROBUST_ROUNDS, OUTLIER_MEDIANS = 4, 3.0  # a place that misses by so many times the median counts half
FEWEST_WAYPOINTS = 6
OFFSET_STEP_S, FURTHEST_OFFSET_S = 0.04, 60.0
LEAST_COVERED = 0.5  # of the sketch, by a log at an offset that is tried
ALIKE = 0.45  # of the sketch's extent, that may be left by a log of the same shape
PLAINLY = 2.0  # times as much, that the given offset must leave for another to be named
UNIT_RATIO = 2.0  # between the sketch's error and the least ratio of two units. One plane wave alone gives √3


class Registration(NamedTuple):
    """The map `places @ matrix + shift_m`."""

    matrix: Array
    shift_m: Array

    @classmethod
    def of(cls, places_m: Array, onto_m: Array, dimensions: int = 3) -> Self:
        """A similarity that few wrong rows can disturb (Umeyama 1991). It may mirror.

        On a line or a plane the sound gives lengths poorly, so those axes may stretch as they like.
        """
        weights = np.ones(len(places_m))
        for _ in range(ROBUST_ROUNDS):
            middles_m = [np.average(each, axis=0, weights=weights) for each in (places_m, onto_m)]
            source, target = (
                (each - middle) * np.sqrt(weights[:, None])
                for each, middle in zip((places_m, onto_m), middles_m, strict=True)
            )
            matrix, size = orthogonal_procrustes(source, target)
            if dimensions == 3:
                matrix *= size / (np.vdot(source, source) + TINY)
            else:
                matrix[:dimensions] = np.linalg.lstsq(source[:, :dimensions], target)[0]
            found = cls(matrix, middles_m[1] - middles_m[0] @ matrix)
            squares = np.square(found.applied(places_m) - onto_m).sum(axis=1)
            weights = 1 / (1 + squares / (OUTLIER_MEDIANS**2 * np.median(squares) + TINY))
        return found

    @property
    def scale(self) -> float:
        """Of the first axis."""
        return float(np.linalg.norm(self.matrix[0]))

    def applied(self, places_m: Array) -> Array:
        return np.asarray(places_m @ self.matrix + self.shift_m)

    def undone(self, places_m: Array) -> Array:
        return np.asarray((places_m - self.shift_m) @ np.linalg.pinv(self.matrix))


def onto_log(times_s: Array, places_m: Array, log: Log, dimensions: int) -> Registration:
    """Waypoints count only where they are, as the straight legs between them cut the corners."""
    rows_s = log.mic_s(log.rows.times_s)
    rows_s = rows_s[(times_s[0] <= rows_s) & (rows_s <= times_s[-1])]
    if are_waypoints(log.rows.times_s) and len(rows_s) >= FEWEST_WAYPOINTS:
        times_s, places_m = rows_s, MicPath(times_s, places_m).at(rows_s)
    return Registration.of(places_m, log.at(times_s), dimensions)


def with_best_offset(sketch: Sketch, log: Log) -> Log:
    """To within the sketch's blur."""
    first_s, last_s = log.span_s
    tried_s = np.arange(-min(last_s - first_s, FURTHEST_OFFSET_S), FURTHEST_OFFSET_S, OFFSET_STEP_S) - first_s
    return min((log._replace(start_after_s=each) for each in tried_s.tolist()), key=lambda each: _misfit(sketch, each))


def lateness_s(times_s: Array, places_m: Array, log: Log) -> float:
    """By how much the log's clock should start later, for a path that is on it but for that."""
    velocities = (log.at(times_s + OFFSET_STEP_S / 2) - log.at(times_s - OFFSET_STEP_S / 2)) / OFFSET_STEP_S
    basis = np.pad(places_m, ((0, 0), (0, 1)), constant_values=1)
    both = np.hstack([velocities, log.at(times_s)])
    velocities, misses_m = np.hsplit(both - basis @ np.linalg.lstsq(basis, both, 1e-3)[0], 2)
    return float(np.vdot(velocities, misses_m) / (np.vdot(velocities, velocities) + TINY))


def gross_faults(sketch: Sketch, log: Log) -> list[Finding]:
    """A wrong unit, or a wrong offset. A log of another shape may only mean that the sketch is poor."""
    better = with_best_offset(sketch, log)
    if _misfit(sketch, better) > ALIKE:
        return []
    is_late = PLAINLY * _misfit(sketch, better) < _misfit(sketch, log)
    log = better if is_late else log
    is_covered = log.covers(sketch.times_s)
    factor = Registration.of(log.at(sketch.times_s[is_covered]), sketch.places_m[is_covered]).scale
    if factor > UNIT_RATIO:
        return [findings.LogTooSmall(factor)]
    if factor < 1 / UNIT_RATIO and sketch.is_diffuse:
        return [findings.LogTooLarge()]
    return [findings.LogOffsetWrong(better.start_after_s)] if is_late else []


def _misfit(sketch: Sketch, log: Log) -> float:
    """The fraction of the sketch's RMS extent that the best similarity leaves, where the log covers it."""
    is_covered = log.covers(sketch.times_s)
    if is_covered.mean() < LEAST_COVERED:
        return 1.0
    pair = [each - each.mean(axis=0) for each in (sketch.places_m[is_covered], log.at(sketch.times_s[is_covered]))]
    likeness = np.linalg.norm(pair[0].T @ pair[1], "nuc") / (np.linalg.norm(pair[0]) * np.linalg.norm(pair[1]) + TINY)
    return float(np.sqrt(abs(1 - likeness**2)))
