"""What the loudspeakers play. A source is a function from a number of frames to (frames, loudspeakers) samples."""

from collections.abc import Callable

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.dsp.signals import Array
from streamrir.report.errors import InputError

Source = Callable[[int], Array]

SIGNALS = ("white", "pink", "sweep")
FADE_IN_S = 0.5  # time to reach for the volume knob
LEVEL_RANGE_DB = (-120.0, -6.0)  # above it, noise would clip all the time
PINK_FROM_HZ = 50.0  # it falls again below, where it would only strain the loudspeaker
PINK_FILTER_S = 0.1
SWEEP_S = 0.5  # for each loudspeaker; longer than most rooms ring
PERIOD_RANGE_S = (0.02, 4.0)


def amplitude(level_db: float) -> float:
    if not LEVEL_RANGE_DB[0] <= level_db <= LEVEL_RANGE_DB[1]:
        raise InputError(f"level must be from {LEVEL_RANGE_DB[0]:g} to {LEVEL_RANGE_DB[1]:g} dBFS, not {level_db}.")
    return 10 ** (level_db / 20)


def check_signal(signal: str, period_s: float | None) -> None:
    if signal not in SIGNALS:
        raise InputError(f"signal must be one of {', '.join(SIGNALS)}, not {signal!r}.")
    if period_s is not None and signal != "sweep":
        raise InputError("A period is for sweeps only; add --signal sweep, or leave it out.")
    if period_s is not None and not PERIOD_RANGE_S[0] <= period_s <= PERIOD_RANGE_S[1]:
        raise InputError(f"period must be from {PERIOD_RANGE_S[0]} to {PERIOD_RANGE_S[1]:g} seconds, not {period_s}.")


def generator(
    signal: str, samplerate: int, loudspeakers: int, period_s: float | None = None, seed: int | None = None
) -> Source:
    """With an RMS of 1 on each loudspeaker."""
    check_signal(signal, period_s)
    random = np.random.default_rng(seed)

    def white(frames: int) -> Array:
        return random.standard_normal((frames, loudspeakers))

    if signal == "sweep":
        return _Sweeps((period_s or SWEEP_S * loudspeakers) * samplerate, loudspeakers)
    return _Pink(white, samplerate) if signal == "pink" else white


class FadedIn:
    def __init__(self, source: Source, samplerate: int, level_db: float) -> None:
        self._source = source
        self._rms = amplitude(level_db)
        self._fade_frames = FADE_IN_S * samplerate
        self._played = 0

    def __call__(self, frames: int) -> Array:
        fade = np.minimum((self._played + np.arange(frames)) / self._fade_frames, 1)
        self._played += frames
        return np.clip(self._rms * fade[:, None] * self._source(frames), -1, 1)


class _Pink:
    def __init__(self, white: Source, samplerate: int) -> None:
        taps = 2 * round(PINK_FILTER_S * samplerate / 2)
        relative = rfftfreq(taps, 1 / samplerate) / PINK_FROM_HZ
        weights = np.roll(irfft(relative**2 / (1 + relative**5) ** 0.5), taps // 2) * np.hanning(taps)
        self._white = white
        self._weights = weights[:, None] / np.linalg.norm(weights)
        self._past = white(taps)

    def __call__(self, frames: int) -> Array:
        noise = np.concatenate([self._past, self._white(frames)])
        self._past = noise[frames:]
        size = next_fast_len(len(noise), real=True)
        pink = irfft(rfft(noise, size, axis=0) * rfft(self._weights, size, axis=0), size, axis=0)
        return pink[len(self._past) : len(noise)]


class _Sweeps:
    """A perfect sweep: its spectrum is exactly flat. The loudspeakers play it evenly spaced over the period."""

    def __init__(self, period: float, loudspeakers: int) -> None:
        step = 2 * round(period / loudspeakers / 2)
        bins = np.arange(step * loudspeakers // 2 + 1)
        sweep = irfft(np.exp(-2j * np.pi * bins**2 / (step * loudspeakers))) * np.sqrt(step * loudspeakers)
        self._period = np.column_stack([np.roll(sweep, step * each) for each in range(loudspeakers)])
        self._played = 0

    def __call__(self, frames: int) -> Array:
        first = self._played
        self._played = (self._played + frames) % len(self._period)
        return self._period[(first + np.arange(frames)) % len(self._period)]
