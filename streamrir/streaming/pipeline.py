"""From audio to estimates: the front end's blocks go through a method, and its steps get their figures of merit."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamrir.dsp.octaves import by_octave
from streamrir.dsp.signals import Array, Channels, ratio_db
from streamrir.dsp.spectra import energies
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.frontend.front_end import FrontEnd, WeighedBlock
from streamrir.frontend.plan import NEVER_S, Plan
from streamrir.methods.catalogue import builder_for, check_method
from streamrir.methods.interface import Method, Step
from streamrir.report.advice import warnings_of
from streamrir.report.findings import Finding
from streamrir.streaming.estimates import Estimate
from streamrir.streaming.foreground import ForegroundFilter
from streamrir.streaming.monitor import OVERFLOWS, Monitor, check_finite, strict_arithmetic
from streamrir.streaming.outcome import MicClock, Outcome
from streamrir.streaming.tracker_error import TrackerError


class Pipeline:
    """For one recording, from one thread. `rates` are those of the feed and the mic, if not the working rate."""

    def __init__(self, plan: Plan, channels: Channels, rates: tuple[int, int] | None = None) -> None:
        check_method(plan.settings, channels)
        self._plan = plan
        self._channels = channels
        self.front_end = FrontEnd(plan, channels, rates)
        self._build_method = builder_for(plan.settings)
        self._method: Method | None = None
        self._foreground = ForegroundFilter(plan.settings.samplerate, plan.timing)
        self._monitor = Monitor(self.front_end, plan.settings, channels.mics)
        self._tracker_error = TrackerError(plan.settings, channels, bool(plan.route))
        self._mic_clock = MicClock(plan.clock, channels.mics)
        self._waiting: deque[WeighedBlock] = deque()  # for their steps
        self.start_route(NEVER_S if plan.start_after_s is None else plan.start_after_s)

    @property
    def method(self) -> Method:
        """Built on first use, when the route has been fitted if it is going to be."""
        return self._method or self._build()

    @property
    def findings(self) -> list[Finding]:
        """Of the route, the rig and the method."""
        return self.front_end.findings + self._monitor.findings + (self._method.findings if self._method else [])

    @property
    def warnings(self) -> list[str]:
        """Of signals that are known to be lined up."""
        return warnings_of(self.findings + self.front_end.feed_check.findings)

    def start_route(self, start_after_s: float) -> None:
        """Count the route's times from this moment of the mic signal, which must not have been pushed yet."""
        known = self._plan.mic_path  # one point says where the microphone starts, and nothing of its speed
        self.mic_path = known.later(start_after_s) if known and known.distances_m[-1] else None
        if self.mic_path and self._method:
            self._method.expect_path(self.mic_path)
        if self._plan.route:
            times_s = self._plan.route.times_s + start_after_s
            self.front_end.aligner.retime(times_s)
            if self._method:
                self._method.retime(times_s)

    def push(self, feed: Array, mic: Array) -> Iterator[Outcome]:
        """Take (frames, loudspeakers) and (frames, mics). The work is done as the outcomes are taken, so take all."""
        self.front_end.add(feed, mic)
        return self._mic_clock.restore(self._run())

    def finish(self) -> Iterator[Outcome]:
        self.front_end.end()
        return self._mic_clock.finish(self._run_to_end(), self.front_end.intake.mic_frames)

    def _run(self) -> Iterator[Outcome]:
        for block in self.front_end.blocks():
            if self._method and (block.needs_slide or block.first_found):
                yield from self._safely(partial(self._realign, block))
            yield from self._safely(partial(self._advance, block))

    def _run_to_end(self) -> Iterator[Outcome]:
        yield from self._run()
        self.front_end.end_study()
        yield from self._safely(lambda: self._outcomes(self.method.finish()))

    def _safely(self, work: Callable[[], list[Outcome]]) -> list[Outcome]:
        """After an overflow the method starts afresh, and claims to know nothing of the blocks that it had."""
        try:
            with strict_arithmetic():
                return work()
        except OVERFLOWS:
            self._build(after_overflow=True)
            return self._outcomes([self._blank(each.aligned) for each in self._waiting])

    def _blank(self, block: AlignedBlock) -> Step:
        nothing = np.zeros((*self._channels, self._plan.settings.taps), np.float32)
        sample = block.start + min(len(block.mic) // 2, block.valid - 1)
        return Step(sample, nothing, nothing, np.ones(self._channels.mics), block.mic.T)

    def _realign(self, block: AlignedBlock) -> list[Outcome]:
        """Tell the method of a new delay. What it learned before the first, or before a route fitted, is dropped."""
        outcomes = self._outcomes(self.method.slide(block.slide)) if block.needs_slide else []
        if block.first_found and (block.slide or self._plan.route):
            outcomes += self._outcomes(self.method.finish())
            self._build()
        return outcomes

    def _advance(self, block: AlignedBlock) -> list[Outcome]:
        method = self.method
        weighed = self.front_end.weigh(block)
        self._waiting.append(weighed)
        self._monitor.expect(weighed)
        self.front_end.study(weighed)
        method.expect_repeats(self.front_end.feed_check.repeats)
        steps = method.push(weighed.with_past(method.feed_span, method.mic_span))
        residual = method.latest_residual
        if residual is not None and (found := self._foreground.watch(block, residual, lambda: method.response)):
            delay = self.front_end.aligner.take_match(found.lag, found.copy.delay, found.since)
            steps += method.resume(self._foreground.copy_back(found, delay))
        return self._outcomes(steps)

    def _build(self, after_overflow: bool = False) -> Method:
        self._method = self._build_method(self._plan.settings, self._channels, self.front_end.aligner.route)
        if self.mic_path:
            self._method.expect_path(self.mic_path)
        self._monitor.restart(after_overflow)
        return self._method

    def _outcomes(self, steps: list[Step]) -> list[Outcome]:
        for step in steps:
            check_finite(step.rirs, step.delay_rates, step.error_energy, step.residual)
        return [self._outcome(self._waiting.popleft(), step) for step in steps]

    def _outcome(self, weighed: WeighedBlock, step: Step) -> Outcome:
        block = weighed.aligned
        step = step._replace(residual=self._monitor.judge(weighed, step.rirs, step.residual))
        if step.is_disturbed is not None:
            self.front_end.log_disturbance(block, step.is_disturbed)
        if step.error_spectra is None:
            error_energy, octave_errors = self._tracker_error.follow(block, step)
            step = step._replace(rirs=self._tracker_error.without_unheard(step.rirs))
        else:
            error_energy = step.error_energy
            octave_errors = partial(by_octave, step.error_spectra, self._plan.settings.samplerate)
        uncertainty_db = ratio_db(error_energy, energies(step.rirs) + error_energy)
        folded = min(self.front_end.feed_check.folded_fraction, 1.0)  # as known by now, since a room keeps its decay
        if isinstance(weighed.least_error, np.ndarray) or weighed.least_error or folded:
            uncertainty_db = np.maximum(uncertainty_db, ratio_db(np.maximum(weighed.least_error, folded)))
        shape = self._channels.rir_shape(-1)
        estimate = Estimate(
            step.sample,
            self._plan.settings.samplerate,
            block.delay,
            step.rirs.reshape(shape),
            step.delay_rates.reshape(shape),
            self._monitor.echo_reduction_db,
            uncertainty_db,
        )
        hidden = max(weighed.hidden_fraction, folded)
        return Outcome(estimate, step.residual.T[: block.valid], block, step, octave_errors, hidden)
