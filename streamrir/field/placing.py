"""Where a scan's microphone was: by the sound alone, or by a log that the sound has checked."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrir.field.log import log_check
from streamrir.field.log.bands import TELLING, TestBands, held_out_error
from streamrir.field.timing import Timed
from streamrir.files.pair import Recording
from streamrir.frontend.plan import Plan
from streamrir.geometry.correction import Comparison
from streamrir.geometry.locating import Located, Locator, gaps_of
from streamrir.geometry.location import sure
from streamrir.geometry.registration import gross_faults
from streamrir.geometry.take import Take
from streamrir.geometry.tracing import Trace
from streamrir.motion.log import Log
from streamrir.report import findings
from streamrir.report.findings import Finding

TEST_BANDS = (1, 1.5, 2.2)  # times the highest frequency that is well determined; higher ones show a smaller error
WORST_ERRORS = 3.0  # times the usual; a frame that is placed worse is left out of a field


class Placed(NamedTuple):
    plan: Plan
    log: Log  # the path that the field is fitted along
    findings: list[Finding]
    located: Located | None = None
    take: Take | None = None  # that it was located in
    is_from_sound: bool = False


def by_sound(recording: Recording, plan: Plan, stack: ExitStack, on_progress: Callable[[float], None]) -> Placed:
    locator = Locator(recording, plan, stack, on_progress)
    located = sure(locator.alone())
    return Placed(locator.plan, _log_through(located.trace), located.findings, located, locator.take, True)


def with_true_jumps(recording: Recording, plan: Plan, log: Log) -> Plan:
    """The front end measures a jump while the microphone moves, and may be some samples off."""
    with ExitStack() as stack:
        locator = Locator(recording, plan, stack, lambda done: None)
        if not log.is_turntable:
            locator.along(log.as_logged, is_timed=True)
    return replace(plan, jumps=locator.plan.jumps)


def by_log(timed: Timed, is_offset_given: bool, stack: ExitStack, on_progress: Callable[[float], None]) -> Placed:
    test_bands = TestBands(timed.scan)
    recording = timed.reader.recording
    log, faults = log_check.with_clock(test_bands, timed.log, is_offset_given, timed.reader.jumps)
    found = [*timed.findings, *gaps_of(log, recording.duration_s, are_located=False)]
    if faults or log.is_turntable:
        return Placed(timed.plan, log, found + (faults or log_check.contradictions(test_bands, log)))

    # The passes have told the clock better than the sources can.
    locator = Locator(
        recording, replace(timed.plan, clock=timed.plan.clock._replace(is_given=True)), stack, on_progress
    )
    if faults := gross_faults(locator.sketch, log):
        return Placed(timed.plan, log, found + faults)
    if not isinstance(located := locator.along(log, is_timed=True), Located):
        return Placed(timed.plan, log, found + (log_check.contradictions(test_bands, log) or [findings.LogUnchecked()]))
    assert located.log
    comparison = Comparison.of(located.trace, located.log)
    corrected = _log_through(located.trace)
    is_corrected = _is_better(test_bands, corrected, located.log, is_expected=not comparison.agrees)
    log = corrected if is_corrected else located.log
    found += [each for each in located.findings if not isinstance(each, findings.PathLost)]
    found.append((findings.LogCorrected if is_corrected else findings.LogAgrees)(comparison.miss_m))
    found += log_check.changes(test_bands, log)
    return Placed(replace(timed.plan, jumps=locator.plan.jumps), log, found, located, locator.take, is_corrected)


def _log_through(trace: Trace) -> Log:
    is_good = trace.is_locked & (trace.errors_m < WORST_ERRORS * np.median(trace.errors_m[trace.is_locked]))
    return Log.through(trace.times_s, trace.places_m).without(~is_good).as_logged


def _is_better(test_bands: TestBands, rival: Log, log: Log, is_expected: bool) -> bool:
    """The whole reverberation knows a path better than the early reflections do. What is not expected must be plain."""
    top_hz = test_bands.highest(test_bands.scan.path_m(log)).hertz
    bands = [test_bands.near(each * top_hz) for each in TEST_BANDS]
    ratios = [held_out_error(each, log) / held_out_error(each, rival) for each in bands]
    return bool(np.prod(ratios) > (1 if is_expected else TELLING ** len(bands)))
