"""Sample-rate conversion that adds no delay and does not depend on how the audio is cut up."""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from streamrir.dsp.signals import Array

# With these the response is flat to 92% of the lower Nyquist frequency, and aliases are 80 dB down.
ZERO_CROSSINGS = 32
KAISER_BETA = 8.0
CLOCK_RADIUS, CLOCK_PHASES = 64, 256  # likewise to 96%, for a sinc that is tabled at so many places between samples


class Resampler:
    """A streaming polyphase filter. Output sample k lies at exactly k / to_hz seconds.

    The output is held back until the input that it needs has come, 2 ms at 16 kHz; `finish` gives the rest.
    """

    def __init__(self, from_hz: int, to_hz: int, channels: int) -> None:
        self._up, self._down = Fraction(to_hz, from_hz).as_integer_ratio()
        period = max(self._up, self._down)
        radius = ZERO_CROSSINGS * period
        self._reach = -(-ZERO_CROSSINGS * period // self._up)
        self._pending = np.zeros((self._reach, channels))
        self._place = 0  # of the next output, after pending frame `reach`, in 1 / up of a frame
        if self._up != self._down:
            from streamrir.jit.algebra import polyphase  # too slow an import for what does not resample

            kernel = np.sinc(np.arange(-radius, radius + 1) / period) * np.kaiser(2 * radius + 1, KAISER_BETA)
            lags = np.arange(-self._reach, self._reach + 1) * self._up - np.arange(self._up)[:, None]
            self._phases = kernel.take(lags + radius, mode="clip") * (abs(lags) <= radius) * self._up / kernel.sum()
            self._filter = polyphase

    def process(self, block: Array) -> Array:
        """Take (frames, channels) and return the output frames that are complete."""
        if self._up == self._down:
            return block
        pending = np.concatenate([self._pending, block])
        ready = max(0, -(-((len(pending) - 2 * self._reach) * self._up - self._place) // self._down))
        filtered = np.empty((pending.shape[1], ready))
        self._filter(pending.T.copy(), self._phases, self._place, self._down, filtered)
        used, self._place = divmod(self._place + ready * self._down, self._up)
        self._pending = pending[used:]
        return filtered.T.astype(block.dtype, order="C")

    def finish(self) -> Array:
        return self.process(np.zeros((self._reach * (self._up != self._down), self._pending.shape[1]), np.float32))


def resample(signal: Array, from_hz: int, to_hz: int) -> Array:
    """Convert a whole (frames, channels) signal."""
    resampler = Resampler(from_hz, to_hz, signal.shape[1])
    return np.concatenate([resampler.process(signal), resampler.finish()])


def resample_rir(rir: Array, from_hz: int, to_hz: int) -> Array:
    """Convert (taps, channels) so that the frequency response stays, which changes the taps' size."""
    return resample(rir, from_hz, to_hz) * (from_hz / to_hz)


def inverse_ppm(ppm: float) -> float:
    """By how much the other clock runs fast."""
    return -ppm / (1 + 1e-6 * ppm)


class ClockResampler:
    """Reads a signal whose clock runs fast by `ppm`: output frame k is the input at `first` + k (1 + ppm / 10⁶).

    Like `Resampler`, it holds the output back until the input that it needs has come.
    """

    def __init__(self, ppm: float, channels: int, first: float = 0.0) -> None:
        self._step = 1 + 1e-6 * ppm
        self._first = first
        lead = CLOCK_RADIUS + math.ceil(abs(first))
        self._pending = np.zeros((lead, channels), np.float32)
        self._dropped = -lead
        self._made = 0

    def process(self, block: Array) -> Array:
        if self._step == 1 and not self._first:
            return block
        from streamrir.jit.algebra import interpolate

        self._pending = np.concatenate([self._pending, block], dtype=np.float32)
        ready = math.ceil((self._dropped + len(self._pending) - CLOCK_RADIUS - 1 - self._first) / self._step)
        places = self._first + np.arange(self._made, ready) * self._step
        output = np.empty((block.shape[1], len(places)), np.float32)
        interpolate(self._pending.T.copy(), _clock_kernels(), places + 1 - CLOCK_RADIUS - self._dropped, output)
        self._made += len(places)
        unused = max(math.floor(self._first + self._made * self._step) - CLOCK_RADIUS - self._dropped, 0)
        self._pending = self._pending[unused:]
        self._dropped = self._dropped + unused
        return output.T.copy()

    def finish(self) -> Array:
        return self.process(np.zeros(((CLOCK_RADIUS + 1) * (self._step != 1), self._pending.shape[1]), np.float32))


def on_other_clock(signal: Array, ppm: float, first: float = 0.0) -> Array:
    """A whole (frames, channels) signal through a `ClockResampler`."""
    resampler = ClockResampler(ppm, signal.shape[1], first)
    return np.concatenate([resampler.process(signal), resampler.finish()])


@cache
def _clock_kernels() -> Array:
    lags = np.arange(1 - CLOCK_RADIUS, CLOCK_RADIUS + 1) - np.linspace(0, 1, CLOCK_PHASES + 1)[:, None]
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(1 - (lags / CLOCK_RADIUS) ** 2, 0))) / np.i0(KAISER_BETA)
    return (np.sinc(lags) * window).astype(np.float32)
