"""Sample-rate conversion that adds no delay and does not depend on how the audio is cut up."""

from fractions import Fraction

import numpy as np

from streamrir.basics.signals import Array

# With these the response is flat to 92% of the lower Nyquist frequency, and aliases are 80 dB down.
ZERO_CROSSINGS = 32
KAISER_BETA = 8.0


class Resampler:
    """A streaming polyphase filter. Output sample k lies at exactly k / to_hz seconds.

    The output is held back until the input that it needs has come, about 2 ms; `finish` gives the rest.
    """

    def __init__(self, from_hz: int, to_hz: int, channels: int) -> None:
        self._up, self._down = Fraction(to_hz, from_hz).as_integer_ratio()
        period = max(self._up, self._down)
        # Whole multiples of `down` input frames keep every call on the same filter phase.
        self._context = self._down * -(-ZERO_CROSSINGS * period // (self._up * self._down))
        self._pending = np.zeros((self._context, channels))
        if self._up != self._down:
            from streamrir.basics.machine.algebra import polyphase  # too slow an import for what does not resample

            radius, reach = ZERO_CROSSINGS * period, -(-ZERO_CROSSINGS * period // self._up)
            kernel = np.sinc(np.arange(-radius, radius + 1) / period) * np.kaiser(2 * radius + 1, KAISER_BETA)
            lags = np.arange(-reach, reach + 1) * self._up - np.arange(self._up)[:, None]
            self._phases = kernel.take(lags + radius, mode="clip") * (abs(lags) <= radius) * self._up / kernel.sum()
            self._filter, self._unused = polyphase, self._context - reach

    def process(self, block: Array) -> Array:
        """Take (frames, channels) and return the output frames that are complete."""
        if self._up == self._down:
            return block
        pending = np.concatenate([self._pending, block])
        ready = max(0, len(pending) - 2 * self._context) // self._down * self._down
        self._pending = pending[ready:]
        if not ready:
            return block[:0]
        filtered = np.empty((pending.shape[1], ready * self._up // self._down))
        self._filter(pending[self._unused :].T.copy(), self._phases, self._down, filtered)
        return filtered.T.astype(block.dtype, order="C")

    def finish(self) -> Array:
        owed = -(-(len(self._pending) - self._context) * self._up // self._down)
        silence = np.zeros((self._context + self._down, self._pending.shape[1]), np.float32)
        return self.process(silence)[:owed]


def resample(signal: Array, from_hz: int, to_hz: int) -> Array:
    """Convert a whole (frames, channels) signal."""
    resampler = Resampler(from_hz, to_hz, signal.shape[1])
    return np.concatenate([resampler.process(signal), resampler.finish()])


def resample_rir(rir: Array, from_hz: int, to_hz: int) -> Array:
    """Convert (taps, channels) so that the frequency response stays, which changes the taps' size."""
    return resample(rir, from_hz, to_hz) * (from_hz / to_hz)
