"""What a route tells the adaptive tracker, and whether the audio bears it out.

Between waypoints that is the delay rates of the paper's transition matrix. At a waypoint it is a measured RIR.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.motion.route import Leg, Route, waypoint_rirs
from streamrir.motion.warp import warp
from streamrir.report.findings import Finding, WaypointMismatch, WaypointReachedEarly

REFLECTION_REACH_TAPS = 4.0  # a reflection's rate rules about this far around its peak
# A waypoint does not fit when its RIR differs from the estimate by over half its energy (−3 dB), and
# by this many times more than the estimate's own uncertainty could explain.
MISMATCH_FRACTION = 0.5
MISMATCH_MARGIN = 3.0
OFFSETS = (-1.2, -0.6, 0.0, 0.6, 1.2)  # samples by which its RIR may be moved to fit
# The next waypoint came early when the estimate is far nearer to it than the last one is (−13 dB)
# before this much of the leg has passed.
EARLY_MATCH_FRACTION = 0.05
EARLY_PROGRESS = 0.85
# The starting RIR does not fit when, over the first blocks, taking its sound away makes the mic louder.
START_BLOCKS = 2
START_MISMATCH_RATIO = 1.1


class RoutePrior:
    def __init__(self, route: Route, channels: Channels, taps: int, check_start: bool = True) -> None:
        self._route = route
        self._channels = channels
        self._taps = taps
        self._marks = route.times_s * route.samplerate
        self._reflections = [[_as_columns(leg) for leg in legs] for legs in route.legs]
        self._early_rirs = [self.rirs(waypoint, taps) for waypoint in range(len(route.rirs))]
        self._passed: int | None = None  # how many waypoints lie behind
        self._longest_shifts = [max(np.abs(leg[1]).max(initial=0) for leg in legs) for legs in self._reflections]
        self._progress = 0.0
        self._drawn_for = (0, 0)
        self._rates = np.zeros((*channels, taps), np.float32)
        self._start_blocks_left = START_BLOCKS * check_start
        self._start_energies = np.zeros(2)
        self.findings: list[Finding] = []  # the first sign that the route does not fit
        self.mismatched: set[int] = set()  # the waypoints whose RIRs are not what was heard at their times

    def nearest_waypoint(self, sample: float) -> int:
        return int(np.abs(self._marks - sample).argmin())

    def rirs(self, waypoint: int, taps: int) -> Array:
        return waypoint_rirs(self._route, waypoint, self._channels, taps)

    def advance(self, sample: float) -> tuple[Array, int | None]:
        """The route's (mics, loudspeakers, taps) delay rates at `sample`, and the waypoint just passed, if any."""
        before = self._passed
        passed = int(np.searchsorted(self._marks, sample))
        self._passed = passed
        if 0 < passed < len(self._marks):
            self._progress = (sample - self._marks[passed - 1]) / (self._marks[passed] - self._marks[passed - 1])
            # The pattern of rates moves no faster than the reflections, so it is drawn anew tap by tap.
            steps = self._longest_shifts[passed - 1] + 1
            if (place := (passed, round(self._progress * steps))) != self._drawn_for:
                legs = self._reflections[passed - 1]
                rates = [self._tap_rates(columns, place[1] / steps) for columns in legs]
                self._rates[:] = np.reshape(rates, (-1, *self._rates.shape[1:]))
                self._drawn_for = place
        else:
            self._rates[:] = self._progress = 0
            self._drawn_for = (0, 0)
        if before is None or before == passed:
            return self._rates, None
        return self._rates, passed - 1 if passed > before else passed

    def retime(self, times_s: Array) -> None:
        self._marks = times_s * self._route.samplerate

    def samples_past(self, waypoint: int, sample: float) -> float:
        return float(sample - self._marks[waypoint])

    def weight_of(self, waypoint: int, known: Array, rirs: Array, error_energy: Array) -> Array:
        """How far, from 0 to 1, each estimate should move to the waypoint's RIR.

        If the known RIR is right, it differs from the estimate by the estimate's own error. Any
        difference beyond that is the known RIR's error, and the two are weighed accordingly.
        """
        difference = np.sum((known - rirs) ** 2, axis=(1, 2))
        # Latencies are matched to about a sample only, so a smaller offset is no mismatch.
        moved = (warp(known, np.array(shift)) for shift in OFFSETS)
        nearest = np.min([np.sum((each - rirs) ** 2, axis=(1, 2)) for each in moved], axis=0)
        tolerated = np.maximum(MISMATCH_FRACTION * np.sum(known**2, axis=(1, 2)), MISMATCH_MARGIN * error_energy)
        mismatch = nearest > tolerated
        if mismatch.any():
            self._report(WaypointMismatch(waypoint))
        return np.minimum(1, 2 * error_energy / (difference + TINY)) * ~mismatch

    def check(self, rirs: Array, rates: Array, error_energy: Array, sample: int, soon: int) -> None:
        """Compare the estimate of `sample` with the waypoint ahead, in case the recording ends before `soon`."""
        if self.findings or not self._progress or self._passed is None:
            return
        behind, ahead = self._early_rirs[self._passed - 1 : self._passed + 1]
        if soon >= self._marks[self._passed]:
            arrived = warp(rirs, -self.samples_past(self._passed, sample) * rates)
            self.weight_of(self._passed, ahead, arrived, error_energy)
        elif self._progress < EARLY_PROGRESS:
            size, move, gap = (np.vdot(each, each) for each in (ahead, ahead - behind, ahead - rirs))
            if move > MISMATCH_FRACTION * size and gap < EARLY_MATCH_FRACTION * move:
                self._report(WaypointReachedEarly(self._passed))

    def start_mismatches(self, waypoint: int, mic: Array, errors: Array) -> bool:
        """True, once, if the first blocks show that the starting RIR predicts nothing."""
        if self._start_blocks_left:
            self._start_blocks_left -= 1
            self._start_energies += np.vdot(mic, mic), np.vdot(errors, errors)
            mic_energy, error_energy = self._start_energies
            if not self._start_blocks_left and error_energy > START_MISMATCH_RATIO * mic_energy:
                self._report(WaypointMismatch(waypoint))
                return True
        return False

    def _tap_rates(self, reflections: Array, progress: float) -> Array:
        """Each tap moves with the reflections that are near it at this point of the leg."""
        start, shift, rate, strength = reflections
        distance = (np.arange(self._taps, dtype=np.float32) - start - progress * shift) / REFLECTION_REACH_TAPS
        weights = np.square(strength / (1 + distance**2))
        return (rate * weights).sum(axis=0) / (weights.sum(axis=0) + TINY)

    def _report(self, finding: WaypointMismatch | WaypointReachedEarly) -> None:
        self.findings = self.findings or [finding]
        stop = finding.waypoint + 1 if isinstance(finding, WaypointMismatch) else len(self._marks)
        self.mismatched.update(range(finding.waypoint, stop))  # after a wrong time, the later ones are wrong too


def _as_columns(leg: Leg) -> Array:
    """Start, shift, rate and relative strength, each as (reflections, 1)."""
    steps = leg.transition.steps
    rows = [(each.start, each.shift, each.shift / steps, each.strength) for each in leg.transition.reflections]
    columns = np.array(rows, np.float32).reshape(-1, 4).T[:, :, None]
    columns[3] /= columns[3].max(initial=TINY)
    return columns
