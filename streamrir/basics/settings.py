"""A method's settings, checked once and then fixed."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real

from streamrir.basics.errors import InputError
from streamrir.basics.signals import Channels, as_samplerate, whole_number

DEFAULT_SAMPLERATE = 16000
DEFAULT_TAPS = 512
DEFAULT_LEVEL_DB = -26.0  # RMS re full scale of what is played; clear of clipping, and safe to start with
MIN_TAPS, MAX_TAPS = 16, 8192
MAX_OMEGA = 1024
MAX_NOISE = 1e12  # keeps the filter inside float32
MAX_SPEED_M_S = 10.0
MAX_TAIL_S = 2.0
LIVE_LAG_S = 0.4  # most of what smoothing can gain; the default where there is no waiting for the end
LAG_RANGE_S = (0.18, 2.0)  # the filter bank and one stage need the first, and nothing is gained after the second
LAG_SLACK_S = 0.004  # of the lag, left for resampling

_FILTER_OPTIONS = ("omega", "process_noise", "measurement_noise", "initial_covariance", "fill_empty_rows")
# Each method's name, and the options that it takes.
METHODS = {"adaptive": (*_FILTER_OPTIONS, "tail_s"), "paper": _FILTER_OPTIONS, "smooth": ("speed_m_s", "lag_s")}

EARLY_S = 0.032  # the part of an echo path whose motion the canceller tracks
TAIL_S = 0.2  # of reverberation modelled after the tracked taps
LONGEST_BLOCK_S = 0.016  # sets the latency, and gives over 60 estimates a second
BLOCK_MULTIPLE = 32  # keeps the block's Fourier transforms fast


def block_frames(samplerate: int) -> int:
    return int(LONGEST_BLOCK_S * samplerate) // BLOCK_MULTIPLE * BLOCK_MULTIPLE


@dataclass(frozen=True)
class Settings:
    """See `RIRStream` for the meaning of each."""

    samplerate: int = DEFAULT_SAMPLERATE
    taps: int = DEFAULT_TAPS
    method: str = "adaptive"
    omega: int = 1
    process_noise: float | None = None
    measurement_noise: float | None = None
    initial_covariance: float | None = None
    fill_empty_rows: bool | None = None
    speed_m_s: float | None = None
    tail_s: float = TAIL_S
    lag_s: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "samplerate": as_samplerate(self.samplerate),
            "taps": whole_number("taps", self.taps, MIN_TAPS, MAX_TAPS),
            "omega": whole_number("omega", self.omega, 1, MAX_OMEGA),
        }
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}.")
        if self.speed_m_s is not None and not 0 <= self.speed_m_s <= MAX_SPEED_M_S:
            raise InputError(f"speed must be from 0 to {MAX_SPEED_M_S} m/s, not {self.speed_m_s}.")
        if self.lag_s is not None and not LAG_RANGE_S[0] <= self.lag_s <= LAG_RANGE_S[1]:
            raise InputError(f"lag_s must be from {LAG_RANGE_S[0]} to {LAG_RANGE_S[1]:g} seconds, not {self.lag_s}.")
        if not 0 <= self.tail_s <= MAX_TAIL_S:
            raise InputError(f"tail_s must be from 0 to {MAX_TAIL_S} seconds, not {self.tail_s}.")
        for name in ("process_noise", "measurement_noise", "initial_covariance"):
            value = getattr(self, name)
            if value is None:
                continue
            if not (isinstance(value, Real) and math.isfinite(value) and 0 <= float(value) <= MAX_NOISE):
                raise InputError(f"{name} must be a variance from 0 to {MAX_NOISE:g}, not {value!r}.")
            checked[name] = float(value)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for field in fields(self):
            users = [name for name, options in METHODS.items() if field.name in options]
            if users and self.method not in users and getattr(self, field.name) != field.default:
                raise InputError(
                    f"{field.name} is for the {' or '.join(users)} method only; leave it out, or change the method."
                )

    @property
    def is_still(self) -> bool:
        """Whether one RIR is fitted to the whole recording."""
        return self.speed_m_s == 0 and self.lag_s is None

    @property
    def block(self) -> int:
        return block_frames(self.samplerate)


def check_channels(settings: Settings, channels: Channels) -> None:
    if settings.method == "paper" and channels.loudspeakers > 1:
        raise InputError(
            f"The paper method is for one loudspeaker, and the feed has {channels.loudspeakers}. Use adaptive or "
            "smooth, or choose one with --feed-channel."
        )


def in_real_time(settings: Settings) -> Settings:
    """For uses that cannot wait until the recording has ended, a method that takes a lag gets one."""
    if settings.lag_s is None and "lag_s" in METHODS[settings.method]:
        return replace(settings, lag_s=LIVE_LAG_S)
    return settings
