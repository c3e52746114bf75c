"""Replay a recorded pair of files into a run folder."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from streamrir.alignment.aligner import Timing
from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, check_channels, working_rate
from streamrir.basics.signals import as_channel_list
from streamrir.files.pair import Pair, Progress
from streamrir.files.recordings import make_way_for_replay
from streamrir.methods.catalogue import suited_to_room
from streamrir.motion.route import Route
from streamrir.runs.positions import with_live_route
from streamrir.runs.reader import Run, open_run
from streamrir.runs.scout import opening, scout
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
    samplerate: int | str = DEFAULT_SAMPLERATE,
    delay: int | None = None,
    feed_channel: int | Sequence[int] | None = None,
    mic_channels: Sequence[int] | None = None,
    start_after_s: float = 0.0,
    speed_m_s: float | None = None,
    lag_s: float | None = None,
    process_noise: float | None = None,
    measurement_noise: float | None = None,
    length_s: float | str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Track a recorded pair into the run folder `output`, in constant memory, and open it.

    The arguments are those of `streamrir replay`. `delay=None` finds and follows the delay, `samplerate` may be
    "native", and `length_s`, in place of `taps`, may be "full". What the user should know about the
    files is in the run's `warnings`.
    """
    pair = Pair(feed, mic, as_channel_list(feed_channel), mic_channels)
    rate = working_rate(samplerate, lambda: pair.mic.samplerate)
    settings = Settings(rate, taps, method, omega, process_noise, measurement_noise, speed_m_s=speed_m_s, lag_s=lag_s)
    plan = Plan.for_run(settings.with_length(length_s), route, start_after_s, delay)
    return replay_pair(pair, Path(output), plan, force, progress)


def replay_pair(pair: Pair, folder: Path, plan: Plan, force: bool, progress: Progress | None) -> Run:
    check_run_folder(folder, force, [pair.feed.path, pair.mic.path])
    check_channels(plan.settings, pair.channels)
    source = {
        "feed": str(pair.feed.path),
        "mic": str(pair.mic.path),
        "feed_channel": one_or_all([column + 1 for column in pair.feed.columns]),
        "mic_channels": [column + 1 for column in pair.mic.columns],
    }
    plan = _prepared(with_live_route(plan, pair), pair)
    kept = make_way_for_replay(folder)
    with closing(Session(folder, plan, pair.channels, pair.rates, source)) as session:
        session.warn(pair.warnings)
        session.note(kept + pair.notes(plan.settings.samplerate))
        for blocks in pair.blocks():
            session.push(*blocks)
            if progress:
                progress(session.done_s, pair.mic.duration_s)
        session.finish()
    return open_run(folder)


def _prepared(plan: Plan, pair: Pair) -> Plan:
    """With what a first look at the files shows: where to seek the delay, and how long the room rings."""
    delay = plan.delay
    if plan.timing is Timing.FOLLOWED:
        found = scout(pair, plan)
        # A long sweep is half over before its delay shows. Other runs find it as they would have live.
        plan, delay = replace(plan, delay=found.delay if plan.settings.is_still else found.origin), found.delay
    return replace(plan, settings=suited_to_room(plan.settings, pair.channels, lambda: opening(pair, plan, delay)))
