"""The one way from audio to estimates: resample, frame, align, run the method, add the health figures.

Every decision falls at a fixed count of samples, so the result does not depend on how the audio is cut up.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamrir.alignment.aligner import AlignedBlock, Aligner, Timing
from streamrir.alignment.diagnosis import PairCheck, beyond_the_taps
from streamrir.alignment.feed_check import FeedCheck
from streamrir.basics.history import History
from streamrir.basics.machine.blas import one_blas_thread
from streamrir.basics.settings import check_channels
from streamrir.basics.signals import Array, Channels
from streamrir.methods.catalogue import Builder, builder_for
from streamrir.methods.interface import Block, Method, Step
from streamrir.motion.route import check_route
from streamrir.streaming.estimates import Estimate
from streamrir.streaming.health import Health
from streamrir.streaming.intake import Intake
from streamrir.streaming.keeper import Keeper
from streamrir.streaming.plan import NEVER_S, Plan

OVERFLOW = "The numbers overflowed, so tracking started afresh. Scale both signals to peak between 0.001 and 1."


class Outcome(NamedTuple):
    """All that is known of one block."""

    estimate: Estimate
    mic: Array  # (heard, mics), at the working rate
    residual: Array  # likewise
    block: AlignedBlock
    step: Step
    hidden_share: float  # of the RIRs, by a feed whose channels are alike


class Pipeline:
    """For one recording, from one thread. `rates` are those of the feed and the mic, if not the working rate.

    The method is the one that the plan names, unless `build` makes another.
    """

    def __init__(
        self, plan: Plan, channels: Channels, rates: tuple[int, int] | None = None, build: Builder | None = None
    ) -> None:
        check_channels(plan.settings, channels)
        check_route(plan.route, channels)
        rate = plan.settings.samplerate
        self._plan, self._channels, self._build_method = plan, channels, build or builder_for(plan.settings)
        self._intake = Intake(*rates or (rate, rate), rate, channels)
        self.aligner = Aligner(rate, plan.settings.taps, channels, plan.route, delay=plan.delay, timing=plan.timing)
        self.keeper = Keeper(self.aligner, rate)
        self.feed_check = FeedCheck(plan.settings, channels)
        self._check = PairCheck()
        self._method: Method | None = None
        self._failures: list[str] = []
        self._waiting: deque[tuple[AlignedBlock, float]] = deque()  # for their steps, with the feed's hidden share
        self.first_delay = plan.delay  # as found, or as given
        self.start_route(NEVER_S if plan.start_after_s is None else plan.start_after_s)

    @property
    def method(self) -> Method:
        """Built on first use, when the route has been fitted if it is going to be."""
        return self._method or self._build()

    @property
    def warnings(self) -> list[str]:
        return self.aligner.warnings + self._failures + (self._method.warnings if self._method else [])

    def diagnosis(self) -> list[str]:
        """What is wrong with the pair, judging by all of it so far."""
        settings, delay = self._plan.settings, self._plan.delay
        lags = range(delay, delay + settings.taps) if self._plan.timing is Timing.FIXED else None
        found = self._check.warnings(self.aligner.onset_lag, lags, settings.samplerate)
        furthest = (self.aligner.onset_lag or 0) + self.aligner.spread - self.aligner.delay
        return found + beyond_the_taps(furthest, settings) * bool(self.aligner.spread) + self.feed_check.warnings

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
        return self._take(*self._intake.push(feed, mic))

    def finish(self) -> Iterator[Outcome]:
        yield from self._take(*self._intake.finish())
        yield from self._run(self.aligner.finish(self._intake.feed_beyond))
        yield from self._safely(lambda: self._outcomes(self.method.finish()))

    def _take(self, feed: Array, mic: Array) -> Iterator[Outcome]:
        self._check.add(feed, mic)
        return self._run(self.aligner.push(feed, mic))

    def _run(self, blocks: Iterable[AlignedBlock]) -> Iterator[Outcome]:
        for block in blocks:
            if block.slide or block.first_found:
                yield from self._safely(partial(self._realign, block))
            yield from self._safely(partial(self._advance, block))

    def _safely(self, work: Callable[[], list[Outcome]]) -> list[Outcome]:
        """Levels some 200 dB apart can overflow float32. The method then starts afresh, and claims to know nothing."""
        try:
            with one_blas_thread(), np.errstate(over="raise", invalid="raise", divide="raise"):
                return work()
        except (FloatingPointError, np.linalg.LinAlgError):
            self._failures[:] = [OVERFLOW]
            self._build()
            return self._outcomes([self._blank(block) for block, _ in self._waiting])

    def _blank(self, block: AlignedBlock) -> Step:
        nothing = np.zeros((*self._channels, self._plan.settings.taps), np.float32)
        echo = np.zeros((self._channels.mics, len(block.mic) + self.method.feed_ahead), np.float32)
        sample = block.start + min(len(block.mic) // 2, block.heard - 1)
        return Step(sample, nothing, nothing, np.ones(self._channels.mics), block.mic.T, echo)

    def _realign(self, block: AlignedBlock) -> list[Outcome]:
        """Tell the method of a new delay or a newly fitted route."""
        if block.first_found:
            self.first_delay = block.delay
        if not self._method:
            return []
        outcomes = self._outcomes(self._method.slide(block.slide)) if block.slide else []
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
        self._waiting.append((block, self.feed_check.hidden_share))
        self._past_mic.append(block.mic)
        mic = self._past_mic.read(self._past_mic.end - method.mic_span, self._past_mic.end).T.copy()
        feed = self.aligner.feed_for(block, method.feed_span, method.feed_ahead)
        if self._plan.timing is not Timing.CAUSAL:  # a canceller has no use for the RIRs themselves
            newest = feed[:, method.feed_span - len(block.mic) : method.feed_span]
            self.feed_check.hear(newest, block.mic)
            method.expect_repeats(self.feed_check.repeats)
        steps = method.push(Block(feed, mic, block.start, block.heard))
        residual = method.latest_residual
        if residual is not None and (kept := self.keeper.watch(block, residual, lambda: method.response)) is not None:
            steps += method.resume(kept)
        return self._outcomes(steps)

    def _build(self) -> Method:
        self._method = self._build_method(self._plan.settings, self._channels, self.aligner.route)
        if self.trajectory:
            self._method.expect_trajectory(self.trajectory)
        self._past_mic = History(self._method.mic_span, self._channels.mics)
        self._health = Health(self._plan.settings.samplerate, self._channels)
        return self._method

    def _outcomes(self, steps: list[Step]) -> list[Outcome]:
        if not all(np.isfinite(np.concatenate(step[1:5], axis=None)).all() for step in steps):
            raise FloatingPointError
        outcomes = []
        for step in steps:
            block, hidden_share = self._waiting.popleft()
            estimate = self._health.estimate(step, block.mic.T, block.delay, hidden_share)
            outcomes.append(
                Outcome(estimate, block.mic[: block.heard], step.residual.T[: block.heard], block, step, hidden_share)
            )
        return outcomes
