"""A first look at a recorded pair: its delay, even if one file began long before the other, and its sound."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.files.pair import Pair
from streamrir.files.recordings import is_raw_recording, live_info
from streamrir.frontend.clock.known import Clock, measured_clock
from streamrir.frontend.delay.aligner import AlignedBlock, Aligner, Timing
from streamrir.frontend.diagnosis import PairCheck
from streamrir.frontend.intake import Intake
from streamrir.frontend.plan import Plan
from streamrir.methods.catalogue import suited_to_room
from streamrir.runs.pair_reader import PairReader

FURTHER_ORIGINS_S = (4.0, 7.9, -2.5, -6.5)  # with the usual range, the searches around these cover −8.5 to 10 s
LOUD_FRACTION = 0.03  # of the feed's peak
OPENING_S = 8.0  # of sound that the room's decay is judged from
LONGEST_S = 60.0  # of a sounding feed, for each search


class FirstDelay(NamedTuple):
    found: bool
    origin: int  # the delay that the search began from
    delay: int
    warnings: list[str]


def usual_clock(pair: Pair, plan: Plan) -> Clock | None:
    """None if it is to be measured first."""
    if plan.settings.method != "smooth" or plan.settings.lag_s is not None:
        return plan.clock
    is_live = is_raw_recording(pair.feed.path) and is_raw_recording(pair.mic.path)
    live = live_info(pair.mic.path.parent) if is_live else None
    return Clock(0.0) if live and not live.get("clock_ppm") else None


def prepared(plan: Plan, pair: Pair, clock: Clock | None) -> Plan:
    """With what a first look at the files shows: where to seek the delay, the clock, and how long the room rings."""
    delay = plan.delay
    if plan.timing is Timing.FOLLOWED:
        found = find_first_delay(pair, plan)
        # A long sweep is half over before its delay shows. Other runs find it as they would have live.
        first = found.delay if plan.settings.is_still else found.origin
        plan, delay = replace(plan, delay=first, timing=Timing.FORESEEN), found.delay
    plan = replace(plan, clock=clock or measured_clock(lined_up(pair, plan), plan.settings, pair.channels))
    return replace(plan, settings=suited_to_room(plan.settings, pair.channels, lambda: opening(pair, plan, delay)))


def find_first_delay(pair: Pair, plan: Plan) -> FirstDelay:
    """Search around the plan's delay, and then further out unless the user gave it."""
    first = _search(pair, plan, plan.delay)
    if first.found or plan.delay:
        return first
    for seconds in FURTHER_ORIGINS_S:
        longest_s = (pair.mic if seconds > 0 else pair.feed).duration_s
        if (
            abs(seconds) / 2 < longest_s
            and (further := _search(pair, plan, round(seconds * plan.settings.samplerate))).found
        ):
            return further
    return first


def lined_up(pair: Pair, plan: Plan) -> Iterator[tuple[Array, AlignedBlock]]:
    """Each block of the pair, with its (loudspeakers, block) feed."""
    reader = PairReader(pair, plan)
    return ((reader.aligner.feed_for(block, len(block.mic)), block) for block in reader.blocks())


def opening(pair: Pair, plan: Plan, delay: int) -> tuple[Array, Array]:
    """The first seconds from where the feed is loud, lined up, as (frames, loudspeakers) and (frames, mics)."""
    loud = LOUD_FRACTION * pair.feed.stats.peaks.max()
    kept = [(np.zeros((0, pair.channels.loudspeakers)), np.zeros((0, pair.channels.mics)))]
    for feed, block in lined_up(pair, replace(plan, delay=delay, timing=Timing.TRUSTED)):
        if len(kept) > 1 or np.abs(feed).max() > loud:
            kept.append((feed.T, block.mic))
        if len(kept) * len(block.mic) > OPENING_S * plan.settings.samplerate:
            break
    feed, mic = (np.concatenate(each, dtype=np.float32) for each in zip(*kept, strict=True))
    return feed, mic


def _search(pair: Pair, plan: Plan, origin: int) -> FirstDelay:
    rate = plan.settings.samplerate
    aligner = Aligner(rate, plan.settings.taps, pair.channels, delay=origin, timing=plan.timing)
    intake, check, sounded_s = Intake(pair.rates, rate, pair.channels), PairCheck(pair.channels.loudspeakers), 0.0
    is_found = False
    for blocks in pair.blocks():
        feed, mic = intake.push(*blocks)
        check.add(feed, mic)
        sounded_s += feed.any() * len(feed) / rate
        is_found = any(block.first_found for block in aligner.push(feed, mic)) or is_found
        if (is_found and (aligner.is_sharp or not plan.settings.is_still)) or sounded_s > LONGEST_S:
            break
    next(aligner.finish(), None)
    return FirstDelay(aligner.is_settled, origin, aligner.delay, check.warnings(aligner.onset, None, rate))
