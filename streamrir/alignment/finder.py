"""Where, within seconds either way, does the mic signal resemble the feed?

Both signals are whitened, and each hop is cross-correlated at every lag. A moving microphone smears
the correlation's phase, so it is the squares that are added up from hop to hop, and over the loudspeakers.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from streamrir.basics.history import History
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import fade

# The promised 2 s behind and 0.5 s ahead, each with room for an hour of drift at 200 ppm.
MOST_BEHIND_S, MOST_AHEAD_S = 2.8, 1.3
SEARCH_RATE_HZ = 16000  # higher rates are averaged down, which keeps the cost the same
FRAME = 512  # samples whitened together; resolves the harmonics of speech
WHITENING_FLOOR = 1e-3  # of a frame's mean magnitude; empty bands stay empty
CELL = 8  # lags pooled together; about what a peak moves in a hop at 0.5 m/s
MEMORY = 0.7  # a hop; a jump takes over in about a second
# A peak counts when it is this many times further above the median than the 90th percentile is.
# Unrelated signals reach about 6.
CONFIDENCE = 12.0
# Cells pooled, and the least score (1 is chance): for a clear direct sound, then for a smear of reverberation.
SCALES = ((1, 2.0), (24, 1.4))
# The newest hop must show it too, by this many. One chance likeness would otherwise count for as long
# as it is remembered.
FRESH_CONFIDENCE = 5.0
ONSET_SHARE = 0.3  # of the loudest lag's score; whitening makes false early peaks of up to 0.2
FULL_OVERLAP = 0.3  # lags with less than this share of the best lag's evidence are left out
# A looped feed gives equal peaks a loop apart. Short delays are favoured, and then the one in use.
HALF_WEIGHT_LAG_S = 4.0
AHEAD_WEIGHT = 0.7
LOYALTY, LOYALTY_REACH_S = 2.0, 0.05


class Sighting(NamedTuple):
    onset: int  # the lag of the direct sound
    peak: int  # the loudest lag

    def later(self, samples: int) -> "Sighting":
        return Sighting(self.onset + samples, self.peak + samples)


def preference(lags_s: Array) -> Array:
    return np.where(lags_s < 0, AHEAD_WEIGHT, 1) / (1 + np.abs(lags_s) / HALF_WEIGHT_LAG_S)


class DelayFinder:
    def __init__(self, samplerate: int, hop: int, loudspeakers: int, *, look_ahead: bool) -> None:
        self._step = 2 ** int(np.log2(max(1, samplerate / SEARCH_RATE_HZ * 1.5)))
        self._rate, self._hop = samplerate / self._step, hop // self._step
        self._behind = round(MOST_BEHIND_S * self._rate / CELL) * CELL
        self._ahead = round(MOST_AHEAD_S * self._rate / CELL) * CELL if look_ahead else 0
        self._white_feeds = [_Hops(self._hop, self._behind) for _ in range(loudspeakers)]
        self._white_mic = _Hops(self._hop, self._ahead)
        self._lags = np.arange(-self._ahead + CELL, self._behind, CELL) * self._step
        self._sums = np.zeros((2, len(self._lags)))  # squared correlation, and what chance alone would give
        self._preference = preference(self._lags / samplerate)
        self._loyalty_reach = LOYALTY_REACH_S * samplerate
        self._peak = np.inf
        self.span = (self._hop + 2 * FRAME) * self._step

    def update(self, feed: Array, mic: Array, reach: int) -> Sighting | None:
        """Take the last `span` samples of the mic and of each feed, once a hop. None unless the echo is beyond doubt.

        The onset is a rough one, at most `reach` samples before the loudest lag.
        """
        for hops, signal in zip([*self._white_feeds, self._white_mic], [*feed, mic], strict=True):
            hops.append(self._whiten(signal))
        newest = np.sum([each.correlate(self._white_mic) for each in self._white_feeds], axis=0)
        if self._ahead:
            leading = np.sum([self._white_mic.correlate(each) for each in self._white_feeds], axis=0)
            newest = np.concatenate([leading[:, ::-1], newest], axis=1)
        newest = newest[:, 1:] + newest[:, :-1]
        self._sums = MEMORY * self._sums + newest

        squares, chance = self._sums
        if not chance.max() > 1:
            return None
        usable = np.flatnonzero(chance > FULL_OVERLAP * chance.max())
        scores = squares[usable] / chance[usable]
        fresh = newest[0, usable] / (newest[1, usable] + FULL_OVERLAP * newest[1].max() + TINY)
        lags = self._lags[usable]
        loyalty = np.where(np.abs(lags - self._peak) < self._loyalty_reach, LOYALTY, 1)
        preference = self._preference[usable] * loyalty
        for cells, least in SCALES:
            pooled = uniform_filter1d(scores, cells)
            median, high = _median_and_high(pooled)
            best = int(np.argmax((pooled - median) * preference))
            if pooled[best] > max(median + CONFIDENCE * (high - median), least) and _stands_out(fresh, cells, best):
                break
        else:
            return None
        near = np.abs(lags - lags[best]) <= reach
        excess = (scores - median) * near
        self._peak = lags[excess.argmax()]
        return Sighting(int(lags[np.argmax(excess >= ONSET_SHARE * excess.max())]), int(self._peak))

    def forget(self) -> None:
        self._sums[:] = 0

    def _whiten(self, signal: Array) -> Array:
        """The newest hop for which all frames are complete, with a flat spectrum and a steady level."""
        half = FRAME // 2
        signal = signal.reshape(-1, self._step).mean(axis=1)
        signal = signal[len(signal) % half :]
        window = fade(half, 0, half)
        spectra = rfft(np.lib.stride_tricks.sliding_window_view(signal, FRAME)[::half] * window)
        sizes = np.abs(spectra)
        frames = irfft(spectra / (sizes + WHITENING_FLOOR * sizes.mean(axis=1, keepdims=True) + TINY)) * window
        return (frames[:-1, half:] + frames[1:, :half]).ravel()[-self._hop :] * np.sqrt(FRAME)


def _median_and_high(scores: Array) -> Array:
    """The 50th and 90th percentiles. numpy sorts in a fraction of the time that it takes to find them."""
    return np.sort(scores)[[len(scores) // 2, len(scores) * 9 // 10]]


def _stands_out(scores: Array, cells: int, at: int) -> bool:
    pooled = uniform_filter1d(scores, cells)
    median, high = _median_and_high(pooled)
    return bool(pooled[max(at - 1, 0) : at + 2].max() > median + FRESH_CONFIDENCE * (high - median))


class _Hops:
    """A signal's last hops. Each is transformed once, together with the one before it."""

    def __init__(self, hop: int, lags: int) -> None:
        self._hop, self._lags, self._size = hop, lags, next_fast_len(2 * hop, real=True)
        self._past = History(max(lags, hop) + hop)
        self._spectra = np.zeros((max(-(-lags // hop), 1), self._size // 2 + 1), np.complex64)  # newest first

    def append(self, hop: Array) -> None:
        self._past.append(hop)
        both = self._past.read(self._past.end - 2 * self._hop, self._past.end)
        self._spectra[1:] = self._spectra[:-1]
        self._spectra[0], newest = rfft(np.array([both, np.r_[hop, np.zeros_like(hop)]], np.float32), self._size)
        self.template, self.power = newest.conj(), np.mean(hop**2)

    def correlate(self, later: "_Hops") -> Array:
        """(2, cells): the squared correlation of `later`'s last hop with this signal, and its size by chance."""
        correlation = irfft(self._spectra * later.template, self._size)[:, self._hop : 0 : -1].ravel()[: self._lags]
        past = self._past.read(self._past.end - self._hop - self._lags, self._past.end).reshape(-1, CELL)
        energy, cells = np.r_[0, np.cumsum(np.vecdot(past, past), dtype=float)], self._hop // CELL
        squares = correlation.reshape(-1, CELL)
        return np.stack([np.vecdot(squares, squares), (energy[cells:] - energy[:-cells])[:0:-1] * later.power * CELL])
