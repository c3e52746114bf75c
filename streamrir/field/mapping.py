"""From a recorded scan and its log to a field."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamrir import __version__
from streamrir.dsp.octaves import octaves_hz
from streamrir.dsp.signals import as_samplerate, ratio_db
from streamrir.field.field import Field
from streamrir.field.figures import figures
from streamrir.field.fit.all_bands import FieldFit, fit_field, modes_by_band
from streamrir.field.folder import check_field_folder, save_field
from streamrir.field.log import log_check
from streamrir.field.log.bands import TestBands
from streamrir.field.timing import Timed, Timer
from streamrir.files.pair import ArrayPair, Progress, Recording
from streamrir.frontend.clock.known import AUTO
from streamrir.frontend.plan import Plan, given_start
from streamrir.frontend.prescan import chosen_clock, prescanned
from streamrir.machine import one_blas_thread
from streamrir.motion.route import Route, check_route, log_of
from streamrir.report import findings
from streamrir.report.advice import notes_of, warnings_of
from streamrir.report.errors import InputError
from streamrir.report.events import describe_events
from streamrir.report.findings import Finding
from streamrir.settings import DEFAULT_SAMPLERATE, Settings, check_channels

SEARCHED_S = 0.032  # of the RIR, in which its direct sound is kept in view
READING, CHECKING = 0.08, 0.2  # the parts of the work that are done when the audio has been read, and the log checked
FEWEST_BANDS = 3
PATH_STEP_S, MOST_PATH_PLACES = 0.02, 2**15  # of the path that is kept
NOTHING_KNOWN_DB, ALL_KNOWN_DB = 0.0, -200.0


class ScanChoices(NamedTuple):
    """What the user says of a scan."""

    route: Route
    start_after_s: float | str
    clock_ppm: float | str | None
    samplerate: int  # to work at


def map_field(
    feed: ArrayLike,
    mic: ArrayLike,
    route: Route,
    samplerate: int = DEFAULT_SAMPLERATE,
    *,
    start_after_s: float | str = 0.0,
    clock_ppm: float | str = AUTO,
    output: str | Path | None = None,
    progress: Progress | None = None,
) -> Field:
    """Fit one sound field to all the passes of a scan, which gives the RIR at any place in it.

    The delay, the decay and the noise come from the sound. For files, use `streamrir map`, which does not hold the
    recording in memory.

    Args:
        feed: (frames,) or (frames, loudspeakers).
        mic: (frames,) or (frames, mics). Each gets a field of its own, over the same logged places.
        route: The log: from `read_route`, `Route.from_positions` or `Route.from_azimuths`.
        samplerate: Of both signals and of the field, in Hz.
        start_after_s: When the log's clock starts, on the mic's. "auto" finds that from the sound.
        clock_ppm: By how much the mic's clock runs fast, which is taken out. "auto" measures it where the mic rests.
        output: A folder to save the field in, which must hold none yet.
        progress: Called with the work that is done, and that in all, from any thread.

    Returns:
        a `Field`. Read its `warnings`.

    Raises:
        ValueError for signals that are empty, not finite, of different lengths or without an echo; a route that does
        not move; or a region that is far too large.

    Example:
        >>> route = streamrir.Route.from_positions([0, 1], path[[0, -1]])
        >>> field = streamrir.map_field(feed, mic, route, 16000, output="field")
        >>> len(field.rir_at(path[8000])), streamrir.open_field("field").uncertainty_db_at(path[8000]).shape
        (1, (1, 8))
    """
    rate = as_samplerate(samplerate)
    pair = ArrayPair(feed, mic, rate)
    if not (pair.feed.any() and pair.mic.any()):
        raise InputError("There is nothing to map: the feed or the mic is empty, or all zeros.")
    if output is not None:
        check_field_folder(Path(output), force=False)
    field = map_pair(pair, ScanChoices(route, start_after_s, clock_ppm, rate), progress)
    if output is not None:
        save_field(field, Path(output))
    return field


def map_pair(pair: Recording, given: ScanChoices, progress: Progress | None) -> Field:
    check_route(given.route)
    if not (log := given.route and log_of(given.route)):
        raise InputError("A field needs a route with positions or angles that change; see docs/formats.md.")
    start_after_s = given_start(given.start_after_s)
    rate = given.samplerate
    plan = Plan.for_run(Settings(rate, round(SEARCHED_S * rate), "smooth"), None, 0.0, None)
    check_channels(plan.settings, pair.channels)
    clock = chosen_clock(given.clock_ppm, plan, pair)
    report = progress or (lambda done, total: None)
    with ExitStack() as stack, one_blas_thread():
        timer = Timer(pair, stack, lambda done_s: report(READING * done_s / pair.duration_s, 1))
        timed = timer.timed(prescanned(plan, pair, clock), log, start_after_s, is_clock_given=clock is not None)
        if len(modes := modes_by_band(timed.scan, timed.log)) < FEWEST_BANDS:
            raise InputError(
                "The log's region is too large for a field, even in the bass. Check its unit, or scan less."
            )
        log, found = log_check.checked(TestBands(timed.scan), timed.log, start_after_s is not None)
        timed = timed._replace(log=log, findings=timed.findings + found)
        fit = fit_field(timed.scan, timed.log, modes, lambda done: report(CHECKING + (1 - CHECKING) * done, 1))
    duration_s = pair.duration_s
    times_s = np.linspace(0, duration_s, min(int(duration_s / PATH_STEP_S) + 2, MOST_PATH_PLACES))
    path = timed.log.values_at(times_s)[:, 0] if log.is_turntable else timed.log.at(times_s)
    field = Field(_describe(pair, timed, fit), path, fit.spectra)
    field.info["notes"][:0] = given.route.notes
    return replace(field, info=field.info | figures(field))


def _describe(pair: Recording, timed: Timed, fit: FieldFit) -> dict[str, Any]:
    plan, reader, scan, log, of_log = timed
    rate = timed.plan.settings.samplerate
    found = [*of_log, *plan.clock.findings]
    if fit.top_hz:
        found.append(findings.RegionTooLarge(fit.top_hz))
    return {
        "streamrir_version": __version__,
        "samplerate": rate,
        "mics": pair.channels.mics,
        "loudspeakers": pair.channels.loudspeakers,
        "taps": fit.spectra.taps,
        "delay_samples": (reader.delay or 0) - fit.lead,
        "duration_s": pair.duration_s,
        "start_after_s": round(log.start_after_s, 4) + 0.0,
        "log_clock_ppm": round(1e6 * (log.clock_ratio - 1), 1),
        "clock_ppm": plan.clock.ppm and round(plan.clock.ppm, 2),
        "radius_m": log.scale if log.is_turntable else None,
        "top_speed_m_s": round(log.top_speed_m_s, 3),
        "decay_s": round(scan.decay_s, 3),
        "held_out_db": ratio_db(*fit.held_out_energies).round(2).tolist(),
        "least_uncertainty_db": _least_uncertainty_db(of_log),
        "octaves_hz": octaves_hz(rate),
        "source": pair.source,
        "events": describe_events(reader.front_end.events),
        "warnings": pair.warnings + reader.warnings + warnings_of(found),
        "notes": pair.notes(rate) + notes_of(found),
    }


def _least_uncertainty_db(found: list[Finding]) -> float:
    """The posterior takes the log for true, and the room for unchanged."""
    for each in found:
        if isinstance(each, findings.PassesDisagree):
            return round(float(ratio_db(each.error_fraction)), 1)
        if isinstance(
            each, findings.LogOffsetWrong | findings.LogTooSmall | findings.LogTooLarge | findings.LogUnrelated
        ):
            return NOTHING_KNOWN_DB
    return ALL_KNOWN_DB
