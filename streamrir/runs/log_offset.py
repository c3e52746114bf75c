"""When a replay's route starts: found from the sound, or checked against it."""

from dataclasses import replace

from streamrir.field.spool import Spool
from streamrir.files.pair import FilePair
from streamrir.frontend.plan import Plan
from streamrir.machine import one_blas_thread
from streamrir.motion.log import FEWEST_ROWS
from streamrir.motion.route import Route, log_of
from streamrir.report.advice import warnings_of
from streamrir.report.errors import InputError


def with_timed_route(plan: Plan, pair: FilePair, route: Route | None, given_s: float | None) -> tuple[Plan, list[str]]:
    """Returns any warnings too. A few waypoints are only a sketch of the move, and are not checked."""
    if given_s is not None and not (route and route.positions_m is not None and len(route.times_s) >= FEWEST_ROWS):
        return plan, []
    if not (log := route and log_of(route)):
        if given_s is None:
            raise InputError("--start-after auto needs a route with positions or angles that change.")
        return plan, []
    from streamrir.field.log import bands, log_check
    from streamrir.field.scanning import ScanReader

    with Spool() as spool, one_blas_thread():
        reader = ScanReader(pair, plan)
        scan = reader.read(spool, log.usual_speed_m_s, longest_s=bands.OPENING_S)
        if not reader.can_fit(scan):
            return plan, ["The log's clock could not be found from so little echo; it starts at 0."] * (given_s is None)
        if given_s is not None:
            return plan, warnings_of(log_check.gross_offset(bands.Pilots(scan), log._replace(start_after_s=given_s)))
        log, found = log_check.timed(bands.Pilots(scan), log, None)
    note = f"By the sound, the log's clock starts {log.start_after_s:z.4f} s into the recording."
    return replace(plan, start_after_s=round(log.start_after_s, 6), notes=(*plan.notes, note)), warnings_of(found)
