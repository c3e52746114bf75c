"""A recording as whole arrays, for what only all of it can show."""

from typing import NamedTuple, Self

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.sweeps import is_single_sweep
from streamrir.files.pair import Recording
from streamrir.frontend.delay.aligner import MAX_DELAY_S, MAX_SETTLED_DELAY_S, heard_mics
from streamrir.frontend.delay.cross_correlation import CrossCorrelation
from streamrir.frontend.front_end import Intake
from streamrir.frontend.plan import Plan
from streamrir.report.findings import Finding, SweepCutShort
from streamrir.settings import block_frames

LONGEST_S = 2 * MAX_SETTLED_DELAY_S  # that is read: the longest delay, and a sweep as long
LOUD_FRACTION = 0.03  # of the feed's peak
OPENING_S = 8.0  # of sound that the room's decay is judged from
HARMLESS_CUT_S = 0.02  # of a sweep; about its fade
# An echo is the feed played again if it lies so many of its lengths away, and has so much of the first one's power.
LEAST_APART, AS_LOUD = 0.9, 0.1


def holds_single_sweep(recording: Recording) -> bool:
    """Whether its feed is one."""
    rate = recording.rates[0]
    if not 0 < recording.feed_stats.frames <= LONGEST_S * rate:
        return False
    return is_single_sweep(np.concatenate([*recording.feed_blocks()]).T, block_frames(rate), rate)


class Whole(NamedTuple):
    """At the working rate and on the feed's clock."""

    feed: Array  # (loudspeakers, samples)
    mics: Array  # (mics, samples), of a few of them
    samplerate: int

    @classmethod
    def of(cls, recording: Recording, plan: Plan) -> Self:
        rate = plan.settings.samplerate
        chosen = heard_mics(recording.channels.mics)
        channels = recording.channels._replace(mics=len(chosen))
        intake = Intake(recording.rates, rate, channels, plan.clock.ppm or 0)
        parts = []
        for feed, mic in recording.blocks():
            intake.add(feed, mic[:, chosen])
            parts.append(intake.take(len(intake.feed)))
            if intake.mic_frames > LONGEST_S * rate:
                break
        intake.end()
        parts.append(intake.take(len(intake.feed)))
        feeds, mics = zip(*parts, strict=True)
        return cls(np.concatenate([*feeds, intake.feed]).T, np.concatenate(mics).T, rate)

    @property
    def sounding(self) -> range:
        """The feed's samples from its first loud one to its last."""
        levels = np.abs(self.feed).max(axis=0)
        loud = np.flatnonzero(levels >= LOUD_FRACTION * levels.max())
        return range(loud[0], loud[-1] + 1)

    def cut_after_opening(self, delay: int) -> Self:
        """Up to a few seconds into the echo."""
        stop = max(self.sounding.start + delay, 0) + round(OPENING_S * self.samplerate)
        return self._replace(mics=self.mics[:, :stop])

    def loudest_lag(self) -> int | None:
        # A second short of the limits, as the delay has yet to move to the onset.
        lags = range(-round((MAX_DELAY_S - 1) * self.samplerate), round((MAX_SETTLED_DELAY_S - 1) * self.samplerate))
        return CrossCorrelation(self.feed, self.mics, self.samplerate).loudest_lag(lags)

    def is_heard_again(self, delay: int) -> bool:
        """Whether the mic holds the feed once more after the echo at this delay has ended, or before it."""
        correlation = CrossCorrelation(self.feed, self.mics, self.samplerate)
        apart = max(round(LEAST_APART * len(self.sounding)), self.samplerate)
        own = correlation.powers(range(delay, delay + apart // 2)).max()
        others = map(correlation.loudest_lag, (range(delay - apart), range(delay + apart, self.mics.shape[1])))
        heights = (correlation.powers(range(lag, lag + 1))[0] for lag in others if lag is not None)
        return any(each > AS_LOUD * own for each in heights)

    def cut_short(self, delay: int) -> tuple[Finding, ...]:
        """If the mic's recording lacks either end of the feed's sound."""
        sounding = self.sounding
        missed = np.array([-sounding.start - delay, sounding.stop + delay - self.mics.shape[1]]) / self.samplerate
        missed[missed < HARMLESS_CUT_S] = 0
        return (SweepCutShort(*missed.tolist()),) if missed.any() else ()
