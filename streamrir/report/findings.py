"""What an estimator or a check has found that the user should hear of. `advice` puts it into words."""

from dataclasses import dataclass


class Finding:
    """Holds facts only: no wording, and no flags."""


@dataclass(frozen=True)
class WaypointMismatch(Finding):
    """A waypoint's RIR is not that of the audio there."""

    waypoint: int  # counted from 0


@dataclass(frozen=True)
class WaypointReachedEarly(Finding):
    waypoint: int


class RouteLatenciesDiffer(Finding):
    """The route's RIRs were lined up at the direct sound."""


@dataclass(frozen=True)
class RouteMoved(Finding):
    """Its RIRs, to line up with the recording."""

    samples: int


@dataclass(frozen=True)
class RouteScaled(Finding):
    gain: float


class LimitedByReverberation(Finding):
    """The adaptive tracker's error is mostly reverberation that it cannot follow."""


class LimitedBySweep(Finding):
    """The adaptive tracker was held back for much of the recording."""


class SweptOnce(Finding):
    """The feed holds each frequency at one moment only."""


class FeedLooped(Finding):
    """The mic holds the feed more than once."""


class TakenAsStill(Finding):
    """No speed was given, and the feed is a single sweep."""


@dataclass(frozen=True)
class SweepCutShort(Finding):
    """The mic's recording lacks so much of a single sweep."""

    start_s: float
    end_s: float


@dataclass(frozen=True)
class NotMeasured(Finding):
    """Most of a still microphone's RIRs is unknown between these frequencies."""

    spans_hz: tuple[tuple[float, float], ...]  # 0 and infinity stand for the ends


class ChannelsAlike(Finding):
    """The feed's channels are so coherent that the loudspeakers' RIRs cannot be told apart."""


@dataclass(frozen=True)
class PeriodicFeed(Finding):
    period_s: float
    speed_m_s: float | None  # None if the sound does not tell
    holds_to_s: float
    aliased_above_hz: float | None
    folded_fraction: float | None  # of the response's energy, if enough folds back to do harm
    is_too_short: bool  # for the room, or for the taps


@dataclass(frozen=True)
class ClocksDrift(Finding):
    ppm: float  # by which the mic's runs fast
    is_taken_out: bool


class ClocksUnknown(Finding):
    """The sound cannot tell drift from motion."""


class SweepHidesClocks(Finding):
    """A single sweep shows no plain drift, and could not show a small one."""


@dataclass(frozen=True)
class SweepMayDrift(Finding):
    """The response to a single sweep would be sharper if the mic's clock ran fast by so much."""

    ppm: float
    error_fraction: float  # of the RIRs' energy, if it does


class Distorted(Finding):
    """The echo holds the feed's square or cube."""


@dataclass(frozen=True)
class LogOffsetWrong(Finding):
    start_after_s: float  # that fits the sound


@dataclass(frozen=True)
class LogOffsetMoved(Finding):
    """The one that was given was wrong, and this one was used."""

    start_after_s: float


class LogOffsetUnknown(Finding):
    """The sound fits as well with the log a little earlier or later."""


@dataclass(frozen=True)
class LogTooSmall(Finding):
    factor: float  # by which its distances would have to grow, roughly


class LogTooLarge(Finding):
    """The sound changes far less than it would over the log's distances."""


class LogUnrelated(Finding):
    """The RIR is not the same where the log says that the place is."""


@dataclass(frozen=True)
class RowsLeftOut(Finding):
    """Of a log."""

    spans: tuple[tuple[int, int], ...]  # the first and the last of each
    are_lines: bool  # of its file
    cause: str  # "leap" or "sound"


@dataclass(frozen=True)
class LogGaps(Finding):
    spans_s: tuple[tuple[float, float], ...]  # on the mic's clock
    are_located: bool  # by the sound; or else they are left out


@dataclass(frozen=True)
class LogCorrected(Finding):
    by_m: float  # RMS


@dataclass(frozen=True)
class LogAgrees(Finding):
    within_m: float  # RMS


class LogUnchecked(Finding):
    """The sound does not tell the path."""


@dataclass(frozen=True)
class LogScaleDiffers(Finding):
    factor: float  # of its distances to the sound's


class LogSetAside(Finding):
    """The path is from the sound alone."""


class TurnsClockwise(Finding):
    """By which ear hears first, a turntable's angles grow the wrong way."""


@dataclass(frozen=True)
class PathUnknown(Finding):
    cause: str  # "still", "fast", "narrow", "dead", "symmetric" or "unclear"


@dataclass(frozen=True)
class PathLost(Finding):
    """The sound does not tell the path at these times."""

    spans_s: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class AxesGuessed(Finding):
    """No log gave them."""

    dimensions: int  # of the path


@dataclass(frozen=True)
class PassesDisagree(Finding):
    """The field changes as the scan goes on."""

    error_fraction: float  # of the mic's power, that one field leaves unpredicted


@dataclass(frozen=True)
class LateEcho(Finding):
    """From beyond the lags that a field models."""

    lag_s: float
    error_fraction: float  # of the RIRs' energy, in the bass


@dataclass(frozen=True)
class RegionTooLarge(Finding):
    top_hz: float  # up to which it was fitted


@dataclass(frozen=True)
class FeedAfterEcho(Finding):
    """A canceller is given the feed only after the mic has heard it."""

    late_s: float


class Overflowed(Finding):
    """The method was started afresh."""
