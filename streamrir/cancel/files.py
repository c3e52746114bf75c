"""Cancel the echo in a recorded pair of files."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.cancel.block_processor import BlockProcessor, Cleaned, Options
from streamrir.cancel.canceller import SAMPLERATE_RANGE_HZ, canceller_plan
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array, ratio_db
from streamrir.files.output import WavWriter, check_output
from streamrir.files.pair import FilePair, Progress
from streamrir.frontend.plan import Plan
from streamrir.frontend.prescan import find_first_delay
from streamrir.motion.route import Route
from streamrir.report.advice import warnings_of
from streamrir.report.errors import InputError
from streamrir.settings import TAIL_S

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
    pair: FilePair, output: Path, choices: Choices, force: bool = False, progress: Progress | None = None
) -> Cancelled:
    """Write the mic less its echo, at the mic's rate and lined up with it."""
    rate = pair.mic.samplerate
    if not SAMPLERATE_RANGE_HZ[0] <= rate <= SAMPLERATE_RANGE_HZ[1]:
        raise InputError(f"{pair.mic.path} is {rate} Hz, and the canceller works at 8 to 48 kHz; resample it first.")
    check_output(output, force, [pair.feed.path, pair.mic.path])
    plan = canceller_plan(rate, choices.route, choices.tail_s, 0)
    first = find_first_delay(pair, Plan.for_run(plan.settings, None, 0, choices.delay))
    # The mic is held back until the feed is this far ahead of it.
    lead = round(JUMP_ALLOWED_S * rate) + min(math.ceil(DRIFT_ALLOWED * pair.mic.frames), rate)
    lag = max(0, lead - first.delay)
    plan = replace(plan, start_after_s=lag / rate, delay=first.delay + lag)
    options = Options(choices.suppress, echo_exists=first.found, look_ahead_blocks=LOOK_AHEAD_BLOCKS)
    processor = BlockProcessor(plan, pair.channels, options, pair.rates)
    energies = np.zeros(2)  # of the mic and of the output
    frames = 0
    with WavWriter(output, rate, pair.channels.mics) as writer:
        for cleaned in _all_cleaned(processor, pair.blocks(lag)):
            energies += [audible_energies(each.T).sum() if len(each) else 0 for each in cleaned]
            writer.write(cleaned.output[max(0, lag - frames) :])
            frames += len(cleaned.output)
            if progress:
                progress(writer.rows / rate, pair.duration_s)
    warnings = pair.warnings + warnings_of(processor.findings)
    if first.found or not processor.has_echo:  # or else the canceller has found an echo that the prescan missed
        warnings += first.warnings
    return Cancelled(float(ratio_db(*energies)), processor.front_end.aligner.delay - lag, warnings)


def _all_cleaned(processor: BlockProcessor, blocks: Iterable[tuple[Array, Array]]) -> Iterator[Cleaned]:
    for feed, mic in blocks:
        yield from processor.push(feed, mic)
    yield from processor.finish()
