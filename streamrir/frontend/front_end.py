"""The one way from audio to blocks that are lined up and weighed, whether it comes from arrays, files or a card.

    feed, mic ─ `Intake` ─ `Aligner` ─ `Weigher` ─ blocks
                resample   line up     weigh
                └─────── events and findings ───────┘

Every decision falls at a fixed count of samples, so the result does not depend on how the audio is cut up.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from streamrir.dsp.clipping import ClippingLog
from streamrir.dsp.resampling import ClockResampler, Resampler
from streamrir.dsp.signals import Array, Channels
from streamrir.files.pair import Recording
from streamrir.frontend.clock.meter import ClockMeter
from streamrir.frontend.delay.aligner import AlignedBlock, Aligner, SearchHints, Start, Timing
from streamrir.frontend.diagnosis import PairCheck
from streamrir.frontend.feed_check import FeedCheck
from streamrir.frontend.plan import Plan
from streamrir.frontend.weigher import Weigher
from streamrir.methods.interface import Block, Weights
from streamrir.motion.route import check_route
from streamrir.report.events import Event, EventLog
from streamrir.report.findings import ClocksDrift, Finding

NO_HINTS = SearchHints()


class WeighedBlock(NamedTuple):
    aligned: AlignedBlock
    feed: Array  # (loudspeakers, block), delayed
    weights: Weights | None
    hidden_fraction: float  # of the RIRs, by a feed whose channels are alike
    least_error: Array | float  # the fraction of each microphone's RIRs that no estimator can see to be wrong

    def with_past(self, feed_span: int, mic_span: int, feed_ahead: int = 0) -> Block:
        """As an estimator takes it."""
        block = self.aligned
        feed = block.recent_feed(feed_span, feed_ahead)
        return Block(feed, block.recent_mic(mic_span), block.start, block.valid, self.weights)


class Intake:
    """Brings feed and mic to the working rate and the feed's clock. Whichever is ahead waits for the other."""

    def __init__(self, rates: tuple[int, int], working_rate: int, channels: Channels, clock_ppm: float) -> None:
        self._feed_resampler = Resampler(rates[0], working_rate, channels.loudspeakers)
        self._mic_resampler = Resampler(rates[1], working_rate, channels.mics)
        self._clock = ClockResampler(clock_ppm, channels.mics)
        self.feed = np.zeros((0, channels.loudspeakers), np.float32)  # that has not been taken
        self._mic = np.zeros((0, channels.mics), np.float32)
        self.mic_frames = 0  # so far, at the working rate on its own clock
        self.has_ended = False

    def add(self, feed: Array, mic: Array) -> None:
        self._keep(self._feed_resampler.process(feed), self._mic_resampler.process(mic))

    def end(self) -> None:
        """The mic decides where the recording ends. The feed is silent after its own end."""
        self._keep(self._feed_resampler.finish(), self._mic_resampler.finish())
        self._mic = np.concatenate([self._mic, self._clock.finish()])
        self.feed = np.pad(self.feed, ((0, len(self._mic)), (0, 0)))
        self.has_ended = True

    @property
    def has_audio(self) -> bool:
        return bool(len(self.feed) and len(self._mic))

    def take(self, most_frames: int) -> tuple[Array, Array]:
        frames = min(len(self.feed), len(self._mic), most_frames)
        taken = self.feed[:frames], self._mic[:frames]
        self.feed = self.feed[frames:]
        self._mic = self._mic[frames:]
        return taken

    def _keep(self, feed: Array, mic: Array) -> None:
        self.mic_frames += len(mic)
        mic = self._clock.process(mic)
        self.feed = np.concatenate([self.feed, feed]) if len(self.feed) else feed
        self._mic = np.concatenate([self._mic, mic]) if len(self._mic) else mic


