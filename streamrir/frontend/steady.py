"""Reads a recording on one time origin, for a field or a path: where the microphone comes nearer, sound comes sooner.

The delay is followed only through jumps.
"""

from collections.abc import Iterator
from dataclasses import replace

from streamrir.files.pair import Recording
from streamrir.frontend.delay.aligner import Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Jump, Plan
from streamrir.frontend.prescan import chosen_clock, find_first_delay, prescanned
from streamrir.methods.interface import Block
from streamrir.report.advice import warnings_of
from streamrir.report.findings import ChannelsAlike
from streamrir.settings import Settings, check_channels

SAME_JUMP_S = 0.2  # within which two readings place it
SEARCHED_S = 0.032  # of the RIR, in which its direct sound is kept in view


def steady_plan(recording: Recording, samplerate: int, clock_ppm: object) -> Plan:
    """With the room's decay, the clock, and a delay that is right from the first sample, however late the sound."""
    plan = Plan.for_run(Settings(samplerate, round(SEARCHED_S * samplerate), "smooth"), None, 0.0, None)
    check_channels(plan.settings, recording.channels)
    clock = chosen_clock(clock_ppm, plan, recording)
    first = find_first_delay(recording, plan)
    plan = prescanned(plan, recording, clock, first)
    plan = replace(plan, clock=plan.clock._replace(is_given=clock is not None))
    return replace(plan, delay=first.delay) if plan.timing is Timing.FORESEEN else plan


class SteadyReader:
    """For one reading."""

    def __init__(self, recording: Recording, plan: Plan) -> None:
        self.recording = recording
        self.settings = Settings(plan.settings.samplerate, plan.settings.taps, "smooth", decay_s=plan.settings.decay_s)
        self.clock = plan.clock
        self.front_end = FrontEnd.for_reading(replace(plan, settings=self.settings), recording)
        self.delay: int | None = None  # of lag 0, until any jump
        self.jumps: list[Jump] = []
        self._known_jumps = plan.jumps

    @property
    def has_echo(self) -> bool:
        return self.front_end.aligner.onset is not None

    @property
    def warnings(self) -> list[str]:
        """Of the pair, and of a feed that cannot tell the loudspeakers apart."""
        alike = [each for each in self.front_end.feed_check.findings if isinstance(each, ChannelsAlike)]
        return self.front_end.pair_warnings() + warnings_of(alike)

    def blocks(self, earlier: int = 0) -> Iterator[Block]:
        """The first one's feed begins so many samples earlier."""
        size = self.settings.block
        slid = 0
        last_delay = 0
        for block in self.front_end.read(self.recording):
            if self.delay is None:
                self.delay = last_delay = block.delay
            else:
                slid += block.slide
            if later := block.delay + slid - last_delay:
                self.jumps.append(self._best_known(block.start * self.clock.ratio / self.settings.samplerate, later))
                last_delay += self.jumps[-1].samples
                slid += self.jumps[-1].samples - later
            weighed = self.front_end.weigh(block._replace(delay=last_delay))
            self.front_end.study(weighed)
            if weighed.weights:
                self.front_end.log_disturbance(block, weighed.weights.is_disturbed)
            yield weighed.with_past(size if block.start else size + earlier, size)

    def _best_known(self, time_s: float, samples: int) -> Jump:
        known = (each.samples for each in self._known_jumps if abs(each.time_s - time_s) < SAME_JUMP_S)
        return Jump(time_s, next(known, samples))
