"""One run, from a file or a sound card alike: a pipeline whose outcomes go to a run folder."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from streamrir import __version__
from streamrir.dsp.octaves import octaves_hz
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.delay.aligner import Timing
from streamrir.frontend.diagnosis import beyond_the_taps
from streamrir.frontend.plan import Plan
from streamrir.report.advice import notes_of, warnings_of
from streamrir.report.events import describe_events
from streamrir.runs import accuracy
from streamrir.runs.positions import describe_route, estimated_speed_m_s, positions_mismatch
from streamrir.runs.writer import FLUSH_EVERY, RunWriter, Snapshot
from streamrir.settings import METHODS, Settings
from streamrir.streaming.estimates import Estimate
from streamrir.streaming.outcome import Outcome
from streamrir.streaming.pipeline import Pipeline

JUMPED = (
    "The latency jumped, as after a dropout, and the delay followed it. Do not rely on the estimates during each jump; "
    "events in run.json has their times."
)
NEVER_STARTED = "The route was never started, so it was not used. `streamrir attach` can still add its positions."
FIGURE_DECIMALS = {
    "held_out_db": 2,
    "top_speed_m_s": 3,
    "left_out_share": 4,
    "period_s": 6,
    "period_speed_m_s": 3,
    "holds_to_hz": 0,
    "holds_to_s": 6,
}


class Session:
    """Takes audio cut up in any way, the feed and the mic each at its own of `rates`. Use it from one thread."""

    def __init__(
        self,
        folder: Path,
        plan: Plan,
        channels: Channels,
        rates: tuple[int, int],
        source: dict[str, Any],
        publish: Callable[[Estimate], None] = lambda estimate: None,
    ) -> None:
        self._plan = plan
        self._publish = publish
        self._pipeline = Pipeline(plan, channels, rates)
        self._front_end = self._pipeline.front_end
        self._writer = RunWriter(folder, _describe(plan, channels, source), channels, plan.settings.taps)
        self.info = self._writer.info
        self._meter = accuracy.OctaveMeter(plan.settings, channels.mics)
        self.note(plan.notes)
        if plan.start_after_s is not None:
            self.start_route(plan.start_after_s)
        self.on_jump: Callable[[float], None] = lambda time_s: None
        self.done_s = 0.0  # how much audio has its estimates

    def push(self, feed: Array, mic: Array) -> None:
        self._keep(self._pipeline.push(feed, mic))

    def start_route(self, start_after_s: float) -> None:
        """Count the route's times from this moment of the mic signal, which must not have been pushed yet."""
        if route := describe_route(self._plan, start_after_s):
            self._pipeline.start_route(start_after_s)
            self.info["settings"]["start_after_s"] = start_after_s
            self.info["route"] = route

    @property
    def settings(self) -> Settings:
        return self._plan.settings

    def warn(self, messages: Iterable[str]) -> None:
        """Tell the user of something that they should act on."""
        self._add("warnings", messages)

    def note(self, messages: Iterable[str]) -> None:
        """Tell the user of something that needs no action."""
        self._add("notes", messages)

    def finish(self) -> None:
        """Use the last of the audio, and mark the run complete unless some was skipped."""
        self._keep(self._pipeline.finish())
        feed_check = self._front_end.feed_check
        for name, value in (self._pipeline.method.figures | feed_check.figures).items():
            self.info[name] = np.round(value, FIGURE_DECIMALS[name]).tolist()
        self.warn(warnings_of(self._pipeline.findings) + self._front_end.pair_warnings())
        self.warn(beyond_the_taps(self._front_end.aligner, self.settings) + warnings_of(feed_check.findings))
        self.note(notes_of(feed_check.findings + self._pipeline.findings))
        self._judge()
        if (self._plan.route or self._plan.mic_path) and not self.info["route"]:
            self.warn([NEVER_STARTED])
        self.info["complete"] = "skipped" not in self.info

    def close(self) -> None:
        self._log_events()
        self.info["clock_ppm"] = (ppm := self._front_end.clock_ppm) and round(ppm, 2)
        self.info["duration_s"] = round(self.done_s, 9)
        self._writer.close()

    def _judge(self) -> None:
        """Say how fast the microphone went, and what can be trusted."""
        info = self.info
        settings = self._plan.settings
        if mic_path := self._pipeline.mic_path:
            estimated_m_s = estimated_speed_m_s(info)
            self.warn(mismatches := positions_mismatch(mic_path, self.done_s, estimated_m_s))
            if estimated_m_s is not None and not mismatches:
                info["top_speed_m_s"] = round(mic_path.top_speed_m_s(0, self.done_s), FIGURE_DECIMALS["top_speed_m_s"])
        info.update(self._meter.figures)
        # A feed's period sets a limit of its own, which is named.
        if {"usable_hz", "top_speed_m_s"} <= set(info) and "period_s" not in info:
            self.note(accuracy.speed_advice(info, info["top_speed_m_s"], settings))

    def _add(self, key: str, messages: Iterable[str]) -> None:
        self.info[key] += [each for each in dict.fromkeys(messages) if each not in self.info[key]]

    def _keep(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            self._log()
            if outcome.block.start // len(outcome.block.mic) % FLUSH_EVERY == 0:
                self._log_events()
            snapshot = None
            if outcome.step.is_snapshot:
                self._publish(outcome.estimate)
                snapshot = Snapshot(outcome.estimate, self._meter.uncertainty_db(outcome))
            self._writer.add(snapshot, outcome.output)
            self.done_s += len(outcome.output) / outcome.estimate.samplerate

    def _log_events(self) -> None:
        self.info["events"] = describe_events(self._front_end.events)

    def _log(self) -> None:
        self.info["delay_samples"] = self._front_end.first_delay
        self.warn(warnings_of(self._pipeline.findings))
        self.note(notes_of(self._front_end.aligner.findings))
        for change in self._front_end.aligner.take_changes():
            self.info["delay_changes"].append(change._asdict())
            if change.cause == "jump":
                self.warn([JUMPED])
                self.on_jump(change.time_s)


def _describe(plan: Plan, channels: Channels, source: dict[str, Any]) -> dict[str, Any]:
    unused = {"tail_s", "full_length"} | {"speed_m_s", "lag_s", "decay_s"}.difference(METHODS[plan.settings.method])
    settings = {name: value for name, value in asdict(plan.settings).items() if name not in unused}
    is_found = plan.timing.follows or plan.timing is Timing.SETTLED
    settings.update(delay="auto" if is_found else plan.delay, start_after_s=plan.start_after_s)
    return {
        "streamrir_version": __version__,
        "complete": False,
        "samplerate": plan.settings.samplerate,
        "mics": channels.mics,
        "loudspeakers": channels.loudspeakers,
        "delay_samples": plan.delay,
        "clock_ppm": None,
        "octaves_hz": octaves_hz(plan.settings.samplerate),
        "settings": settings,
        "source": source,
        "route": None,
        "warnings": [],
        "notes": [],
        "delay_changes": [],
        "dropouts": [],
        "events": [],
    }
