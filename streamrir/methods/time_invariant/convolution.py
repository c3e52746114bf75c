"""How a response becomes a mic signal: exactly, sample by sample, and roughly, as the powers of cells."""

from typing import NamedTuple, Self

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from streamrir.dsp.mdct import cell_powers, mdct
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.dsp.sweeps import is_single_sweep
from streamrir.methods.interface import SHORTEST_GAP_S
from streamrir.settings import block_frames

HOP_BLOCKS = 2  # bins are 16 Hz wide; with half as long a hop, the one in which a sweep begins is too uneven
LEAD_FRAMES = 2  # wholly before tap 0, which lies in the middle of the next
FEWEST_FRAMES = 12  # in a response or a period, so that the lead takes little of a short one
FADE_S = 0.004  # next to a gap, so that its edge does not click


class Grid(NamedTuple):
    """The frames of a response. The mic's have the same hop."""

    samplerate: int
    hop: int
    frames: int

    @classmethod
    def covering(cls, samplerate: int, length: int, period: int | None = None, fewest_taps: int = 0) -> Self:
        """`length` taps, but no more than a period of the feed can tell apart, unless that is under `fewest_taps`."""
        hop = HOP_BLOCKS * block_frames(samplerate)
        shortest = min(period or length, length)
        hop = min(hop, 2 * next_fast_len(shortest // FEWEST_FRAMES // 2 + 1, real=True))
        lead = cls(samplerate, hop, 0).lead
        frames = -(-(lead + length) // hop)
        if period:
            frames = min(frames, max(period // hop, -(-(lead + fewest_taps) // hop)))
        return cls(samplerate, hop, frames)

    @property
    def lead(self) -> int:
        """Lags before tap 0."""
        return LEAD_FRAMES * self.hop + self.hop // 2

    @property
    def lags(self) -> int:
        return self.frames * self.hop


class Heard:
    """The samples of a mic signal that count, less their mean. A run of zeros does not, wherever it lies."""

    def __init__(self, mic: Array, grid: Grid) -> None:
        self._hop = grid.hop
        is_heard = maximum_filter1d(mic != 0, round(SHORTEST_GAP_S * grid.samplerate))
        is_heard = np.pad(is_heard, (0, -len(mic) % grid.hop))
        fade = min(round(FADE_S * grid.samplerate), len(mic) // 8) | 1
        inside = minimum_filter1d(is_heard, fade, mode="constant").astype(np.float32)
        self._mask = uniform_filter1d(inside, fade, mode="constant") * is_heard
        self.samples = float(self._mask.sum(dtype=float))
        self.coverage = np.mean(power(self._mask).reshape(-1, grid.hop), axis=1, keepdims=True)  # (frames, 1)

    def centred(self, signal: Array) -> Array:
        """In whole frames. This is a symmetric operator."""
        signal = np.pad(signal, (0, len(self._mask) - len(signal)))
        return np.asarray(self._mask * (signal - signal @ self._mask / (self.samples + TINY)))

    def cells(self, signal: Array) -> Array:
        return mdct(self.centred(signal), self._hop)


class Convolution:
    """With a (loudspeakers, samples) feed, for so many samples of a mic in which tap 0 comes `delay` after it.

    The feed is divided by its `scale`, so that single precision can hold its products.
    """

    def __init__(self, feed: Array, delay: int, samples: int, grid: Grid) -> None:
        self.grid = grid
        self.shape = len(feed), grid.frames, grid.hop  # of a response's cells
        self._samples = samples + -samples % grid.hop
        half = grid.hop // 2
        first = grid.lead - grid.lags - delay  # the feed's sample that the last lag takes for the mic's first
        played = _stretch(feed, first, grid.lags + self._samples + half)
        self.scale = float(np.abs(played).max()) + TINY
        played /= self.scale
        # Its frame t + frames − 1 − j is what the mic's frame t hears through the response's frame j.
        powers = grid.hop * cell_powers(played[:, half:], grid.hop)
        self._total_powers = powers.sum(axis=1, keepdims=True)
        self._frames_size = next_fast_len(powers.shape[1], real=True)
        self._power_spectra = rfft(powers, self._frames_size, axis=1)
        self.size = 2 * next_fast_len(played.shape[1] // 2 + 1, real=True)
        self.spectra = rfft(played, self.size)
        self.energy = float(power(played).sum())
        self.is_swept_once = is_single_sweep(played, block_frames(grid.samplerate), grid.samplerate)
        self.smooth_powers = self._smoothed(power(self.spectra))
        self._conjugates = self.spectra.conj()

    def spectra_of(self, taps: Array) -> Array:
        return np.asarray(rfft(taps.astype(np.float32), self.size))

    def sound(self, response_spectra: Array) -> Array:
        whole = irfft(np.sum(self.spectra * response_spectra, axis=0), self.size)
        return np.asarray(whole[self.grid.lags :][: self._samples])

    def correlated(self, signal: Array) -> Array:
        """The transpose of `sound`, as spectra."""
        return np.asarray(self._conjugates * rfft(np.pad(signal, (self.grid.lags, 0)), self.size))

    def sound_powers(self, variances: Array) -> Array:
        """Of the mic's cells, if the response's have these variances."""
        size = self._frames_size
        spectra = np.sum(self._power_spectra * rfft(variances, size, axis=1), axis=0)
        powers = irfft(spectra, size, axis=0)[self.grid.frames - 1 :][: self._samples // self.grid.hop]
        return np.asarray(np.maximum(powers, 0))

    def weighted_fractions(self, weights: Array) -> Array:
        """For each cell of the response, the mean of these weights of the mic's cells over all of its sound."""
        size = self._frames_size
        spectra = self._power_spectra * rfft(weights, size, axis=0).conj()
        sums = irfft(spectra, size, axis=1)[:, self.grid.frames - 1 :: -1]
        return np.asarray(np.maximum(sums, 0) / (self._total_powers + TINY))

    def _smoothed(self, powers: Array) -> Array:
        """As far as so short a response can tell, by the lag window of Parzen (1961), which keeps them positive."""
        fractions = np.arange(self.grid.lags) / self.grid.lags
        window = 2 * (1 - fractions) ** 3 - np.maximum(1 - 2 * fractions, 0) ** 3
        correlations = irfft(powers, self.size)[:, : self.grid.lags] * window
        correlations[:, 0] /= 2
        return np.asarray(np.maximum(2 * rfft(correlations, self.size).real, 0))


def _stretch(signals: Array, first: int, samples: int) -> Array:
    """With silence before and after them."""
    stretch = np.zeros((len(signals), samples), np.float32)
    inside = signals[:, max(first, 0) : max(first + samples, 0)]
    stretch[:, max(-first, 0) :][:, : inside.shape[1]] = inside
    return stretch
