"""Cancel the echo in a recorded pair of files."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.basics.errors import InputError
from streamrir.basics.metrics import ratio_db
from streamrir.basics.rumble import audible_energies
from streamrir.basics.settings import TAIL_S
from streamrir.basics.signals import Array
from streamrir.files.output import WavWriter, check_output
from streamrir.files.pair import Pair, Progress
from streamrir.methods.echo.mixer import EchoMixer
from streamrir.motion.route import Route
from streamrir.runs.scout import scout
from streamrir.streaming.canceller import SAMPLERATE_RANGE_HZ, canceller_plan
from streamrir.streaming.cleaner import Cleaner
from streamrir.streaming.pipeline import Outcome, Pipeline
from streamrir.streaming.plan import Plan

DRIFT_ROOM = 2.5e-4  # a causal canceller needs the feed to stay ahead, even as the clocks drift this much (up to 1 s)
JUMP_ROOM_S = 0.25  # and as the latency falls by this much
LOOK_AHEAD_BLOCKS = 24  # longer than the keeper takes to know a room again, so that none of that time leaks


class Cancelled(NamedTuple):
    reduction_db: float  # mic power over output power, infrasound apart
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
    rate, mics = pair.mic.samplerate, pair.channels.mics
    if not SAMPLERATE_RANGE_HZ[0] <= rate <= SAMPLERATE_RANGE_HZ[1]:
        raise InputError(f"{pair.mic.path} is {rate} Hz, and the canceller works at 8 to 48 kHz; resample it first.")
    check_output(output, force, [pair.feed.path, pair.mic.path])
    plan = canceller_plan(rate, route, tail_s, 0)
    scouted = scout(pair, Plan.for_run(plan.settings, None, 0, delay))
    block = plan.settings.block
    # The mic is held back until the feed is this far ahead of it.
    lead = round(JUMP_ROOM_S * rate) + min(math.ceil(DRIFT_ROOM * pair.mic.frames), rate)
    lag = max(0, lead - scouted.delay)
    plan = replace(plan, start_after_s=lag / rate, delay=scouted.delay + lag)
    pipeline = Pipeline(plan, pair.channels, pair.rates, EchoMixer)
    cleaner = Cleaner(pipeline, block, mics, echo_exists=scouted.found)

    energies = np.zeros(2)
    with WavWriter(output, rate, mics) as writer:
        for outcome in _late(_outcomes(pipeline, pair.blocks(lag)), LOOK_AHEAD_BLOCKS):
            clean = cleaner.output(outcome)
            writer.write(clean[max(0, lag - outcome.block.start) :])
            energies += audible_energies(outcome.mic.T).sum(), audible_energies(clean.T).sum()
            if progress:
                progress(writer.rows / rate, pair.mic.duration_s)
    # Echo may have been found by the canceller itself, or later than the scout listens.
    diagnosis = scouted.warnings * (scouted.found or not cleaner.echo_exists)
    warnings = pair.warnings + pipeline.warnings + diagnosis
    return Cancelled(float(ratio_db(*energies)), pipeline.aligner.delay - lag, warnings)


def _outcomes(pipeline: Pipeline, blocks: Iterable[tuple[Array, Array]]) -> Iterator[Outcome]:
    for feed, mic in blocks:
        yield from pipeline.push(feed, mic)
    yield from pipeline.finish()


def _late(outcomes: Iterable[Outcome], blocks: int) -> Iterator[Outcome]:
    held: deque[Outcome] = deque()
    for outcome in outcomes:
        held.append(outcome)
        if len(held) > blocks:
            yield held.popleft()
    yield from held