class FrontEnd:
    """For one recording, from one thread. `rates` are those of the feed and the mic, if not the working rate.

    `add` audio, and take each `next_block`. Use a block before asking for the next.
    """

    def __init__(self, plan: Plan, channels: Channels, rates: tuple[int, int] | None = None) -> None:
        check_route(plan.route, channels)
        settings = plan.settings
        rate = settings.samplerate
        rates = rates or (rate, rate)
        self._plan = plan
        self.intake = Intake(rates, rate, channels, plan.clock.ppm or 0)
        self.aligner = Aligner(settings, channels, plan.route, Start(plan.delay, plan.timing, plan.placing))
        self.log = EventLog(rate / plan.clock.ratio, channels.mics)
        self.feed_check = FeedCheck(settings, channels)
        self.first_delay = plan.delay  # as found, or as given
        self.is_lined_up = plan.timing is Timing.LINED_UP
        # A still microphone's regression sees a mute in its own residual, and does not take a roll-off for one.
        mutes_are_missing = settings.method == "smooth" and not settings.is_still
        self._weigher = Weigher(rate, channels, self.log, mutes_are_missing)
        self._clipping = ClippingLog(rates[1], channels.mics)
        self._pair_check = PairCheck(channels.loudspeakers, rates, rate)
        self._clock_meter = ClockMeter(rate, channels, settings.is_still) if plan.clock.is_watched else None
        self._drift: list[Finding] = []  # as first measured, so that it is told once

    @classmethod
    def for_reading(cls, plan: Plan, recording: Recording) -> Self:
        """For those who run no method: it fits no route, and leaves the clock as the plan has it."""
        plain = replace(plan, route=None, clock=plan.clock._replace(is_watched=False))
        return cls(plain, recording.channels, recording.rates)

    @property
    def events(self) -> list[Event]:
        return sorted(self.log.events + self._clipping.events, key=lambda each: each.start_s)

    @property
    def findings(self) -> list[Finding]:
        """Of the route, the prescan and the clocks. `feed_check` has those of the feed."""
        return [*self.aligner.findings, *self._plan.findings, *self._plan.clock.findings, *self._drift]

    @property
    def clock_ppm(self) -> float | None:
        """By how much the mic's clock runs fast, as given or measured."""
        rate = self._clock_meter and self._clock_meter.rate
        return rate.ppm if rate else self._plan.clock.ppm

    def pair_warnings(self) -> list[str]:
        """What is wrong with the pair, judging by all of it so far."""
        delay = self._plan.delay
        lags = range(delay, delay + self._plan.settings.taps) if self._plan.timing is Timing.FIXED else None
        return self._pair_check.warnings(self.aligner.onset, lags)

    def add(self, feed: Array, mic: Array) -> None:
        """Take (frames, loudspeakers) and (frames, mics), of any two lengths. They are kept, and must not change."""
        self._clipping.add(mic)
        self._pair_check.add_given(feed)
        self.intake.add(feed, mic)

    def end(self) -> None:
        """No more audio will come, so the blocks that were held back can be taken."""
        self._clipping.end()
        self.intake.end()

    def next_block(self, hints: SearchHints = NO_HINTS) -> AlignedBlock | None:
        """None if that needs more audio, or all has been taken."""
        while not self.aligner.has_block:
            if self.intake.has_audio:
                feed, mic = self.intake.take(self.aligner.frames_wanted)
                self._pair_check.add(feed, mic)
                self.aligner.add(feed, mic, hints)
            elif self.intake.has_ended and not self.aligner.has_ended:
                self.aligner.end(self.intake.feed)
            else:
                return None
        block = self.aligner.take_block()
        if block.jumped_at is not None:
            self.log.add("jump", min(block.jumped_at, block.start), max(block.jumped_at, block.start))
        if block.first_found:
            self.first_delay = block.delay
            self.is_lined_up = True
            self._weigher.forget()
        return block

    def blocks(self) -> Iterator[AlignedBlock]:
        """As many as the audio so far gives."""
        return iter(self.next_block, None)

    def read(self, recording: Recording) -> Iterator[AlignedBlock]:
        for feed, mic in recording.blocks():
            self.add(feed, mic)
            yield from self.blocks()
        self.end()
        yield from self.blocks()

    def weigh(self, block: AlignedBlock) -> WeighedBlock:
        feed = block.recent_feed(len(block.mic))
        mic = np.ascontiguousarray(block.mic.T)
        # One sweep meets each band anew, so what the levels have lately been says nothing.
        has_usual_levels = self.is_lined_up and not self._plan.is_single_sweep
        weights = self._weigher.weigh(feed, mic, block.start, block.valid, has_usual_levels)
        hidden = self.feed_check.hidden_fraction
        clipped = self._clipping.error_fractions(block.start / self._plan.settings.samplerate)
        return WeighedBlock(block, feed, weights, hidden, max(hidden, self._plan.clock.error_fraction) + clipped)

    def study(self, block: WeighedBlock) -> None:
        """Look for what limits the RIRs: clocks that drift, and a feed that repeats or whose channels are alike."""
        self._watch_clock(lambda meter: meter.update(block.feed, block.aligned))
        self.feed_check.update(block.feed, block.aligned.mic)

    def end_study(self) -> None:
        self._watch_clock(ClockMeter.measure)

    def log_disturbance(self, block: AlignedBlock, mics: Array) -> None:
        """Blocks must come in order, so this waits for any estimator that finds disturbances too."""
        self.log.add("disturbance", block.start, block.start + block.valid, mics)

    def _watch_clock(self, work: Callable[[ClockMeter], None]) -> None:
        if self._clock_meter and self.is_lined_up:
            with np.errstate(all="ignore"):  # a rest that overflows gives no figure, and must not restart the method
                work(self._clock_meter)
            if not self._drift and (ppm := self.clock_ppm):
                self._drift.append(ClocksDrift(ppm, is_taken_out=False))
