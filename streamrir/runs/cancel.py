"""Cancel the echo in a recorded pair of files."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.alignment.aligner import Aligner
from streamrir.alignment.diagnosis import PairCheck
from streamrir.basics.errors import InputError
from streamrir.basics.metrics import ratio_db
from streamrir.basics.settings import TAIL_S
from streamrir.files.output import WavWriter, check_output
from streamrir.files.pair import Pair, Progress
from streamrir.methods.echo.blend import EchoBlend
from streamrir.motion.route import Route
from streamrir.streaming.canceller import SAMPLERATE_RANGE_HZ, canceller_plan
from streamrir.streaming.cleaner import Cleaner
from streamrir.streaming.intake import Intake
from streamrir.streaming.pipeline import Outcome, Pipeline
from streamrir.streaming.plan import Plan

DRIFT_ROOM = 2.5e-4  # a causal canceller needs the feed to stay ahead, even as the clocks drift this much (up to 1 s)
LOOK_AHEAD_BLOCKS = 24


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
    plan = canceller_plan(rate, route, tail_s, 0)
    first_delay, warnings = _look_ahead(pair, Plan.for_run(plan.settings, None, 0, delay))
    lag = max(0, min(math.ceil(DRIFT_ROOM * pair.mic.frames), rate) - first_delay)
    pipeline = Pipeline(replace(plan, start_after_s=lag / rate, delay=first_delay + lag), mics, pair.rates, EchoBlend)
    cleaner = Cleaner(pipeline, plan.settings.block, mics, not warnings)

    def outcomes() -> Iterator[Outcome]:
        held: deque[Outcome] = deque()
        for blocks in pair.blocks(lag):
            for outcome in pipeline.push(*blocks):
                held.append(outcome)
                if len(held) > LOOK_AHEAD_BLOCKS:
                    yield held.popleft()
        yield from [*held, *pipeline.finish()]

    energies, skip = np.zeros(2), lag
    with WavWriter(output, rate, mics) as writer:
        for outcome in outcomes():
            clean = cleaner.output(outcome)
            writer.write(clean[skip:])
            skip = max(0, skip - len(clean))
            energies += np.sum(outcome.mic**2, dtype=float), np.sum(clean**2, dtype=float)
            if progress:
                progress(writer.rows / rate, pair.mic.duration_s)
    return Cancelled(float(ratio_db(*energies)), pipeline.aligner.delay - lag, pair.notes(rate) + warnings)


def _look_ahead(pair: Pair, plan: Plan) -> tuple[int, list[str]]:
    """Find the delay first, which spares the canceller its search and lets the mic lead the feed."""
    rate, mics = pair.mic.samplerate, len(pair.mic.columns)
    scout = Aligner(rate, plan.settings.taps, mics, delay=plan.delay, timing=plan.timing)
    intake, check = Intake(*pair.rates, rate, mics), PairCheck()
    for blocks in pair.blocks():
        feed, mic = intake.push(*blocks)
        check.add(feed, mic)
        if any(block.first_found for block in scout.push(feed, mic)):
            break
    next(scout.finish(), None)
    return scout.delay, check.warnings(scout.onset_lag, None, rate)
