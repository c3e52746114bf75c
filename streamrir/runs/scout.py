"""Finds the delay of a recorded pair before the real pass, even when one file began long before the other."""

from typing import NamedTuple

import numpy as np

from streamrir.alignment.aligner import Aligner, Timing
from streamrir.alignment.diagnosis import PairCheck
from streamrir.basics.settings import MAX_TAPS
from streamrir.basics.signals import Array
from streamrir.files.pair import Pair
from streamrir.streaming.intake import Intake
from streamrir.streaming.plan import Plan

FURTHER_ORIGINS_S = (4.0, 7.9, -2.5, -6.5)  # with the usual range, the searches around these cover −8.5 to 10 s
LOUD_SHARE = 0.03  # of the feed's peak
OPENING_S = 8.0  # of sound that the room's decay is judged from
LONGEST_S = 60.0  # of a sounding feed, for each search


class Scouted(NamedTuple):
    found: bool
    origin: int  # the delay that the search began from
    delay: int
    warnings: list[str]


def scout(pair: Pair, plan: Plan) -> Scouted:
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


def opening(pair: Pair, plan: Plan, delay: int) -> tuple[Array, Array]:
    """The first seconds from where the feed is loud, lined up, as (frames, loudspeakers) and (frames, mics)."""
    rate = plan.settings.samplerate
    aligner, intake = (
        Aligner(rate, MAX_TAPS, pair.channels, delay=delay, timing=Timing.TRUSTED),
        Intake(*pair.rates, rate, pair.channels),
    )
    loud, kept = (
        LOUD_SHARE * pair.feed.stats.peaks.max(),
        [(np.zeros((0, pair.channels.loudspeakers)), np.zeros((0, pair.channels.mics)))],
    )
    for block in (block for blocks in pair.blocks() for block in aligner.push(*intake.push(*blocks))):
        feed = aligner.feed_for(block, len(block.mic)).T
        if len(kept) > 1 or np.abs(feed).max() > loud:
            kept.append((feed, block.mic))
        if len(kept) * len(feed) > OPENING_S * rate:
            break
    feed, mic = (np.concatenate(each, dtype=np.float32) for each in zip(*kept, strict=True))
    return feed, mic


def _search(pair: Pair, plan: Plan, origin: int) -> Scouted:
    rate = plan.settings.samplerate
    aligner = Aligner(rate, plan.settings.taps, pair.channels, delay=origin, timing=plan.timing)
    intake, check, sounded_s = Intake(*pair.rates, rate, pair.channels), PairCheck(), 0.0
    for blocks in pair.blocks():
        feed, mic = intake.push(*blocks)
        check.add(feed, mic)
        sounded_s += feed.any() * len(feed) / rate
        if any(block.first_found for block in aligner.push(feed, mic)) or sounded_s > LONGEST_S:
            break
    next(aligner.finish(), None)
    return Scouted(aligner.onset_lag is not None, origin, aligner.delay, check.warnings(aligner.onset_lag, None, rate))
