"""Finds the delay of a recorded pair before the real pass, even when one file began long before the other."""

from typing import NamedTuple

from streamrir.alignment.aligner import Aligner
from streamrir.alignment.diagnosis import PairCheck
from streamrir.files.pair import Pair
from streamrir.streaming.intake import Intake
from streamrir.streaming.plan import Plan

FURTHER_ORIGINS_S = (4.0, 7.9, -2.5, -6.5)  # with the usual range, the searches around these cover −8.5 to 10 s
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
