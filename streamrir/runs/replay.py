"""Replay a recorded pair of files into a run folder."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from streamrir.alignment.aligner import Timing
from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, check_channels
from streamrir.basics.signals import as_channel_list
from streamrir.files.pair import Pair, Progress
from streamrir.motion.route import Route
from streamrir.runs.reader import Run, open_run
from streamrir.runs.scout import scout
from streamrir.runs.session import Session, one_or_all
from streamrir.runs.writer import check_run_folder
from streamrir.streaming.plan import Plan


def replay(
    feed: str | Path,
    mic: str | Path,
    output: str | Path,
    *,
    route: Route | None = None,
    method: str = "adaptive",
    taps: int = DEFAULT_TAPS,
    omega: int = 1,
    samplerate: int = DEFAULT_SAMPLERATE,
    delay: int | None = None,
    feed_channel: int | Sequence[int] | None = None,
    mic_channels: Sequence[int] | None = None,
    start_after_s: float = 0.0,
    speed_m_s: float | None = None,
    lag_s: float | None = None,
    process_noise: float | None = None,
    measurement_noise: float | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Track a recorded pair into the run folder `output`, in constant memory, and open it.

    The arguments are those of `streamrir replay`. `delay=None` finds and follows the delay. What the
    user should know about the files is in the run's `warnings`.
    """
    settings = Settings(
        samplerate, taps, method, omega, process_noise, measurement_noise, speed_m_s=speed_m_s, lag_s=lag_s
    )
    plan = Plan.for_run(settings, route, start_after_s, delay)
    return replay_pair(
        Pair(feed, mic, as_channel_list(feed_channel), mic_channels), Path(output), plan, force, progress
    )


def replay_pair(pair: Pair, folder: Path, plan: Plan, force: bool, progress: Progress | None) -> Run:
    check_run_folder(folder, force, [pair.feed.path, pair.mic.path])
    check_channels(plan.settings, pair.channels)
    source = {
        "feed": str(pair.feed.path),
        "mic": str(pair.mic.path),
        "feed_channel": one_or_all([column + 1 for column in pair.feed.columns]),
        "mic_channels": [column + 1 for column in pair.mic.columns],
    }
    if plan.timing is Timing.FOLLOWED:
        found = scout(pair, plan)
        # A long sweep is half over before its delay shows. Other runs find it as they would have live.
        plan = replace(plan, delay=found.delay if plan.settings.is_still else found.origin)
    with closing(Session(folder, plan, pair.channels, pair.rates, source)) as session:
        session.warn(pair.warnings)
        session.note(pair.notes(plan.settings.samplerate))
        for blocks in pair.blocks():
            session.push(*blocks)
            if progress:
                progress(session.done_s, pair.mic.duration_s)
        session.finish()
    return open_run(folder)
