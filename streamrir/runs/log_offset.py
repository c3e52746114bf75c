"""When a replay's route starts: found from the sound, or checked against it."""

from dataclasses import replace
from numbers import Real

from streamrir.alignment.clocks.clock import AUTO
from streamrir.basics.errors import InputError
from streamrir.basics.machine.blas import one_blas_thread
from streamrir.files.pair import Pair
from streamrir.files.spool import Spool
from streamrir.motion.log import FEWEST_ROWS
from streamrir.motion.route import Route, log_of
from streamrir.streaming.advice import warnings_of
from streamrir.streaming.plan import NEVER_S, Plan


def given_start(start_after_s: object) -> float | None:
    """None if it is to be found."""
    if isinstance(start_after_s, str) and start_after_s.lower() == AUTO:
        return None
    if not isinstance(start_after_s, Real) or not abs(float(start_after_s)) < NEVER_S:
        raise InputError(f"The route's start must be a time in seconds or auto, not {start_after_s}.")
    return float(start_after_s)


def with_timed_route(plan: Plan, pair: Pair, route: Route | None, given_s: float | None) -> tuple[Plan, list[str]]:
    """Returns any warnings too. A few waypoints are only a sketch of the move, and are not checked."""
    if given_s is not None and not (route and route.positions_m is not None and len(route.times_s) >= FEWEST_ROWS):
        return plan, []
    if not (log := route and log_of(route)):
        if given_s is None:
            raise InputError("--start-after auto needs a route with positions or angles that change.")
        return plan, []
    from streamrir.methods.smooth.field import log_check, pilots  # they have loops to compile
    from streamrir.runs.scanning import ScanReader

    with Spool() as spool, one_blas_thread():
        reader = ScanReader(pair, plan)
        scan = reader.read(spool, log.usual_speed_m_s, longest_s=pilots.OPENING_S)
        if not reader.can_fit(scan):
            return plan, ["The log's clock could not be found from so little echo; it starts at 0."] * (given_s is None)
        if given_s is not None:
            return plan, warnings_of(log_check.gross_offset(pilots.Pilots(scan), log._replace(start_after_s=given_s)))
        log, found = log_check.timed(pilots.Pilots(scan), log, None)
    note = f"By the sound, the log's clock starts {log.start_after_s:z.4f} s into the recording."
    return replace(plan, start_after_s=round(log.start_after_s, 6), notes=(*plan.notes, note)), warnings_of(found)
