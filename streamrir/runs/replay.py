"""What can be done with a recorded pair of files: replay it into a run folder, or cancel its echo."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.alignment.aligner import Aligner
from streamrir.alignment.diagnosis import PairCheck
from streamrir.basics.errors import InputError
from streamrir.basics.metrics import ratio_db
from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, TAIL_S, Settings
from streamrir.files.output import WavWriter, check_output
from streamrir.files.pair import Pair
from streamrir.motion.route import Route
from streamrir.runs.reader import Run, open_run
from streamrir.runs.session import Plan, Session
from streamrir.runs.writer import check_run_folder
from streamrir.streaming.canceller import SAMPLERATE_RANGE_HZ, EchoCanceller, early_taps

Progress = Callable[[float, float], None]  # seconds of audio done, and in all

DRIFT_ROOM = 2.5e-4  # a causal canceller needs the feed to stay ahead, even as the clocks drift this much (up to 1 s)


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
    feed_channel: int | None = None,
    mic_channels: Sequence[int] | None = None,
    start_after_s: float = 0.0,
    speed_m_s: float | None = None,
    process_noise: float | None = None,
    measurement_noise: float | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Track a recorded pair into the run folder `output`, in constant memory, and open it.

    The arguments are those of `streamrir replay`. `delay=None` finds and follows the delay. What the
    user should know about the files is in the run's `warnings`.
    """
    smooth = method == "smooth"
    settings = Settings(samplerate, taps, "adaptive" if smooth else method, omega, process_noise, measurement_noise)
    plan = Plan(settings, route, start_after_s, delay, smooth, speed_m_s)
    return replay_pair(Pair(feed, mic, feed_channel, mic_channels), Path(output), plan, force, progress)


def replay_pair(pair: Pair, folder: Path, plan: Plan, force: bool, progress: Progress | None) -> Run:
    check_run_folder(folder, force, [pair.feed.path, pair.mic.path])
    source = {
        "feed": str(pair.feed.path),
        "mic": str(pair.mic.path),
        "feed_channel": pair.feed.columns[0] + 1,
        "mic_channels": [column + 1 for column in pair.mic.columns],
    }
    samplerate = plan.settings.samplerate
    with closing(Session(folder, plan, len(pair.mic.columns), source)) as session:
        session.warn(pair.notes(samplerate))
        for blocks in pair.blocks(samplerate):
            session.push(*blocks)
            if progress:
                progress(session.done_s, pair.mic.duration_s)
        session.finish()
    return open_run(folder)


class Cancelled(NamedTuple):
    reduction_db: float  # mic power over output power
    delay_samples: int
    warnings: list[str]


def cancel_pair(
    pair: Pair,
    output: Path,
    route: Route | None = None,
    delay: int | None = None,
    tail_s: float = TAIL_S,
    force: bool = False,
    progress: Progress | None = None,
) -> Cancelled:
    """Write the mic less its echo, at the mic's rate and lined up with it."""
    rate, mics = pair.mic.samplerate, len(pair.mic.columns)
    if not SAMPLERATE_RANGE_HZ[0] <= rate <= SAMPLERATE_RANGE_HZ[1]:
        raise InputError(f"{pair.mic.path} is {rate} Hz, and the canceller works at 8 to 48 kHz; resample it first.")
    check_output(output, force, [pair.feed.path, pair.mic.path])
    first_delay, warnings = _look_ahead(pair, delay)
    lag = max(0, min(math.ceil(DRIFT_ROOM * pair.mic.frames), rate) - first_delay)
    route = route and replace(route, times_s=route.times_s + lag / rate)
    canceller = EchoCanceller(rate, route, tail_s=tail_s, delay=first_delay + lag, mics=mics)

    energies, skip = np.zeros(2), lag + canceller.latency
    with WavWriter(output, rate, mics) as writer:
        for feed, mic in pair.blocks(rate, lag):
            clean = canceller.process(feed, mic)
            writer.write(clean[skip:])
            skip = max(0, skip - len(clean))
            energies += np.sum(mic**2, dtype=float), np.sum(clean**2, dtype=float)
            if progress:
                progress(writer.rows / rate, pair.mic.duration_s)
        writer.write(canceller.flush()[skip:])
    return Cancelled(float(ratio_db(*energies)), canceller.delay - lag, pair.notes(rate) + warnings)


def _look_ahead(pair: Pair, delay: int | None) -> tuple[int, list[str]]:
    """Find the delay first, which spares the canceller its search and lets the mic lead the feed."""
    rate, taps = pair.mic.samplerate, early_taps(pair.mic.samplerate)
    scout, check = Aligner(rate, taps, len(pair.mic.columns), delay=delay or 0, follow=delay is None), PairCheck()
    for blocks in pair.blocks(rate):
        check.add(*blocks)
        if any(block.first_found for block in scout.push(*blocks)):
            break
    next(scout.finish(), None)
    return scout.delay, check.warnings(scout.onset_lag, None, rate)
