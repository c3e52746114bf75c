"""A method's settings, checked once and then fixed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Real

from streamrir.dsp.signals import Channels, as_samplerate, whole_number
from streamrir.report.errors import InputError

DEFAULT_SAMPLERATE = 16000
DEFAULT_TAPS = 512
DEFAULT_LEVEL_DB = -26.0  # RMS re full scale of what is played; clear of clipping, and safe to start with
MIN_TAPS, MAX_TAPS = 16, 8192  # but smoothing takes more, up to these lengths
LONGEST_RIR_S, LONGEST_FIXED_LAG_RIR_S = 2.0, 0.5  # with a lag the memory grows with the square
# Bounds on the memory that so many taps take: the loudspeakers' seconds together, and the taps of all channels.
LONGEST_RIRS_S, MOST_VALUES = 4.0, 2**20
# Only a slow microphone can learn so long a response, so fewer snapshots hold it: one for this many blocks at most.
WIDEST_STRIDE = 4
DEFAULT_DECAY_S = 60 / 130  # the reverberation time, until the audio says otherwise
MAX_OMEGA = 1024
MAX_NOISE = 1e12  # keeps the filter inside float32
MAX_SPEED_M_S = 10.0
MAX_TAIL_S = 2.0
MAX_CLOCK_PPM = 1000.0  # clocks are at most a few hundred ppm apart
LIVE_LAG_S = 0.4  # most of what smoothing can gain; the default where there is no waiting for the end
LAG_RANGE_S = (0.18, 2.0)  # the filter bank and one stage need the first, and nothing is gained after the second
LONG_STAGES_FROM_S = 0.3  # of lag; longer stages cost less, and leave less of the lag to smooth with
LAG_SLACK_S = 0.004  # of the lag, left for resampling

_FILTER_OPTIONS = ("omega", "process_noise", "measurement_noise", "initial_covariance", "fill_empty_rows")
# Each method's name, and the options that it takes.
METHODS = {
    "adaptive": (*_FILTER_OPTIONS, "tail_s"),
    "paper": _FILTER_OPTIONS,
    "smooth": ("speed_m_s", "lag_s", "decay_s"),
}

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
    decay_s: float = DEFAULT_DECAY_S
    full_length: bool = False  # the taps are yet to be set to all that is modelled

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "samplerate": as_samplerate(self.samplerate),
            "omega": whole_number("omega", self.omega, 1, MAX_OMEGA),
        }
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}.")
        checked["taps"] = whole_number("taps", self.taps, MIN_TAPS, self.most_taps, self._longer_advice())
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
    def is_offline(self) -> bool:
        return self.method == "smooth" and self.lag_s is None

    @property
    def is_still(self) -> bool:
        """Whether one RIR is fitted to the whole recording."""
        return self.speed_m_s == 0 and self.lag_s is None

    @property
    def block(self) -> int:
        return block_frames(self.samplerate)

    @property
    def most_taps(self) -> int:
        longest_s = LONGEST_RIR_S if self.lag_s is None else LONGEST_FIXED_LAG_RIR_S
        return max(MAX_TAPS, round(longest_s * self.samplerate) * (self.method == "smooth"))

    @property
    def stride(self) -> int:
        """Blocks from one snapshot to the next, when smoothing with no lag."""
        return min(-(-self.taps // MAX_TAPS), WIDEST_STRIDE)

    def with_length(self, length_s: float | str | None) -> "Settings":
        """In place of the taps: seconds, or "full" for all that the method models."""
        if length_s is None:
            return self
        if self.taps != DEFAULT_TAPS:
            raise InputError("Give either --taps or --length, not both.")
        if length_s == "full":
            if self.method != "smooth":
                raise InputError("--length full needs --method smooth, as no other method follows the whole response.")
            return replace(self, full_length=True)
        if not (isinstance(length_s, Real) and MIN_TAPS <= length_s * self.samplerate < self.most_taps + 0.5):
            raise InputError(
                f"length must be from {MIN_TAPS / self.samplerate:.2g} to {self.most_taps / self.samplerate:.3g} "
                f"seconds at this rate, or full, not {length_s!r}.{self._longer_advice()}"
            )
        return replace(self, taps=round(float(length_s) * self.samplerate))

    def _longer_advice(self) -> str:
        if self.is_offline:
            return ""
        return f" Replaying with --method smooth and no lag gives up to {LONGEST_RIR_S:g} s."


def check_channels(settings: Settings, channels: Channels) -> None:
    if settings.method == "paper" and channels.loudspeakers > 1:
        raise InputError(
            f"The paper method is for one loudspeaker, and the feed has {channels.loudspeakers}. Use adaptive or "
            "smooth, or choose one with --feed-channel."
        )
    if settings.taps > (most := most_taps_for(settings, channels)):
        raise InputError(
            f"{channels.mics} microphones and {channels.loudspeakers} loudspeakers leave memory for {most} taps, or "
            f"{most / settings.samplerate:.2g} s, not {settings.taps}. Shorten --length, or use fewer channels."
        )


def most_taps_for(settings: Settings, channels: Channels) -> int:
    each = min(int(LONGEST_RIRS_S * settings.samplerate), MOST_VALUES // channels.mics) // channels.loudspeakers
    return min(max(each, MAX_TAPS), settings.most_taps)


def working_rate(samplerate: int | str, native: Callable[[], int]) -> int:
    return native() if samplerate == "native" else as_samplerate(samplerate)


def in_real_time(settings: Settings) -> Settings:
    """For uses that cannot wait until the recording has ended, a method that takes a lag gets one."""
    if settings.lag_s is None and "lag_s" in METHODS[settings.method]:
        return replace(settings, lag_s=LIVE_LAG_S)
    return settings
