"""From a recorded scan, and any log, to a field."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamrir import __version__
from streamrir.dsp.octaves import octaves_hz
from streamrir.dsp.signals import Array, as_samplerate, ratio_db
from streamrir.field.ears import mirrored_head
from streamrir.field.field import Field
from streamrir.field.figures import figures
from streamrir.field.fit.all_bands import FieldFit, fit_field
from streamrir.field.fit.band import Band
from streamrir.field.fit.late_echo import late_echo
from streamrir.field.folder import check_field_folder, save_field
from streamrir.field.images import Images
from streamrir.field.imaging import Remainder, images_of
from streamrir.field.near_field import with_near_field
from streamrir.field.placing import Placed, by_log, by_sound, with_true_jumps
from streamrir.field.scan import Scan
from streamrir.field.timing import Timed, Timer
from streamrir.files.pair import ArrayPair, Progress, Recording
from streamrir.frontend.clock.known import AUTO
from streamrir.frontend.plan import Plan, given_start
from streamrir.frontend.steady import SteadyReader, steady_plan
from streamrir.geometry.location import ScanChoices, but_of_clocks, route_notes
from streamrir.geometry.room import sources_of
from streamrir.geometry.take import Take
from streamrir.machine import one_blas_thread
from streamrir.motion.log import Log
from streamrir.motion.route import Route, check_route, log_of
from streamrir.report import findings
from streamrir.report.advice import notes_of, warnings_of
from streamrir.report.errors import InputError
from streamrir.report.events import describe_events
from streamrir.report.findings import Finding
from streamrir.settings import DEFAULT_SAMPLERATE

READ, PLACED = 0.03, 0.35  # the parts of the work that are done when the audio has been read, and the path found
FEWEST_BANDS = 3
PATH_STEP_S, MOST_PATH_PLACES = 0.02, 2**15  # of the path that is kept
NOTHING_KNOWN_DB, ALL_KNOWN_DB = 0.0, -200.0


class Reading(NamedTuple):
    """The audio that the modes are fitted to."""

    reader: SteadyReader
    scan: Scan
    images: Images | None = None  # whose sound was taken out of it
    gains: Array | float = 1.0  # of each mic's energy over what that left


def map_field(
    feed: ArrayLike,
    mic: ArrayLike,
    route: Route | None = None,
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
        route: The log: from `read_route`, `Route.from_positions` or `Route.from_azimuths`. The sound checks it.
            Without one the path is found from the sound, as by `locate`.
        samplerate: Of both signals and of the field, in Hz.
        start_after_s: When the log's clock starts, on the mic's. "auto" finds that from the sound.
        clock_ppm: By how much the mic's clock runs fast, which is taken out. "auto" measures it where the mic rests.
        output: A folder to save the field in, which must hold none yet.
        progress: Called with the work that is done, and that in all, from any thread.

    Returns:
        a `Field`. Read its `warnings`.

    Raises:
        ValueError for signals that are empty, not finite, of different lengths or without an echo; a route that does
        not move, or no route where the sound does not tell the path; or a region that is far too large.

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
    log = given.route and log_of(given.route)
    if given.route and not log:
        raise InputError("A field needs a route with positions or angles that change; see docs/formats.md.")
    start_after_s = given_start(given.start_after_s)
    plan = steady_plan(pair, given.samplerate, given.clock_ppm)
    report = progress or (lambda done, total: None)

    def on_placing(done: float) -> None:
        report(READ + (PLACED - READ) * done, 1)

    with ExitStack() as of_take, ExitStack() as of_scan, one_blas_thread():
        timer = Timer(pair, of_scan, lambda done_s: report(READ * done_s / pair.duration_s, 1))
        if log:
            timed = _timed(timer, plan, log, start_after_s)
            placed = by_log(timed, start_after_s is not None, of_take, on_placing)
            reading = Reading(timed.reader, timed.scan)
        else:
            placed = by_sound(pair, plan, of_take, on_placing)
        if placed.located and placed.take:
            reading = _without_images(timer, placed, images_of(placed.located, placed.take, placed.log), placed.take)
        scan = with_near_field(reading.scan, placed.log)
        fit = fit_field(scan, placed.log, reading.images, lambda done: report(PLACED + (1 - PLACED) * done, 1))
    fit.held_out_energies[0] *= reading.gains
    if not reading.reader.front_end.feed_check.repeats:
        fractions = fit.late_fractions / np.min(reading.gains)
        placed.findings.extend(late_echo(fractions, scan.taps * scan.step_s, scan.step_s))
    return _field_of(fit, reading.reader, placed, given.route)


def _timed(timer: Timer, plan: Plan, log: Log, start_after_s: float | None) -> Timed:
    timed = timer.timed(plan, log, start_after_s)
    if timed.reader.jumps:
        timed = timer.timed(with_true_jumps(timer.pair, plan, timed.log), log, start_after_s)
    _check_region(timed.scan, timed.log)
    return timed


def _without_images(timer: Timer, placed: Placed, images: Images, take: Take) -> Reading:
    remainder = Remainder(images, take, placed.log)
    quietly = timer._replace(on_progress=lambda done_s: None)
    reader, scan = quietly.read(placed.plan, placed.log.top_speed_m_s, remainder.of)
    _check_region(scan, placed.log)
    return Reading(reader, scan, images, remainder.gains)


def _check_region(scan: Scan, log: Log) -> None:
    if not Band(scan, FEWEST_BANDS - 1, 0).modes(scan.path_m(log)):
        raise InputError("The log's region is too large for a field, even in the bass. Check its unit, or scan less.")


def _field_of(fit: FieldFit, reader: SteadyReader, placed: Placed, route: Route | None) -> Field:
    log = placed.log
    duration_s = reader.recording.duration_s
    times_s = np.linspace(0, duration_s, min(int(duration_s / PATH_STEP_S) + 2, MOST_PATH_PLACES))
    path = log.values_at(times_s)[:, 0] if log.is_turntable else log.at(times_s)
    info = _describe(fit, reader, placed)
    errors_m = None
    if placed.located and placed.is_from_sound:
        errors_m = np.interp(times_s, placed.located.trace.times_s, placed.located.trace.errors_m)
        info["path_error_m"] = round(float(np.median(errors_m[log.covers(times_s)])), 5)
    field = Field(info, path, fit.spectra, errors_m)
    info["notes"][:0] = route_notes(route)
    info["warnings"] += warnings_of(mirrored_head(field))
    return replace(field, info=info | figures(field))


def _describe(fit: FieldFit, reader: SteadyReader, placed: Placed) -> dict[str, Any]:
    pair = reader.recording
    plan, log, of_path, located, *_ = placed
    rate = plan.settings.samplerate
    found = [*of_path, *plan.clock.findings]
    if located:
        found = but_of_clocks(found)
    if fit.top_hz:
        found.append(findings.RegionTooLarge(fit.top_hz))
    logged = located.log if located else log
    return {
        "streamrir_version": __version__,
        "samplerate": rate,
        "mics": pair.channels.mics,
        "loudspeakers": pair.channels.loudspeakers,
        "taps": fit.spectra.taps,
        "delay_samples": (reader.delay or 0) - fit.lead,
        "duration_s": pair.duration_s,
        "path_from": "log" if not placed.is_from_sound else "log and sound" if logged else "sound",
        "path_error_m": None,
        "start_after_s": round(logged.start_after_s, 4) + 0.0 if logged else 0.0,
        "log_clock_ppm": round(1e6 * (logged.clock_ratio - 1), 1) if logged else 0.0,
        "clock_ppm": plan.clock.ppm and round(plan.clock.ppm, 2),
        "radius_m": log.scale if log.is_turntable else None,
        "top_speed_m_s": round(log.top_speed_m_s, 3),
        "decay_s": round(plan.settings.decay_s, 3),
        "held_out_db": ratio_db(*fit.held_out_energies).round(2).tolist(),
        "least_uncertainty_db": _least_uncertainty_db(of_path),
        "octaves_hz": octaves_hz(rate),
        "source": pair.source,
        "sources": [each._asdict() for each in sources_of(located.survey, located.registration)] if located else [],
        "events": describe_events(reader.front_end.events),
        "warnings": pair.warnings + reader.warnings + warnings_of(found),
        "notes": pair.notes(rate) + notes_of(found),
    }


def _least_uncertainty_db(found: list[Finding]) -> float:
    """The posterior takes the log for true, the room for unchanged, and its own lags for all that there are."""
    wrong_logs = findings.LogOffsetWrong | findings.LogTooSmall | findings.LogTooLarge | findings.LogUnrelated
    if any(isinstance(each, wrong_logs) for each in found):
        return NOTHING_KNOWN_DB
    fraction = sum(
        each.error_fraction for each in found if isinstance(each, findings.PassesDisagree | findings.LateEcho)
    )
    return min(round(float(ratio_db(fraction)), 1), NOTHING_KNOWN_DB) if fraction else ALL_KNOWN_DB
