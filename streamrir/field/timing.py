"""A scan and its log on one clock. The audio is read again whenever the fit shows that it should be read otherwise."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from streamrir.field.log import log_check
from streamrir.field.log.bands import TestBands
from streamrir.field.log.clocks import drift_ppm
from streamrir.field.scan import Scan, bank_for
from streamrir.field.scanning import Through, read_scan
from streamrir.files.pair import Recording
from streamrir.files.spool import Spool
from streamrir.frontend.plan import Plan
from streamrir.frontend.steady import SteadyReader
from streamrir.motion.log import Log
from streamrir.report.errors import InputError
from streamrir.report.findings import Finding

WIDER_BANDS = 1.25  # that a turntable's radius must turn out to need
DRIFT_ROUNDS = 3  # a large drift blurs the log's offset, which then blurs the drift


class Timed(NamedTuple):
    plan: Plan
    reader: SteadyReader
    scan: Scan
    log: Log
    findings: list[Finding]


class Timer(NamedTuple):
    pair: Recording
    stack: ExitStack  # that holds the band samples
    on_progress: Callable[[float], None]

    def timed(self, plan: Plan, log: Log, start_after_s: float | None) -> Timed:
        timed = self._once(plan, log, start_after_s)
        for _ in range(DRIFT_ROUNDS * (not plan.clock.is_given)):
            if not (more_ppm := drift_ppm(TestBands(timed.scan).opening, timed.log, plan.clock.ppm is not None)):
                break
            plan = replace(plan, clock=plan.clock.faster(more_ppm))
            timed = self._once(plan, log, start_after_s)
        if WIDER_BANDS * bank_for(plan.settings.samplerate, timed.log.top_speed_m_s).step < timed.scan.bank.step:
            return Timed(plan, *self.read(plan, timed.log.top_speed_m_s), timed.log, timed.findings)
        return timed

    def _once(self, plan: Plan, log: Log, start_after_s: float | None) -> Timed:
        reader, scan = self.read(plan, log.usual_speed_m_s)
        return Timed(plan, reader, scan, *log_check.timed(TestBands(scan), log, start_after_s))

    def read(self, plan: Plan, speed_m_s: float, through: Through = iter) -> tuple[SteadyReader, Scan]:
        self.stack.close()
        reader = SteadyReader(self.pair, plan)
        if not (scan := read_scan(reader, self.stack.enter_context(Spool()), speed_m_s, self.on_progress, through)):
            raise InputError(" ".join(reader.warnings) or "The recording is too short for a field; scan for longer.")
        return reader, scan
