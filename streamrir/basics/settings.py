"""A tracker's settings, checked once and then fixed."""

import math
from dataclasses import dataclass
from numbers import Real

from streamrir.basics.errors import InputError
from streamrir.basics.signals import as_samplerate, whole_number

DEFAULT_SAMPLERATE = 16000
DEFAULT_TAPS = 512
DEFAULT_LEVEL_DB = -26.0  # RMS re full scale of what is played; clear of clipping, and safe to start with
MIN_TAPS, MAX_TAPS = 16, 8192
MAX_OMEGA = 1024
MAX_NOISE = 1e12  # keeps the filter inside float32
METHODS = ("adaptive", "paper")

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

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "samplerate": as_samplerate(self.samplerate),
            "taps": whole_number("taps", self.taps, MIN_TAPS, MAX_TAPS),
            "omega": whole_number("omega", self.omega, 1, MAX_OMEGA),
        }
        if self.method not in METHODS:
            raise InputError(f"method must be {' or '.join(METHODS)} for a stream, not {self.method!r}.")
        for name in ("process_noise", "measurement_noise", "initial_covariance"):
            value = getattr(self, name)
            if value is None:
                continue
            if not (isinstance(value, Real) and math.isfinite(value) and 0 <= float(value) <= MAX_NOISE):
                raise InputError(f"{name} must be a variance from 0 to {MAX_NOISE:g}, not {value!r}.")
            checked[name] = float(value)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def block(self) -> int:
        return block_frames(self.samplerate)
