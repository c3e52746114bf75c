"""The canceller, one block at a time. `BlockProcessor._process` has the order of the steps.

    `front_end` ─ `linear` estimate ─ `echo_choice` ─ `limiter` ─ `suppressor` ─ output
         └─ hints, and lags that fit ─ `convergence`, `foreground` ─┘

A canceller can hold no audio back while it seeks the delay. So it tries each likely delay at once, and learns again
from what it has heard whenever that moves. Work that cannot help is left out: all of it while the feed is silent, and
searches while the echo is predicted or only noise is left.

In the terms of WebRTC's AEC3, the front end is the render delay controller and its buffer, the estimator and the
foreground filter are the subtractor, and the suppressor is the residual echo estimator with the suppression gain.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from streamrir.cancel.convergence import ConvergenceDetector, NoiseFloor
from streamrir.cancel.echo_choice import EchoChoice
from streamrir.cancel.limiter import Limiter
from streamrir.cancel.linear.estimator import Echo, EchoEstimator
from streamrir.cancel.status import LOCKED, NO_ECHO, SEARCHING, SearchWatch
from streamrir.cancel.warm_start import WarmStart
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.delay.aligner import AlignedBlock, SearchHints
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.jit import compile_ahead
from streamrir.report.advice import warnings_of
from streamrir.report.findings import Finding
from streamrir.streaming.foreground import ForegroundFilter, Resumption
from streamrir.streaming.monitor import OVERFLOWS, Monitor, check_finite, strict_arithmetic


class Options(NamedTuple):
    suppress: str | None = None
    warm_start: WarmStart | None = None
    echo_exists: bool | None = None  # if a prescan has told
    look_ahead_blocks: int = 0  # by which the output waits, so that it gains from what is found out meanwhile


class Cleaned(NamedTuple):
    """Both are (frames, mics). A suppressor holds some of the output back until the next block."""

    mic: Array
    output: Array


class _Estimated(NamedTuple):
    block: AlignedBlock
    echo: Echo | None  # unless the feed is silent


class BlockProcessor:
    """For one recording, from one thread. `rates` are those of the feed and the mic, if not the working rate."""

    def __init__(self, plan: Plan, channels: Channels, options: Options, rates: tuple[int, int] | None = None) -> None:
        settings = plan.settings
        self._plan = plan
        self._channels = channels
        self._options = options
        self.front_end = FrontEnd(plan, channels, rates)
        self.foreground = ForegroundFilter(settings.samplerate, plan.timing)
        self.monitor = Monitor(self.front_end, settings, channels.mics)
        self.search_watch = SearchWatch(settings.samplerate, channels.loudspeakers)
        self._convergence = ConvergenceDetector()
        self._noise_floor = NoiseFloor()
        self._echo_choice = EchoChoice(channels.mics, bool(options.echo_exists))
        self._limiter = Limiter(settings.block, channels.mics)
        self._suppressor = None
        if options.suppress:
            from streamrir.cancel.suppressor import Suppressor  # here, as all that is imported gets compiled

            self._suppressor = Suppressor(options.suppress, settings.block, channels.mics)
        self._hints = SearchHints()
        self._last: _Estimated | None = None
        self._held: deque[_Estimated] = deque()
        if plan.route:
            self.front_end.aligner.retime(plan.route.times_s + (plan.start_after_s or 0))
        compile_ahead()

    def push(self, feed: Array, mic: Array) -> Iterator[Cleaned]:
        """Take (frames, loudspeakers) and (frames, mics). The work is done as the outputs are taken, so take all."""
        self.front_end.add(feed, mic)
        return self._run()

    def finish(self) -> Iterator[Cleaned]:
        self.front_end.end()
        yield from self._run()
        while self._held:
            yield self._remove_echo(*self._held.popleft())
        if self._suppressor:
            rest = self._suppressor.finish()
            yield Cleaned(rest[:0], rest)

    def _run(self) -> Iterator[Cleaned]:
        while block := self.front_end.next_block(self._hints):
            cleaned, self._hints = self._process(block)
            if cleaned:
                yield cleaned

    def _process(self, block: AlignedBlock) -> tuple[Cleaned | None, SearchHints]:
        """Take a block that is lined up. Returns the output that is due, and hints for lining up the next."""
        echo = None
        if self._is_idle(block):
            self.estimator.skip()
        else:
            with self._restarting_on_overflow():
                # 1. Follow any change of the delay, and weigh the mic.
                self._follow_delay(block)
                weighed = self.front_end.weigh(block)
                self.front_end.feed_check.compare_channels(weighed.feed)
                self.monitor.expect(weighed)

                # 2. Estimate the echo, and adapt.
                linear = self.estimator.process(weighed)

                # 3. Judge the residual. If a kept response fits better, the delay and the estimator both take it up.
                if found := self._judge(block, linear.residual):
                    delay = self.front_end.aligner.take_match(found.lag, found.copy.delay, found.since)
                    self.estimator.resume(self.foreground.copy_back(found, delay))
                check_finite(linear.rirs, linear.residual, *(linear.echo or ()))
                self.monitor.judge(weighed, linear.rirs, linear.residual)
                echo = linear.echo
        if not self.front_end.aligner.is_settled:
            self.search_watch.update(block)

        # 4. Subtract, limit and suppress, after any look-ahead.
        self._last = _Estimated(block, echo)
        self._held.append(self._last)
        is_due = len(self._held) > self._options.look_ahead_blocks
        cleaned = self._remove_echo(*self._held.popleft()) if is_due else None
        return cleaned, self._search_hints()

    def _remove_echo(self, block: AlignedBlock, echo: Echo | None) -> Cleaned:
        mic = output = block.mic[: block.valid]
        sound = self._echo_choice.choose(block, echo, self.has_echo, self.foreground, self._noise_floor.energy)
        if sound is None:
            self._limiter.pass_by(block.mic.T)
        else:
            output = self._limiter.subtract(block.mic.T, sound, block.valid).T[: block.valid]
        if self._suppressor:
            output = self._suppressor.process(output, block, echo, self.state)
        return Cleaned(mic, output)

    @cached_property
    def estimator(self) -> EchoEstimator:
        return EchoEstimator(self._plan.settings, self._channels, self.front_end.aligner.route)

    @property
    def has_echo(self) -> bool:
        return bool(self._options.echo_exists) or self.front_end.aligner.is_settled or self._convergence.has_converged

    @property
    def state(self) -> str:
        if self.has_echo:
            return LOCKED
        return SEARCHING if self._options.echo_exists is None and self.search_watch.is_early else NO_ECHO

    @property
    def findings(self) -> list[Finding]:
        """Of the route, the rig and the estimator."""
        return self.front_end.findings + self.monitor.findings + (self.estimator.findings if self._last else [])

    @property
    def warnings(self) -> list[str]:
        of_search = self.search_watch.findings(self.front_end.aligner.onset)
        return warnings_of(self.findings + self.front_end.feed_check.findings + of_search)

    def _is_idle(self, block: AlignedBlock) -> bool:
        """The last block had no feed within the estimator's reach, and none has come."""
        last = self._last
        if not last or last.echo or self._plan.route or block.delay != last.block.delay or block.first_found:
            return False
        return not block.recent_feed(len(block.mic), len(block.mic)).any()

    @contextmanager
    def _restarting_on_overflow(self) -> Iterator[None]:
        try:
            with strict_arithmetic():
                yield
        except OVERFLOWS:
            del self.estimator
            self.monitor.restart(after_overflow=True)

    def _follow_delay(self, block: AlignedBlock) -> None:
        aligner = self.front_end.aligner
        if block.needs_slide:
            self.estimator.slide(block.slide)
        if block.first_found and aligner.route:
            self.estimator.adopt(aligner.route)
        if (block.first_found or not aligner.is_settled) and abs(block.slide) > len(block.mic) / 2:
            self._convergence = ConvergenceDetector()
            for mic, residual in self.estimator.relearn(block):
                self._convergence.update(mic, residual)

    def _judge(self, block: AlignedBlock, residual: Array) -> Resumption | None:
        """Returns any response that fits better than the estimator's: the last call's, or the foreground filter's."""
        if not self.front_end.aligner.is_settled:
            self._convergence.update(block.mic.T, residual)
            warm_start = self._options.warm_start
            if warm_start and not self.foreground.current and (found := warm_start.fit(block)):
                self._convergence.assume()
                return found
        self._noise_floor.update(residual)
        may_search = self._noise_floor.is_exceeded
        return self.foreground.watch(block, residual, lambda: self.estimator.response, may_search)

    def _search_hints(self) -> SearchHints:
        is_known = self._convergence.has_converged or self._plan.route or self._plan.delay
        is_predicted = self.front_end.aligner.is_settled and self.foreground.is_calm
        return SearchHints(wants_guesses=not is_known, is_predicted=is_predicted)
