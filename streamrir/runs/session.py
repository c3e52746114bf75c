"""One run, from a file or a sound card alike: align, estimate, publish, and write the run folder."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from streamrir import __version__
from streamrir.alignment.aligner import AlignedBlock, Aligner
from streamrir.alignment.diagnosis import PairCheck
from streamrir.basics.errors import InputError
from streamrir.basics.settings import Settings
from streamrir.basics.signals import Array
from streamrir.motion.route import Route, at_samplerate
from streamrir.runs.writer import RunWriter
from streamrir.streaming.estimates import Estimate
from streamrir.streaming.pipeline import Engine, Outcome, check_route, make_tracker
from streamrir.streaming.whole import SmoothingEngine, check_speed

NEVER_S = 1e9  # the start of a route whose clock is not running yet


@dataclass(frozen=True)
class Plan:
    """How to treat the audio."""

    settings: Settings
    route: Route | None = None
    start_after_s: float | None = 0.0  # None waits for `Session.start_route`
    delay: int | None = None  # None finds and follows it
    smooth: bool = False
    speed_m_s: float | None = None

    def __post_init__(self) -> None:
        check_route(self.route)
        check_speed(self.speed_m_s)
        if self.start_after_s is not None and not abs(self.start_after_s) < NEVER_S:
            raise InputError(f"The route's start must be a time in seconds, not {self.start_after_s}.")
        if self.speed_m_s is not None and not self.smooth:
            raise InputError("A speed is used by the smooth method only; leave it out, or choose that method.")
        if self.smooth and self.settings != Settings(self.settings.samplerate, self.settings.taps):
            raise InputError("The smooth method uses every sample and finds its own noises; leave those options out.")


class Session:
    """Takes audio at the working rate, cut up in any way. Use it from one thread."""

    def __init__(
        self,
        folder: Path,
        plan: Plan,
        mics: int,
        source: dict[str, Any],
        publish: Callable[[Estimate], None] = lambda estimate: None,
    ) -> None:
        settings = plan.settings
        check_route(plan.route, mics)
        self._plan, self._mics, self._publish = plan, mics, publish
        route = plan.route and at_samplerate(plan.route, settings.samplerate)
        self._aligner = Aligner(
            settings.samplerate, settings.taps, mics, route, delay=plan.delay or 0, follow=plan.delay is None
        )
        self._check = PairCheck()
        self._engine: Engine | SmoothingEngine | None = None
        self._writer = RunWriter(folder, _describe(plan, mics, source), mics, settings.taps)
        self.info = self._writer.info
        self.start_route(NEVER_S if plan.start_after_s is None else plan.start_after_s)
        self.done_s = 0.0  # how much audio has its estimates

    def push(self, feed: Array, mic: Array) -> None:
        self._check.add(feed, mic)
        self._take(self._aligner.push(feed, mic))

    def start_route(self, start_after_s: float) -> None:
        """Count the route's times from this moment of the mic signal, which must not have been pushed yet."""
        if not (self._plan.route and self._aligner.route):
            return
        times_s = self._plan.route.times_s + start_after_s
        self._aligner.route = replace(self._aligner.route, times_s=times_s)
        if isinstance(self._engine, Engine):
            self._engine.tracker.retime(times_s)
        if start_after_s < NEVER_S:
            positions = self._plan.route.positions_m
            self.info["settings"]["start_after_s"] = start_after_s
            self.info["route"] = {
                "times_s": times_s.tolist(),
                "positions_m": None if positions is None else positions.tolist(),
            }

    def warn(self, messages: Iterable[str]) -> None:
        self.info["warnings"] += [each for each in dict.fromkeys(messages) if each not in self.info["warnings"]]

    def finish(self) -> None:
        """Use the last of the audio, and mark the run complete."""
        aligner, settings = self._aligner, self._plan.settings
        self._take(aligner.finish())
        if isinstance(self._engine, SmoothingEngine):
            self._emit(self._engine.finish())
            self.info["held_out_db"] = self._engine.held_out_db.round(2).tolist()
            self.info["top_speed_m_s"] = round(self._engine.tracker.top_speed_m_s, 3)
        fixed_lags = None if self._plan.delay is None else range(aligner.delay, aligner.delay + settings.taps)
        self.warn(self._check.warnings(aligner.onset_lag, fixed_lags, settings.samplerate))
        self.info["complete"] = True

    def close(self) -> None:
        self.info["duration_s"] = round(self.done_s, 9)
        self._writer.close()

    def _take(self, blocks: Iterable[AlignedBlock]) -> None:
        for block in blocks:
            engine = self._engine_for(block)
            feed = self._aligner.feed_for(block, engine.tracker.feed_span)
            self._emit(engine.push(feed, block.mic, block.start, block.heard, block.delay))
            self._log(engine.tracker.warnings)

    def _engine_for(self, block: AlignedBlock) -> Engine | SmoothingEngine:
        if isinstance(self._engine, SmoothingEngine) and (block.first_found or block.slide):
            self._emit(self._engine.finish())
        if self._engine and not block.first_found:
            if block.slide:
                self._engine.tracker.slide(block.slide)
            return self._engine
        settings, route = self._plan.settings, self._aligner.route
        if self._plan.smooth:
            self._engine = SmoothingEngine(settings, self._mics, route, self._plan.speed_m_s)
        else:
            self._engine = Engine(make_tracker(settings, self._mics, route), settings.samplerate, self._mics)
        self.info["delay_samples"] = block.delay
        return self._engine

    def _emit(self, outcomes: list[Outcome]) -> None:
        for estimate, residual in outcomes:
            self._publish(estimate)
            self._writer.add(estimate, residual)
            self.done_s += len(residual) / estimate.samplerate

    def _log(self, tracker_warnings: list[str]) -> None:
        self.warn(self._aligner.notes + tracker_warnings)
        while self._aligner.changes:
            change = self._aligner.changes.popleft()
            self.info["delay_changes"].append(change._asdict())
            if change.cause == "jump":
                self.warn(
                    [f"The delay jumped, and was found again at {change.time_s:.2f} s: {change.delay_samples} samples."]
                )


def _describe(plan: Plan, mics: int, source: dict[str, Any]) -> dict[str, Any]:
    settings = asdict(plan.settings)
    if plan.smooth:
        settings.update(method="smooth", speed_m_s=plan.speed_m_s)
    settings.update(delay="auto" if plan.delay is None else int(plan.delay), start_after_s=plan.start_after_s)
    return {
        "streamrir_version": __version__,
        "complete": False,
        "samplerate": plan.settings.samplerate,
        "mics": mics,
        "delay_samples": int(plan.delay or 0),
        "settings": settings,
        "source": source,
        "route": None,
        "warnings": [],
        "delay_changes": [],
        "dropouts": [],
    }
