"""What a whole recording shows before it is processed: its delay, its clock, and how long its room rings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrir.files.pair import Recording
from streamrir.frontend.clock.known import Clock, given_clock, measured_clock
from streamrir.frontend.clock.sweep_drift import possible_drift
from streamrir.frontend.delay.aligner import AlignedBlock, Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.frontend.survey import Survey
from streamrir.frontend.whole import LOUD_FRACTION, OPENING_S, Whole, holds_single_sweep
from streamrir.machine import one_blas_thread
from streamrir.methods.catalogue import with_full_length
from streamrir.report.findings import FeedLooped, SweepHidesClocks, TakenAsStill
from streamrir.settings import Settings

FURTHER_ORIGINS_S = (4.0, 7.9, -2.5, -6.5)  # with the usual range, the searches around these cover −8.5 to 10 s
SEARCHED_S = 60.0  # of a sounding feed, for each search
SURVEYED_S = 1.5  # of a microphone that may move, ...
SMOOTHING_GAIN = 6.0  # ... whose bass then has so many times the error that smoothing will leave


class FirstDelay(NamedTuple):
    found: bool
    origin: int  # the delay that the search began from
    delay: int
    warnings: list[str]


def chosen_clock(clock_ppm: object, plan: Plan, recording: Recording) -> Clock | None:
    """From the user's `clock_ppm`, or None for the usual. Returns None if it is to be measured first."""
    if clock_ppm is not None:
        return given_clock(clock_ppm)
    if not plan.settings.is_offline:
        return plan.clock
    return Clock(0.0) if recording.has_one_clock else None


def prescanned(plan: Plan, recording: Recording, clock: Clock | None, found: FirstDelay | None = None) -> Plan:
    """With where to seek the delay, the clock unless that is given, and the room's decay."""
    if plan.settings.is_still:
        return _prescanned_still(plan, recording, clock)
    delay = plan.delay
    if plan.timing is Timing.FOLLOWED:
        found = found or find_first_delay(recording, plan)
        delay = found.delay
        # The run finds the delay again, as it would have live.
        plan = _if_looped(plan, recording, found) or replace(plan, delay=found.origin, timing=Timing.FORESEEN)
    plan = with_clock(plan, recording, clock)
    if not plan.settings.is_offline:
        return replace(plan, settings=with_full_length(plan.settings, recording.channels))
    heard = opening(recording, plan, delay)
    plan = replace(plan, settings=with_full_length(_with_decay(plan.settings, heard), recording.channels))
    return _with_margin(plan, heard) if plan.timing is Timing.FORESEEN and not plan.route else plan


def _with_decay(settings: Settings, heard: Whole) -> Settings:
    from streamrir.methods.offline.reverberation_time import reverberation_time_s

    with one_blas_thread():
        return replace(settings, decay_s=reverberation_time_s(heard.feed, heard.mics[0], settings.samplerate))


def _with_margin(plan: Plan, heard: Whole) -> Plan:
    """Sound before the peak lasts long only in the bass, where a moving microphone is as good as still for a moment."""
    samples = round(SURVEYED_S * heard.samplerate)
    if heard.mics.shape[1] < samples:
        return plan
    found = Survey(heard._replace(mics=heard.mics[:, :samples]), 0).placing(plan.settings, SMOOTHING_GAIN)
    return replace(plan, placing=found and found[1])


def still_if_swept(plan: Plan, recording: Recording) -> Plan:
    """Offline smoothing can make nothing else of a single sweep, unless it is told that the microphone moved."""
    settings = plan.settings
    is_open = settings.is_offline and settings.speed_m_s is None
    is_moved = plan.mic_path and plan.mic_path.distances_m[-1]
    if not is_open or is_moved or not holds_single_sweep(recording):
        return plan
    return replace(plan, settings=replace(settings, speed_m_s=0.0), is_single_sweep=True, findings=(TakenAsStill(),))


def _prescanned_still(plan: Plan, recording: Recording, clock: Clock | None) -> Plan:
    """The response is fitted once beforehand, to see where it begins and how long it lasts."""
    is_sweep = plan.is_single_sweep or holds_single_sweep(recording)
    plan = replace(plan, is_single_sweep=is_sweep)
    is_sought = plan.timing is Timing.FOLLOWED
    if is_sought:
        plan = _with_still_delay(plan, recording)
    # One sweep cannot show a drift: taking one out would only disperse its response.
    plan = with_clock(plan, recording, clock or (Clock(None, (SweepHidesClocks(),)) if is_sweep else None))
    whole = Whole.of(recording, plan)
    may_jump = not is_sweep and plan.timing is not Timing.SETTLED
    survey = Survey(whole.cut_after_opening(plan.delay) if may_jump else whole, plan.delay)
    plan = replace(plan, settings=with_full_length(replace(plan.settings, decay_s=survey.decay_s), recording.channels))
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


def opening(recording: Recording, plan: Plan, delay: int) -> Whole:
    """The first seconds from where the feed is loud, lined up, with the loudest microphone."""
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
    heard = np.concatenate(mics).T
    return Whole(np.concatenate(feeds).T, heard[[np.vecdot(heard, heard).argmax()]], plan.settings.samplerate)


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
        if aligner.is_settled or sounded_s > SEARCHED_S:
            break
    aligner.end(front_end.intake.feed)
    front_end.next_block()  # which takes up a delay that was found at the very end
    return FirstDelay(aligner.is_settled, plan.delay, aligner.delay, front_end.pair_warnings())
