"""Cancel the echo in a recorded pair of files."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.cancel.canceller import SAMPLERATE_RANGE_HZ, canceller_plan
from streamrir.cancel.echo_pipeline import EchoPipeline
from streamrir.cancel.echo_remover import EchoRemover
from streamrir.dsp.metrics import ratio_db
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array
from streamrir.files.output import WavWriter, check_output
from streamrir.files.pair import Pair, Progress
from streamrir.frontend.plan import Plan
from streamrir.frontend.prescan import find_first_delay
from streamrir.motion.route import Route
from streamrir.report.advice import warnings_of
from streamrir.report.errors import InputError
from streamrir.settings import TAIL_S
from streamrir.streaming.outcome import Outcome

DRIFT_ALLOWED = 2.5e-4  # the feed must stay ahead of its echo, even as the clocks drift this much (up to 1 s)
JUMP_ALLOWED_S = 0.25  # and as the latency falls by this much
LOOK_AHEAD_BLOCKS = 24  # longer than the foreground filter takes to know a room again, so that none of that time leaks


class Choices(NamedTuple):
    """As `EchoCanceller` takes them."""

    route: Route | None = None
    delay: int | None = None  # None finds it
    tail_s: float = TAIL_S
    suppress: str | None = None


class Cancelled(NamedTuple):
    reduction_db: float  # mic power over output power, infrasound apart
    delay_samples: int
    warnings: list[str]


def cancel_pair(
    pair: Pair, output: Path, choices: Choices, force: bool = False, progress: Progress | None = None
) -> Cancelled:
    """Write the mic less its echo, at the mic's rate and lined up with it."""
    rate, mics = pair.mic.samplerate, pair.channels.mics
    if not SAMPLERATE_RANGE_HZ[0] <= rate <= SAMPLERATE_RANGE_HZ[1]:
        raise InputError(f"{pair.mic.path} is {rate} Hz, and the canceller works at 8 to 48 kHz; resample it first.")
    check_output(output, force, [pair.feed.path, pair.mic.path])
    plan = canceller_plan(rate, choices.route, choices.tail_s, 0)
    first = find_first_delay(pair, Plan.for_run(plan.settings, None, 0, choices.delay))
    block = plan.settings.block
    # The mic is held back until the feed is this far ahead of it.
    lead = round(JUMP_ALLOWED_S * rate) + min(math.ceil(DRIFT_ALLOWED * pair.mic.frames), rate)
    lag = max(0, lead - first.delay)
    plan = replace(plan, start_after_s=lag / rate, delay=first.delay + lag)
    pipeline = EchoPipeline(plan, pair.channels, pair.rates)
    remover = EchoRemover(pipeline, block, mics, choices.suppress, echo_exists=first.found)
    energies, frames = np.zeros(2), 0

    def outputs() -> Iterator[Array]:
        for outcome in _late(_outcomes(pipeline, pair.blocks(lag)), LOOK_AHEAD_BLOCKS):
            energies[0] += audible_energies(outcome.mic.T).sum()
            yield remover.output(outcome)
        yield from remover.finish()

    with WavWriter(output, rate, mics) as writer:
        for clean in filter(len, outputs()):
            writer.write(clean[max(0, lag - frames) :])
            energies[1], frames = energies[1] + audible_energies(clean.T).sum(), frames + len(clean)
            if progress:
                progress(writer.rows / rate, pair.mic.duration_s)
    # Echo may have been found by the canceller itself, or later than the first look went.
    diagnosis = first.warnings * (first.found or not remover.echo_exists)
    warnings = pair.warnings + warnings_of(pipeline.findings) + diagnosis
    return Cancelled(float(ratio_db(*energies)), pipeline.aligner.delay - lag, warnings)


def _outcomes(pipeline: EchoPipeline, blocks: Iterable[tuple[Array, Array]]) -> Iterator[Outcome]:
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
