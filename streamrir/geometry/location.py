"""`locate`, and its result as users hold it."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array, as_samplerate
from streamrir.files.pair import ArrayPair, Progress, Recording
from streamrir.files.sources import Source
from streamrir.frontend.clock.known import AUTO
from streamrir.frontend.plan import given_start
from streamrir.frontend.steady import steady_plan
from streamrir.geometry.correction import Comparison, fused
from streamrir.geometry.locating import Located, Locator, gaps_of
from streamrir.geometry.registration import gross_faults, with_best_offset
from streamrir.geometry.room import sources_of
from streamrir.machine import one_blas_thread
from streamrir.motion.log import Log
from streamrir.motion.route import Route, check_route, log_of, rows_of
from streamrir.report import findings
from streamrir.report.advice import notes_of, warnings_of
from streamrir.report.errors import InputError
from streamrir.report.events import Event
from streamrir.report.findings import Finding, PathUnknown
from streamrir.settings import DEFAULT_SAMPLERATE

SHAPES = {1: "line", 2: "plane", 3: "volume"}
SHORTEST_S = 2.0


@dataclass(frozen=True, eq=False)
class Location:
    """What `locate` returns."""

    times_s: Array  # (rows,), on the mic's clock
    positions_m: Array  # (rows, 3), in the log's axes if there is one
    errors_m: Array  # (rows,): the expected distance from the truth
    shape: str  # "line", "plane" or "volume"
    sources: list[Source]  # the loudspeakers, their images and the walls, the loudest first
    start_after_s: float | None  # when the log's clock starts, on the mic's; None if no log was used
    clock_ppm: float | None  # by which the mic's clock runs fast, as given or measured
    events: list[Event]  # dropouts, disturbances and the like, earliest first
    warnings: list[str]  # what needs action, such as a stretch that the sound does not tell
    notes: list[str]  # what was done and assumed, such as the rows of the log that were left out

    @property
    def route(self) -> Route:
        """The path, as `replay`, `smooth` and `map_field` take it."""
        return Route.from_positions(self.times_s, self.positions_m)


class ScanChoices(NamedTuple):
    """What the user says of a scan."""

    route: Route | None
    start_after_s: float | str
    clock_ppm: float | str | None
    samplerate: int  # to work at


def locate(
    feed: ArrayLike,
    mic: ArrayLike,
    samplerate: int = DEFAULT_SAMPLERATE,
    route: Route | None = None,
    *,
    start_after_s: float | str = 0.0,
    clock_ppm: float | str = AUTO,
    progress: Progress | None = None,
) -> Location:
    """Find a moving microphone's path, the loudspeaker and the walls from the sound alone, or correct a log by it.

    For files, use `streamrir locate`, which does not hold the recording in memory.

    Args:
        feed: (frames,) or (frames, loudspeakers). Noise is best.
        mic: (frames,) or (frames, mics), which must move together.
        samplerate: Of both, in Hz.
        route: A log of positions. The path keeps its axes and its scale.
        start_after_s: When the log's clock starts, on the mic's. "auto" finds that from the sound.
        clock_ppm: By how much the mic's clock runs fast, which is taken out. "auto" measures it.
        progress: Called with the work that is done, and that in all.

    Returns:
        a `Location`. Read its `warnings`.

    Raises:
        ValueError if the sound does not tell the path, with what would help; and for signals that are empty, not
        finite, of different lengths or without an echo.

    Example:
        >>> seconds = np.arange(6 * 16000) / 16000
        >>> wave, noise = [3, 2, 1.3] + 0.15 * np.sin(np.outer(seconds, [2.0, 2.7, 3.3])), white_noise(len(seconds))
        >>> location = streamrir.locate(noise, Room(order=3).record(noise, wave), 16000)
        >>> location.shape, location.sources[0].kind, bool(location.errors_m.mean() < 0.005)
        ('volume', 'loudspeaker', True)
    """
    rate = as_samplerate(samplerate)
    return locate_pair(ArrayPair(feed, mic, rate), ScanChoices(route, start_after_s, clock_ppm, rate), progress)


def locate_pair(pair: Recording, given: ScanChoices, progress: Progress | None) -> Location:
    check_route(given.route)
    log = given.route and log_of(given.route)
    if given.route and (not log or log.is_turntable):
        raise InputError("To be corrected by the sound, a route needs positions that change; see docs/formats.md.")
    start_after_s = given_start(given.start_after_s)
    if pair.duration_s < SHORTEST_S:
        raise InputError("The recording is too short to locate; move the microphone for 10 s or more.")
    report = progress or (lambda done, total: None)
    with ExitStack() as stack, one_blas_thread():
        locator = Locator(
            pair, steady_plan(pair, given.samplerate, given.clock_ppm), stack, lambda done: report(done, 1)
        )
        located = _with_log(locator, log.as_logged, start_after_s) if log else sure(locator.alone())
    trace = located.trace
    found = [*located.findings, *locator.plan.clock.findings]
    if located.log and log:
        trace = fused(trace, located.log)
        found += [verdict_on(Comparison.of(located.trace, located.log))]
        found += gaps_of(log._replace(start_after_s=located.log.start_after_s), pair.duration_s, are_located=True)
    reader = locator.take.reader
    return Location(
        trace.times_s,
        trace.places_m,
        trace.errors_m,
        SHAPES[located.survey.scene.spanned],
        sources_of(located.survey, located.registration),
        located.log and located.log.start_after_s,
        locator.plan.clock.ppm,
        reader.front_end.events,
        pair.warnings + reader.warnings + warnings_of(found),
        route_notes(given.route) + pair.notes(given.samplerate) + notes_of(but_of_clocks(found)),
    )


def sure(located: Located | PathUnknown) -> Located:
    if isinstance(located, PathUnknown):
        raise InputError(*warnings_of([located]))
    return located


def verdict_on(comparison: Comparison) -> Finding:
    return findings.LogAgrees(comparison.miss_m) if comparison.agrees else findings.LogCorrected(comparison.miss_m)


def route_notes(route: Route | None) -> list[str]:
    """One that was read from a file has named its stray rows already."""
    if not route or route.lines is not None:
        return list(route.notes) if route else []
    rows, is_stray = rows_of(route)
    return [*route.notes, *notes_of(rows.left_out(is_stray, "leap"))]


def but_of_clocks(found: list[Finding]) -> list[Finding]:
    """A path tells the clocks' drift where no rest did."""
    return [each for each in found if not isinstance(each, findings.ClocksUnknown)]


def _with_log(locator: Locator, log: Log, start_after_s: float | None) -> Located:
    """A log that is of no use is named, and set aside."""
    log = with_best_offset(locator.sketch, log) if start_after_s is None else log._replace(start_after_s=start_after_s)
    faults = gross_faults(locator.sketch, log)
    better_s = next((each.start_after_s for each in faults if isinstance(each, findings.LogOffsetWrong)), None)
    if (is_late := better_s is not None) or not faults:
        log = log if better_s is None else log._replace(start_after_s=better_s)
        if isinstance(located := locator.along(log, start_after_s is not None and not is_late), Located):
            assert located.log
            moved = [findings.LogOffsetMoved(located.log.start_after_s)] * is_late
            return located._replace(findings=[*moved, *located.findings])
        faults = [findings.LogUnrelated()]
    located = sure(locator.alone())
    return located._replace(findings=[*faults, findings.LogSetAside(), *located.findings])
