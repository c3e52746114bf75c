"""From a recording, and any log, to the path and the sources."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from streamrir.dsp.octaves import true_spans
from streamrir.dsp.signals import SOUND_SPEED_M_S, Array
from streamrir.files.pair import Recording
from streamrir.files.spool import Spool
from streamrir.frontend.plan import Plan
from streamrir.frontend.steady import SteadyReader
from streamrir.geometry.adjustment import matches_of
from streamrir.geometry.correction import Comparison
from streamrir.geometry.frames import Frames, survey_numbers
from streamrir.geometry.lock import Lock
from streamrir.geometry.reconstruction import TOP_HZ
from streamrir.geometry.registration import Registration, lateness_s, onto_log
from streamrir.geometry.room import own_axes
from streamrir.geometry.scene import Guide
from streamrir.geometry.sketch import sketch_of
from streamrir.geometry.slip import Slip
from streamrir.geometry.surveying import guide_of, logged_guide, surveyed
from streamrir.geometry.take import Take
from streamrir.geometry.tracing import Survey, Trace, traced
from streamrir.motion.log import Log, are_waypoints
from streamrir.report import findings
from streamrir.report.findings import Finding, PathUnknown

# The parts of the work that are done after each step, in a take that is surveyed whole.
READ, SKETCHED, SURVEYED = 0.08, 0.35, 0.93
LOST_M = 0.01  # a stretch is listed where its error grows beyond this
QUIET_ENDS_S = 1.0  # a recording may well begin and end with so much silence
SAME_SCALE = 0.008  # as in air from 15 to 25 °C
MOST_MISS = 0.3  # of the path's RMS extent; a log that is further from the sound is not of this path
LEAST_COMPARED = 0.1  # of the frames, that both the sound and a log must place
OFFSET_ROUNDS = 3


class Located(NamedTuple):
    survey: Survey
    registration: Registration  # from the survey's axes to the trace's
    trace: Trace
    log: Log | None  # without its wrong rows, if it was used
    findings: list[Finding]


class Locator:
    """For one recording. The stack holds its audio, which is read again if its clock turns out to drift."""

    def __init__(
        self, recording: Recording, plan: Plan, stack: ExitStack, on_progress: Callable[[float], None]
    ) -> None:
        self._recording = recording
        self._stack = stack
        self._on_progress = on_progress
        self.plan = plan
        self.take = self._read(self._part(0, READ))
        self._frames = Frames.of(self.take, survey_numbers(self.take), TOP_HZ)
        self.sketch = sketch_of(self.take, self._frames, self._part(READ, SKETCHED))
        self._take_out(self.sketch.slip)

    def alone(self) -> Located | PathUnknown:
        """From the sound."""
        if isinstance(survey := self._surveyed(guide_of(self.sketch, self._frames)), PathUnknown):
            return survey
        if survey.scene.spanned == 1 and not self.sketch.is_diffuse:  # nothing gives the line's length
            return PathUnknown("dead")
        registration = own_axes(survey)
        trace = self._traced(survey, registration, None)
        return Located(survey, registration, trace, None, [findings.AxesGuessed(survey.scene.spanned), *_lost(trace)])

    def along(self, log: Log, is_timed: bool) -> Located | PathUnknown:
        """In the log's axes. Unless it `is_timed`, its offset is sought nearby."""
        if isinstance(survey := self._surveyed(logged_guide(log, self._frames.times_s)), PathUnknown):
            return survey
        scene, frames, _ = survey
        has_both = Lock.of(scene, matches_of(scene, frames, TOP_HZ)).is_locked & log.covers(frames.times_s)
        if has_both.mean() < LEAST_COMPARED:
            return PathUnknown("unclear")
        times_s, path_m = frames.times_s[has_both], scene.path_m[has_both]
        for _ in range(OFFSET_ROUNDS * (not is_timed)):
            log = log.later(lateness_s(times_s, path_m, log))
        registration = onto_log(times_s, path_m, log, scene.spanned)
        trace = self._traced(survey, registration, log)
        if np.mean(trace.is_locked & log.covers(trace.times_s)) < LEAST_COMPARED:
            return PathUnknown("unclear")
        is_wrong = Comparison.of(trace, log).are_wrong(log) & (not are_waypoints(log.rows.times_s))
        found = log.rows.left_out(is_wrong, "sound")
        if is_wrong.any():
            log = log.without(is_wrong)
            trace = self._traced(survey, registration, log)
        extent_m = np.linalg.norm(trace.places_m.std(axis=0))
        if Comparison.of(trace, log).miss_m > MOST_MISS * extent_m:
            return PathUnknown("unclear")
        least_ratio = np.hypot(SAME_SCALE, np.median(trace.errors_m) / extent_m)
        if scene.spanned == 3 and abs(registration.scale - 1) > least_ratio:
            found.append(findings.LogScaleDiffers(registration.scale))
        return Located(survey, registration, trace, log, found + _lost(trace, ~log.covers(trace.times_s)))

    def _part(self, start: float, stop: float) -> Callable[[float], None]:
        return lambda done: self._on_progress(start + (stop - start) * done)

    def _read(self, on_progress: Callable[[float], None]) -> Take:
        return Take.of(SteadyReader(self._recording, self.plan), self._stack.enter_context(Spool()), on_progress)

    def _take_out(self, slip: Slip) -> None:
        if (plan := slip.taken_out(self.plan, self.take.reader.jumps)) is self.plan:
            return
        self.plan = plan
        self.take.spool.close()
        self.take = self._read(lambda done: None)
        self._frames = Frames.of(self.take, self._frames.numbers, TOP_HZ)

    def _surveyed(self, guide: Guide) -> Survey | PathUnknown:
        survey = surveyed(self._frames, guide, Slip.none(self.take.reader), self._part(SKETCHED, SURVEYED))
        if isinstance(survey, PathUnknown):
            return survey
        scene = survey.scene
        delay = self.take.reader.delay or 0
        self._take_out(scene.slip)
        scene = scene.sooner(((self.take.reader.delay or 0) - delay) / self.take.samplerate * SOUND_SPEED_M_S)
        scene = scene._replace(slip=scene.slip.left_over(self.take.samplerate))
        return survey._replace(scene=scene, frames=self._frames)

    def _traced(self, survey: Survey, registration: Registration, log: Log | None) -> Trace:
        def log_at(times_s: Array) -> Guide:
            assert log
            places_m, is_logged = logged_guide(log, times_s)
            return Guide(registration.undone(places_m) * (np.arange(3) < survey.scene.dimensions), is_logged)

        trace = traced(self.take, survey, log_at if log else None, self._part(SURVEYED, 1))
        return trace._replace(places_m=registration.applied(trace.places_m))


def _lost(trace: Trace, matters: Array | bool = True) -> list[Finding]:
    is_inside = np.minimum(trace.times_s, trace.times_s[-1] - trace.times_s) > QUIET_ENDS_S
    is_lost = ~trace.is_locked & matters & is_inside
    stretches = (each for each in true_spans(is_lost) if trace.errors_m[each].max() > LOST_M)
    spans_s = tuple((float(trace.times_s[each[0]]), float(trace.times_s[each[-1]])) for each in stretches)
    return [findings.PathLost(spans_s)] if spans_s else []


def gaps_of(log: Log, duration_s: float, are_located: bool) -> list[Finding]:
    spans_s = log.mic_s(log.rows.gaps_s)
    spans_s = spans_s[(spans_s[:, 1] > 0) & (spans_s[:, 0] < duration_s)]
    return [findings.LogGaps(tuple(map(tuple, spans_s.tolist())), are_located)] if len(spans_s) else []
