"""Sample-rate conversion that adds no delay and does not depend on how the audio is cut up."""

from fractions import Fraction
from functools import partial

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
        radius = ZERO_CROSSINGS * period
        kernel = np.sinc(np.arange(-radius, radius + 1) / period) * np.kaiser(2 * radius + 1, KAISER_BETA)
        kernel = np.r_[np.zeros(self._context * self._up - radius), kernel * self._up / kernel.sum()]
        self._pending = np.zeros((self._context, channels))
        if self._up != self._down:
            # Too slow an import for runs that do not resample, and for the middle of a live one.
            from scipy.signal import upfirdn

            self._filter = partial(upfirdn, kernel, up=self._up, down=self._down, axis=0)

    def process(self, block: Array) -> Array:
        """Take (frames, channels) and return the output frames that are complete."""
        if self._up == self._down:
            return block
        pending = np.concatenate([self._pending, block])
        ready = max(0, len(pending) - 2 * self._context) // self._down * self._down
        self._pending = pending[ready:]
        if not ready:
            return block[:0]
        filtered = self._filter(pending[: ready + 2 * self._context])
        first = 2 * self._context * self._up // self._down
        return filtered[first : first + ready * self._up // self._down].astype(block.dtype)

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
