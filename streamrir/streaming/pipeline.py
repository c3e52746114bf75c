"""The one way from audio to estimates: resample, frame, align, run the method, add the health figures.

Every decision falls at a fixed count of samples, so the result does not depend on how the audio is cut up.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamrir.dsp.clipping import ClippingLog
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.clock.meter import ClockMeter
from streamrir.frontend.delay.aligner import AlignedBlock, Aligner, Timing
from streamrir.frontend.diagnosis import PairCheck, beyond_the_taps
from streamrir.frontend.feed_check import FeedCheck
from streamrir.frontend.intake import Intake
from streamrir.frontend.plan import NEVER_S, Plan
from streamrir.frontend.weigher import Weigher
from streamrir.jit.blas import one_blas_thread
from streamrir.methods.catalogue import builder_for, check_method
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.weights import Weights
from streamrir.motion.route import check_route
from streamrir.report.advice import warnings_of
from streamrir.report.events import Event, EventLog
from streamrir.report.findings import ClocksDrift, Distorted, Finding, Overflowed
from streamrir.streaming.distortion import DistortionCheck
from streamrir.streaming.foreground import ForegroundFilter
from streamrir.streaming.health import Health
from streamrir.streaming.outcome import MicClock, Outcome


class _Waiting(NamedTuple):
    block: AlignedBlock
    weights: Weights | None
    hidden_fraction: float
    feed: Array | None  # if the block is to be tried for distortion


class Pipeline:
    """For one recording, from one thread. `rates` are those of the feed and the mic, if not the working rate."""

    def __init__(self, plan: Plan, channels: Channels, rates: tuple[int, int] | None = None) -> None:
        check_method(plan.settings, channels)
        check_route(plan.route, channels)
        rate = plan.settings.samplerate
        self._plan, self._channels, self._build_method = plan, channels, builder_for(plan.settings, plan.cancels_echo)
        self._intake = Intake(rates or (rate, rate), rate, channels, plan.clock.ppm or 0)
        self._mic_clock, self._feed_rate = MicClock(plan.clock.ppm or 0, channels.mics), rates[0] if rates else rate
        self._clock_meter = ClockMeter(rate, channels, plan.settings.is_still) if plan.clock.is_watched else None
        self.aligner = Aligner(rate, plan.settings.taps, channels, plan.route, delay=plan.delay, timing=plan.timing)
        self.foreground = ForegroundFilter(self.aligner, rate)
        self.feed_check = FeedCheck(plan.settings, channels)
        self._log = EventLog(rate / self._mic_clock.ratio, channels.mics)
        self._distortion = DistortionCheck(plan.settings.block, plan.settings.taps, self._log)
        self._clipping = ClippingLog(rates[1] if rates else rate, channels.mics)
        self._check = PairCheck(channels.loudspeakers)
        self._weigher = Weigher(rate, channels, self._log, plan.settings.method == "smooth")
        self._method: Method | None = None
        self._failures: list[Finding] = []
        self._drift: list[Finding] = []  # as first measured, so that it is told once
        self._waiting: deque[_Waiting] = deque()  # for their steps
        self.first_delay = plan.delay  # as found, or as given
        self._is_lined_up = plan.timing is Timing.TRUSTED
        self.start_route(NEVER_S if plan.start_after_s is None else plan.start_after_s)

    @property
    def method(self) -> Method:
        """Built on first use, when the route has been fitted if it is going to be."""
        return self._method or self._build()

    @property
    def findings(self) -> list[Finding]:
        """Of the route, the rig and the method. `feed_check` has those of the feed."""
        of_rig = [*self._plan.clock.findings, *self._drift, *[Distorted()] * self._distortion.is_found]
        return self.aligner.findings + of_rig + self._failures + (self._method.findings if self._method else [])

    @property
    def clock_ppm(self) -> float | None:
        """By how much the mic's clock runs fast, as given or measured."""
        rate = self._clock_meter and self._clock_meter.rate
        return rate.ppm if rate else self._plan.clock.ppm

    @property
    def events(self) -> list[Event]:
        return sorted(self._log.events + self._clipping.events, key=lambda each: each.start_s)

    @property
    def warnings(self) -> list[str]:
        """Of signals that are known to be lined up."""
        return warnings_of(self.findings + self.feed_check.findings)

    def diagnosis(self) -> list[str]:
        """What is wrong with the pair, judging by all of it so far."""
        settings, delay = self._plan.settings, self._plan.delay
        lags = range(delay, delay + settings.taps) if self._plan.timing is Timing.FIXED else None
        found = self._check.warnings(self.aligner.onset, lags, settings.samplerate)
        furthest = (self.aligner.onset or [0])[0] + self.aligner.spread - self.aligner.delay
        return (
            found
            + beyond_the_taps(furthest, settings) * bool(self.aligner.spread)
            + warnings_of(self.feed_check.findings)
        )

    def start_route(self, start_after_s: float) -> None:
        """Count the route's times from this moment of the mic signal, which must not have been pushed yet."""
        known = self._plan.trajectory  # one point says where the microphone starts, and nothing of its speed
        self.trajectory = known.later(start_after_s) if known and known.distances_m[-1] else None
        if self.trajectory and self._method:
            self._method.expect_trajectory(self.trajectory)
        if self._plan.route:
            times_s = self._plan.route.times_s + start_after_s
            self.aligner.retime(times_s)
            if self._method:
                self._method.retime(times_s)

    def push(self, feed: Array, mic: Array) -> Iterator[Outcome]:
        """Take (frames, loudspeakers) and (frames, mics). The work is done as the outcomes are taken, so take all."""
        self._clipping.add(mic)
        self._check.add_given(feed, self._plan.settings.samplerate / self._feed_rate)
        return self._mic_clock.restore(self._take(*self._intake.push(feed, mic)))

    def finish(self) -> Iterator[Outcome]:
        self._clipping.add(np.zeros((0, self._channels.mics), np.float32), is_last=True)
        rest = self._intake.finish()
        return self._mic_clock.finish(self._finish(*rest), self._intake.mic_frames)

    def _finish(self, feed: Array, mic: Array) -> Iterator[Outcome]:
        yield from self._take(feed, mic)
        yield from self._run(self.aligner.finish(self._intake.feed_beyond))
        self._watch_clock(ClockMeter.measure)
        yield from self._safely(lambda: self._outcomes(self.method.finish()))

    def _take(self, feed: Array, mic: Array) -> Iterator[Outcome]:
        self._check.add(feed, mic)
        return self._run(self.aligner.push(feed, mic))

    def _run(self, blocks: Iterable[AlignedBlock]) -> Iterator[Outcome]:
        for block in blocks:
            if block.jumped_at is not None:
                self._log.add("jump", min(block.jumped_at, block.start), max(block.jumped_at, block.start))
            if block.slide or block.first_found or block.jumped_at is not None:
                yield from self._safely(partial(self._realign, block))
            yield from self._safely(partial(self._advance, block))

    def _safely(self, work: Callable[[], list[Outcome]]) -> list[Outcome]:
        """Levels some 200 dB apart can overflow float32. The method then starts afresh, and claims to know nothing."""
        try:
            with one_blas_thread(), np.errstate(over="raise", invalid="raise", divide="raise"):
                return work()
        except (FloatingPointError, np.linalg.LinAlgError):
            self._failures[:] = [Overflowed()]
            self._build()
            return self._outcomes([self._blank(each.block) for each in self._waiting])

    def _blank(self, block: AlignedBlock) -> Step:
        nothing = np.zeros((*self._channels, self._plan.settings.taps), np.float32)
        sample = block.start + min(len(block.mic) // 2, block.valid - 1)
        return Step(sample, nothing, nothing, np.ones(self._channels.mics), block.mic.T)

    def _realign(self, block: AlignedBlock) -> list[Outcome]:
        """Tell the method of a new delay or a newly fitted route."""
        if block.first_found:
            self.first_delay, self._is_lined_up = block.delay, True
            self._weigher.forget()
        if not self._method:
            return []
        outcomes = self._outcomes(self._method.slide(block.slide)) if block.slide or not block.first_found else []
        if block.first_found:
            route = self.aligner.route
            # What was learned at another delay is of little use, unless there was no waiting for the right one.
            stale = (block.slide or route) and self._plan.timing is not Timing.CAUSAL
            if stale or (route and not self._method.adopt(route)):
                outcomes += self._outcomes(self._method.finish())
                self._build()
        return outcomes

    def _advance(self, block: AlignedBlock) -> list[Outcome]:
        method = self.method
        mic = self.aligner.mic_for(block.start, method.mic_span)
        feed = self.aligner.feed_for(block, method.feed_span, method.feed_ahead)
        newest = feed[:, method.feed_span - len(block.mic) : method.feed_span]
        weights = self._weigher.weigh(
            newest, np.ascontiguousarray(block.mic.T), block.start, block.valid, self._is_lined_up
        )
        is_tried = self._is_lined_up and not weights and self._distortion.wants(block.start)
        tried = self.aligner.feed_for(block, self._distortion.feed_span) if is_tried else None
        self._waiting.append(_Waiting(block, weights, self.feed_check.hidden_fraction, tried))
        self._watch_clock(lambda meter: meter.update(newest, block))
        self._check_feed(newest, block)
        steps = method.push(Block(feed, mic, block.start, block.valid, weights))
        residual = method.latest_residual
        return self._outcomes(steps if residual is None else steps + self._watch(block, residual))

    def _check_feed(self, feed: Array, block: AlignedBlock) -> None:
        self.feed_check.update(feed, block.mic)
        self.method.expect_repeats(self.feed_check.repeats)

    def _watch(self, block: AlignedBlock, residual: Array) -> list[Step]:
        """Resume from the foreground filter, if it fits better. Returns any steps that this makes final."""
        kept = self.foreground.watch(block, residual, lambda: self.method.response)
        return [] if kept is None else self.method.resume(kept)

    def _watch_clock(self, work: Callable[[ClockMeter], None]) -> None:
        if self._clock_meter and self._is_lined_up:
            with np.errstate(all="ignore"):  # a rest that overflows gives no figure, and must not restart the method
                work(self._clock_meter)
            if not self._drift and (ppm := self.clock_ppm):
                self._drift.append(ClocksDrift(ppm, is_taken_out=False))

    def _build(self) -> Method:
        self._method = self._build_method(self._plan.settings, self._channels, self.aligner.route)
        if self.trajectory:
            self._method.expect_trajectory(self.trajectory)
        self._health = Health(self._plan.settings.samplerate, self._channels)
        return self._method

    def _log_disturbance(self, block: AlignedBlock, mics: Array) -> None:
        self._log.add("disturbance", block.start, block.start + block.valid, mics)

    def _outcomes(self, steps: list[Step]) -> list[Outcome]:
        if not all(np.isfinite(np.concatenate(step[1:5], axis=None)).all() for step in steps):
            raise FloatingPointError
        outcomes = []
        for step in steps:
            block, weights, hidden_fraction, tried = self._waiting.popleft()
            if weights:  # there is no error in what is missing
                step = step._replace(residual=step.residual * ~weights.missing[:, len(block.mic) :])
                self._log_disturbance(block, weights.is_disturbed)
            if step.is_disturbed is not None:
                self._log_disturbance(block, step.is_disturbed)
            clipped = self._clipping.error_fractions(block.start / self._plan.settings.samplerate)
            least_error = max(hidden_fraction, self._plan.clock.error_fraction) + clipped
            estimate = self._health.estimate(step, block.mic.T, block.delay, least_error)
            outcomes.append(Outcome(estimate, step.residual.T[: block.valid], block, step, hidden_fraction))
            if tried is not None:
                self._distortion.update(tried, step, block.start)
        return outcomes
