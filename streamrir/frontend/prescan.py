"""What a whole recording shows before it is processed: its delay, its clock, and how long its room rings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.files.pair import Recording
from streamrir.frontend.clock.known import Clock, given_clock, measured_clock
from streamrir.frontend.delay.aligner import AlignedBlock, Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.methods.catalogue import suited_to_room

FURTHER_ORIGINS_S = (4.0, 7.9, -2.5, -6.5)  # with the usual range, the searches around these cover −8.5 to 10 s
LOUD_FRACTION = 0.03  # of the feed's peak
OPENING_S = 8.0  # of sound that the room's decay is judged from
LONGEST_S = 60.0  # of a sounding feed, for each search


class FirstDelay(NamedTuple):
    found: bool
    origin: int  # the delay that the search began from
    delay: int
    warnings: list[str]


def chosen_clock(clock_ppm: object, plan: Plan, recording: Recording) -> Clock | None:
    """From the user's `clock_ppm`, or None for the usual. Returns None if it is to be measured first."""
    if clock_ppm is not None:
        return given_clock(clock_ppm)
    if plan.settings.method != "smooth" or plan.settings.lag_s is not None:
        return plan.clock
    return Clock(0.0) if recording.has_one_clock else None


def prescanned(plan: Plan, recording: Recording, clock: Clock | None) -> Plan:
    """With where to seek the delay, the clock unless that is given, and the room's decay."""
    delay = plan.delay
    if plan.timing is Timing.FOLLOWED:
        found = find_first_delay(recording, plan)
        delay = found.delay
        # A long sweep is half over before its delay shows. Other runs find it as they would have live.
        plan = replace(plan, delay=found.delay if plan.settings.is_still else found.origin, timing=Timing.FORESEEN)
    plan = with_clock(plan, recording, clock)
    settings = suited_to_room(plan.settings, recording.channels, lambda: opening(recording, plan, delay))
    return replace(plan, settings=settings)


def with_clock(plan: Plan, recording: Recording, clock: Clock | None) -> Plan:
    return replace(plan, clock=clock or measured_clock(_blocks(recording, plan), plan.settings, recording.channels))


def find_first_delay(recording: Recording, plan: Plan) -> FirstDelay:
    """Search around the plan's delay, and then further out unless the user gave it."""
    first = _search(recording, plan)
    if first.found or plan.delay:
        return first
    feed_s = recording.feed_stats.frames / recording.rates[0]
    for origin_s in FURTHER_ORIGINS_S:
        if abs(origin_s) / 2 < (recording.duration_s if origin_s > 0 else feed_s):
            further = _search(recording, replace(plan, delay=round(origin_s * plan.settings.samplerate)))
            if further.found:
                return further
    return first


def _blocks(recording: Recording, plan: Plan) -> Iterator[AlignedBlock]:
    return FrontEnd.for_reading(plan, recording).read(recording)


def opening(recording: Recording, plan: Plan, delay: int) -> tuple[Array, Array]:
    """The first seconds from where the feed is loud, lined up, as (frames, loudspeakers) and (frames, mics)."""
    loud = LOUD_FRACTION * recording.feed_stats.peaks.max()
    feeds = [np.zeros((0, recording.channels.loudspeakers), np.float32)]
    mics = [np.zeros((0, recording.channels.mics), np.float32)]
    for block in _blocks(recording, replace(plan, delay=delay, timing=Timing.LINED_UP)):
        feed = block.recent_feed(len(block.mic))
        if len(feeds) > 1 or np.abs(feed).max() > loud:
            feeds.append(feed.T)
            mics.append(block.mic)
        if len(feeds) * len(block.mic) > OPENING_S * plan.settings.samplerate:
            break
    return np.concatenate(feeds), np.concatenate(mics)


def _search(recording: Recording, plan: Plan) -> FirstDelay:
    front_end = FrontEnd.for_reading(plan, recording)
    aligner = front_end.aligner
    sounded_s = 0.0
    for feed, mic in recording.blocks():
        front_end.add(feed, mic)
        sounded_s += len(feed) / recording.rates[0] if feed.any() else 0
        for block in front_end.blocks():
            if block.first_found:
                break
        if (aligner.is_settled and (aligner.is_sharp or not plan.settings.is_still)) or sounded_s > LONGEST_S:
            break
    aligner.end(front_end.intake.feed)
    front_end.next_block()  # which takes up a delay that was found at the very end
    return FirstDelay(aligner.is_settled, plan.delay, aligner.delay, front_end.pair_warnings())
