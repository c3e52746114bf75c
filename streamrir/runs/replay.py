"""Replay a recorded pair of files into a run folder."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

from streamrir.dsp.signals import as_channel_list
from streamrir.files.pair import FilePair, Progress
from streamrir.files.recordings import make_way_for_replay
from streamrir.files.spool import Spool
from streamrir.frontend.plan import Plan, given_start
from streamrir.frontend.prescan import chosen_clock, prescanned, still_if_swept
from streamrir.frontend.steady import SteadyReader
from streamrir.machine import one_blas_thread
from streamrir.methods.catalogue import builder_for, check_method
from streamrir.motion.log import FEWEST_ROWS
from streamrir.motion.route import Route, log_of
from streamrir.report.advice import warnings_of
from streamrir.report.errors import InputError
from streamrir.runs.positions import with_live_route
from streamrir.runs.reader import Run, open_run
from streamrir.runs.session import Session
from streamrir.runs.writer import check_run_folder
from streamrir.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, working_rate


def replay(
    feed: str | Path,
    mic: str | Path,
    output: str | Path,
    *,
    route: Route | None = None,
    method: str = "adaptive",
    taps: int = DEFAULT_TAPS,
    omega: int = 1,
    samplerate: int | str = DEFAULT_SAMPLERATE,
    delay: int | None = None,
    feed_channel: int | Sequence[int] | None = None,
    mic_channels: Sequence[int] | None = None,
    start_after_s: float | str = 0.0,
    speed_m_s: float | None = None,
    lag_s: float | None = None,
    process_noise: float | None = None,
    measurement_noise: float | None = None,
    length_s: float | str | None = None,
    clock_ppm: float | str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Track a recorded pair into the run folder `output`, in constant memory, and open it.

    What the user should know about the files is in the run's `warnings`.

    Args:
        feed, mic: Audio files, at any rates. They may be one file, if channels are chosen.
        output: The folder to write.
        route: Known RIRs or positions along the path.
        method, taps, omega, speed_m_s, process_noise, measurement_noise: As for `RIRStream`.
        samplerate: The working rate in Hz, or "native" for the mic's.
        delay: Samples from the feed to tap 0, at the working rate. None finds and follows it.
        feed_channel, mic_channels: Counted from 1. By default, every distinct channel.
        start_after_s: When the route's clock starts, on the mic's. "auto" finds that from the sound and the positions.
        lag_s: For "smooth", how far estimates may lag. None sets no limit.
        length_s: In place of `taps`: seconds, or "full" for all that "smooth" models.
        clock_ppm: By how much the mic's clock runs fast, which is then taken out; "auto" measures it at a rest. None
            is "auto" for "smooth" with no lag, except on a live run's own audio. Otherwise drift is only warned of.
        force: Whether to overwrite an earlier run.
        progress: Called with the seconds that are done, and those in all.

    Returns:
        a `Run`.

    Raises:
        ValueError, before anything is written, for a file or an argument that cannot be used, or an output that exists.
        OSError if reading or writing fails.

    Example:
        >>> import soundfile
        >>> soundfile.write("feed.wav", feed, 16000, "FLOAT")
        >>> soundfile.write("mic.wav", np.pad(mic, (800, 0)), 16000, "FLOAT")
        >>> run = streamrir.replay("feed.wav", "mic.wav", "run", taps=320)
        >>> run.rirs.shape, run.rir_at(0.5).shape, run.warnings
        ((66, 1, 320), (1, 320), [])
        >>> streamrir.open_run("run").duration_s
        1.05
    """
    pair = FilePair(feed, mic, as_channel_list(feed_channel), mic_channels)
    rate = working_rate(samplerate, lambda: pair.mic.samplerate)
    settings = Settings(rate, taps, method, omega, process_noise, measurement_noise, speed_m_s=speed_m_s, lag_s=lag_s)
    given_s = given_start(start_after_s)
    plan = Plan.for_run(settings.with_length(length_s), route, given_s or 0.0, delay)
    clock = chosen_clock(clock_ppm, plan, pair)
    check_run_folder(Path(output), force, [pair.feed.path, pair.mic.path])
    check_method(plan.settings, pair.channels)
    plan = still_if_swept(with_live_route(plan, pair), pair)
    builder_for(plan.settings)  # compiled together with what the prescan needs, it is ready sooner
    plan = prescanned(plan, pair, clock)
    return _replay_pair(pair, Path(output), *_with_timed_route(plan, pair, route, given_s), progress)


def _replay_pair(pair: FilePair, folder: Path, plan: Plan, warnings: list[str], progress: Progress | None) -> Run:
    kept = make_way_for_replay(folder)
    with closing(Session(folder, plan, pair.channels, pair.rates, pair.source)) as session:
        session.warn(pair.warnings + warnings)
        session.note(kept + pair.notes(plan.settings.samplerate))
        for blocks in pair.blocks():
            session.push(*blocks)
            if progress:
                progress(session.done_s, pair.mic.duration_s)
        session.finish()
    return open_run(folder)


def _with_timed_route(plan: Plan, pair: FilePair, route: Route | None, given_s: float | None) -> tuple[Plan, list[str]]:
    """Find the route's start from the sound, or check it. A few waypoints are only a sketch, and are not checked."""
    if given_s is not None and not (route and route.positions_m is not None and len(route.times_s) >= FEWEST_ROWS):
        return plan, []
    if not (log := route and log_of(route)):
        if given_s is None:
            raise InputError("--start-after auto needs a route with positions or angles that change.")
        return plan, []
    from streamrir.field.log import bands, log_check
    from streamrir.field.scanning import read_scan

    with Spool() as spool, one_blas_thread():
        opening = partial(takewhile, lambda block: block.start <= bands.OPENING_S * plan.settings.samplerate)
        if not (scan := read_scan(SteadyReader(pair, plan), spool, log.usual_speed_m_s, through=opening)):
            unfound = "The log's clock could not be found from so little echo; it starts at 0."
            return plan, [unfound] if given_s is None else []
        if given_s is not None:
            return plan, warnings_of(log_check.gross_offset(bands.TestBands(scan), log._replace(start_after_s=given_s)))
        log, found = log_check.timed(bands.TestBands(scan), log, None)
    note = f"By the sound, the log's clock starts {log.start_after_s:z.4f} s into the recording."
    return replace(plan, start_after_s=round(log.start_after_s, 6), notes=(*plan.notes, note)), warnings_of(found)
