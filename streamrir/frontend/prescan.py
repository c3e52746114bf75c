"""What a whole recording shows before it is processed: its delay, its clock, and how long its room rings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.files.pair import Recording
from streamrir.frontend.clock.known import Clock, given_clock, measured_clock
from streamrir.frontend.clock.sweep_drift import possible_drift
from streamrir.frontend.delay.aligner import AlignedBlock, Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.frontend.survey import Survey
from streamrir.frontend.whole import LOUD_FRACTION, OPENING_S, Whole, holds_single_sweep
from streamrir.methods.catalogue import suited_to_room
from streamrir.report.findings import FeedLooped, SweepHidesClocks, TakenAsStill

FURTHER_ORIGINS_S = (4.0, 7.9, -2.5, -6.5)  # with the usual range, the searches around these cover −8.5 to 10 s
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
    if plan.settings.is_still:
        return _prescanned_still(plan, recording, clock)
    delay = plan.delay
    if plan.timing is Timing.FOLLOWED:
        found = find_first_delay(recording, plan)
        delay = found.delay
        # The run finds the delay again, as it would have live.
        plan = _if_looped(plan, recording, found) or replace(plan, delay=found.origin, timing=Timing.FORESEEN)
    plan = with_clock(plan, recording, clock)
    settings = suited_to_room(plan.settings, recording.channels, lambda: opening(recording, plan, delay))
    return replace(plan, settings=settings)


def still_if_swept(plan: Plan, recording: Recording) -> Plan:
    """Offline smoothing can make nothing else of a single sweep, unless it is told that the microphone moved."""
    settings = plan.settings
    is_open = settings.method == "smooth" and settings.lag_s is None and settings.speed_m_s is None
    is_moved = plan.mic_path and plan.mic_path.distances_m[-1]
    if not is_open or is_moved or not holds_single_sweep(recording):
        return plan
    return replace(plan, settings=replace(settings, speed_m_s=0.0), findings=(TakenAsStill(),))


def _prescanned_still(plan: Plan, recording: Recording, clock: Clock | None) -> Plan:
    """The response is fitted once beforehand, to see where it begins and how long it lasts."""
    is_sweep = holds_single_sweep(recording)
    plan = replace(plan, is_single_sweep=is_sweep)
    is_sought = plan.timing is Timing.FOLLOWED
    if is_sought:
        plan = _with_still_delay(plan, recording)
    # One sweep cannot show a drift: taking one out would only disperse its response.
    plan = with_clock(plan, recording, clock or (Clock(None, (SweepHidesClocks(),)) if is_sweep else None))
    whole = Whole.of(recording, plan)
    survey = Survey(whole if is_sweep or plan.timing is Timing.SETTLED else whole.opening(plan.delay), plan)
    plan = replace(plan, settings=suited_to_room(replace(plan.settings, decay_s=survey.decay_s), recording.channels))
    if is_sweep and not clock and (drift := possible_drift(whole.feed, survey.loudest_rirs, whole.samplerate)):
        plan = replace(plan, clock=Clock(None, (drift,)))
    if is_sought and (found := survey.placing(plan.settings)):
        onset, placing = found
        plan = replace(plan, delay=onset - placing.margin, placing=placing)
    if is_sweep and plan.timing is not Timing.FORESEEN:
        plan = replace(plan, findings=plan.findings + whole.cut_short(plan.delay))
    return plan


def _with_still_delay(plan: Plan, recording: Recording) -> Plan:
    """A jump shows only in frequencies that are played both before and after it, so only there is it followed."""
    first = None if plan.is_single_sweep else find_first_delay(recording, plan)
    if first and first.found:
        return _if_looped(plan, recording, first) or replace(plan, delay=first.delay, timing=Timing.FORESEEN)
    if (lag := Whole.of(recording, plan).loudest_lag()) is None:
        return replace(plan, timing=Timing.FORESEEN)
    return replace(plan, delay=lag, timing=Timing.SETTLED)


def _if_looped(plan: Plan, recording: Recording, first: FirstDelay) -> Plan | None:
    """A feed that the mic holds several times was played in a loop. Its later echoes are no jumps."""
    is_short = 2 * recording.feed_stats.frames / recording.rates[0] < recording.duration_s
    if not (first.found and is_short and Whole.of(recording, plan).is_heard_again(first.delay)):
        return None
    return replace(plan, delay=first.delay, timing=Timing.SETTLED, findings=(*plan.findings, FeedLooped()))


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
        if aligner.is_settled or sounded_s > LONGEST_S:
            break
    aligner.end(front_end.intake.feed)
    front_end.next_block()  # which takes up a delay that was found at the very end
    return FirstDelay(aligner.is_settled, plan.delay, aligner.delay, front_end.pair_warnings())
