"""The sound of long responses, by overlap-save in partitions of equal length."""

from typing import NamedTuple, Self

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.responses import resized
from streamrir.dsp.signals import Array
from streamrir.jit import compiled, zeros
from streamrir.jit.layouts import Complex, Matrices, Matrix

QUICKEST_COUNT = 4  # scipy transforms four signals at once in little more time than one


class Partitions(NamedTuple):
    """Spectra have the partitions of one loudspeaker after those of another, and then the bins."""

    parts: int
    length: int  # of each, in taps
    outputs: int  # samples of sound that come out at a time

    @classmethod
    def quickest(cls, taps: int, outputs: int) -> Self:
        size = 2 * next_fast_len(-(-(taps + QUICKEST_COUNT * outputs) // (2 * QUICKEST_COUNT)), real=True)
        return cls(QUICKEST_COUNT, size - outputs, outputs)

    @property
    def taps(self) -> int:
        return self.parts * self.length

    @property
    def feed_span(self) -> int:
        return self.taps + self.outputs

    def of_responses(self, responses: Array) -> Array:
        """The spectra of (n, loudspeakers, taps)."""
        return rfft(resized(responses, self.taps).reshape(len(responses), -1, self.length), self.length + self.outputs)

    def of_feed(self, feed: Array) -> Array:
        """The spectra of the last `feed_span` samples of (loudspeakers, samples)."""
        feed = np.ascontiguousarray(feed)
        step = feed.itemsize
        size = self.length + self.outputs
        shape = (len(feed), self.parts, size)
        strides = (feed.strides[0], -self.length * step, step)
        frames = np.ndarray(shape, feed.dtype, feed, (feed.shape[1] - size) * step, strides)
        return rfft(frames).reshape(-1, size // 2 + 1)

    def sound(self, feed_spectra: Array, response_spectra: Array) -> Array:
        """(n, outputs), up to the feed's last sample."""
        return irfft(_sums_of_products(feed_spectra, response_spectra))[:, -self.outputs :]


@compiled(allocates=True)
def _sums_of_products(spectra: Complex[Matrix], weights: Complex[Matrices]) -> Array:
    sums = zeros((len(weights), spectra.shape[1]), np.complex64)
    for row in range(len(sums)):
        for part in range(len(spectra)):
            for at in range(sums.shape[1]):
                sums[row, at] += spectra[part, at] * weights[row, part, at]
    return sums
