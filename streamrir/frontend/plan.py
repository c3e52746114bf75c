"""How a recording is to be treated: everything that is settled before its first sample."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import NamedTuple, Self

from streamrir.frontend.clock.known import AUTO, Clock
from streamrir.frontend.delay.aligner import Placing, Timing, check_delay
from streamrir.motion.path import MicPath
from streamrir.motion.route import Route, at_samplerate, check_route, measured_part, path_of
from streamrir.report.errors import InputError
from streamrir.report.findings import Finding
from streamrir.settings import Settings

NEVER_S = 1e9  # the start of a route whose clock is not running yet
NO_POSITIONS = "A turntable's angles give a run no positions. `streamrir map` gives the RIR at any angle."


class Jump(NamedTuple):
    time_s: float  # on the mic's clock
    samples: int  # by which the echo comes later from then on


@dataclass(frozen=True)
class Plan:
    settings: Settings
    route: Route | None = None  # brought to the working rate, and to the waypoints that have an RIR
    start_after_s: float | None = 0.0  # None waits for `Pipeline.start_route`
    delay: int = 0
    timing: Timing = Timing.LINED_UP
    mic_path: MicPath | None = None  # by default the route's
    notes: tuple[str, ...] = ()  # likewise
    clock: Clock = field(default_factory=Clock)
    placing: Placing | None = None  # if the prescan has seen the response
    is_single_sweep: bool = False  # as far as the prescan has looked
    findings: tuple[Finding, ...] = ()  # of the prescan
    jumps: tuple[Jump, ...] = ()  # whose sizes a scan has shown better than one reading can

    def __post_init__(self) -> None:
        check_route(self.route)
        if self.start_after_s is not None and not abs(self.start_after_s) < NEVER_S:
            raise InputError(f"The route's start must be a time in seconds, not {self.start_after_s}.")
        settle = partial(object.__setattr__, self)
        settle("delay", check_delay(self.delay, self.settings.samplerate, self.timing))
        if not self.route:
            return
        settle("mic_path", self.mic_path or path_of(self.route))
        settle("notes", self.notes or self.route.notes)
        if self.route.azimuths_deg is not None:
            settle("notes", (*self.notes, NO_POSITIONS))
        measured = measured_part(self.route)
        settle("route", measured and at_samplerate(measured, self.settings.samplerate))

    @classmethod
    def for_run(cls, settings: Settings, route: Route | None, start_after_s: float | None, delay: int | None) -> Self:
        """With `delay=None` the delay is found and followed."""
        timing = Timing.FOLLOWED if delay is None else Timing.FIXED
        return cls(settings, route, start_after_s, delay or 0, timing, clock=Clock(is_watched=True))


def given_start(start_after_s: object) -> float | None:
    """None if it is to be found."""
    if isinstance(start_after_s, str) and start_after_s.lower() == AUTO:
        return None
    if not isinstance(start_after_s, Real) or not abs(float(start_after_s)) < NEVER_S:
        raise InputError(f"The route's start must be a time in seconds or auto, not {start_after_s}.")
    return float(start_after_s)
