"""The patient search, for an echo that is faint, or lies in a few bands: a chime, a beep, a subwoofer.

For each lag l and band k, a hop gives a coherence c. Unrelated sounds can be coherent for one hop, as two vowels of
one pitch are, but only an echo comes back with the same phase in later hops. So only products between hops count:

    z(l) = Σₖ (|Σ c|² − Σ |c|²) / √(2 Σₖ ((Σ |c|²)² − Σ |c|⁴))

By chance z has a mean of 0 and a standard deviation of about 1, whatever the signals' spectra and levels.
"""

from collections import deque

import numpy as np
from scipy.fft import rfft

from streamrir.alignment.finder import MOST_AHEAD_S, MOST_BEHIND_S, preference
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import fade

FRAMES_A_HOP = 8  # each 64 ms long and half overlapping, so bands lie 16 Hz apart
LOWEST_BAND = 2
BAND_TOPS = (16, 64, 256)  # z is taken up to 250 Hz, 1 kHz and 4 kHz, so that empty bands cannot drown the rest
MEMORY = 0.9  # a hop; drifting clocks turn the phase in a few seconds
CONFIDENCE = 10.0  # above the upper quartile of all lags, which a hum or a steady tone in both signals raises alike
FULL_OVERLAP = 0.7  # lags at which the feed has played for less than this share of the most are left out


class CoherenceFinder:
    def __init__(self, samplerate: int, hop: int, *, look_ahead: bool) -> None:
        self._step = hop // FRAMES_A_HOP
        self.span = hop + self._step
        self._behind = round(MOST_BEHIND_S * samplerate / self._step)
        self._ahead = round(MOST_AHEAD_S * samplerate / self._step) * look_ahead
        self._lags = np.arange(-self._ahead, self._behind + 1) * self._step
        self._preference = preference(self._lags / samplerate)
        self._bands = bands = min(BAND_TOPS[-1], self._step)
        self._frames = self._behind + FRAMES_A_HOP
        hops = -(-self._frames // FRAMES_A_HOP)
        self._spectra = deque([np.zeros((2, FRAMES_A_HOP, bands), complex)] * hops, hops)  # of the feed and the mic
        self._sum = np.zeros((bands, len(self._lags)), complex)
        self._squares, self._fourths = np.zeros((2, bands, len(self._lags)))
        self._overlap = np.zeros(len(self._lags))

    def hear(self, feed: Array, mic: Array) -> None:
        """Take the last `span` samples of each, once a hop."""
        frames = np.lib.stride_tricks.sliding_window_view(np.array([feed, mic]), 2 * self._step, axis=1)
        newest = rfft(frames[:, :: self._step] * fade(self._step, 0, self._step))[..., : self._bands].astype(complex)
        newest[..., :LOWEST_BAND] = 0
        self._spectra.append(newest)

    def forget(self) -> None:
        self._sum[:] = self._squares[:] = self._fourths[:] = self._overlap[:] = 0

    def search(self) -> int | None:
        """Add the newest hop's evidence. Returns the lag to within a frame, if the echo is beyond doubt."""
        feed, mic = np.concatenate(self._spectra, axis=1)[:, -self._frames :].mT.copy()
        leading = _coherences(mic, feed, self._ahead)[:, :-1].conj()
        coherences = np.concatenate([leading, _coherences(feed, mic, self._behind)[:, ::-1]], axis=1)
        sizes = np.abs(coherences) ** 2
        coherences, sizes = coherences * sizes, sizes**3  # a hop counts far more when it is plainly coherent
        fresh = np.vecdot(self._sum.T, coherences.T).real
        self._sum = MEMORY * self._sum + coherences
        self._squares = MEMORY**2 * self._squares + sizes
        self._fourths = MEMORY**4 * self._fourths + sizes**2
        self._overlap = MEMORY * self._overlap + sizes.any(axis=0)

        usable = self._overlap >= FULL_OVERLAP * self._overlap.max()
        terms = np.array([np.abs(self._sum) ** 2 - self._squares, self._squares**2 - self._fourths])
        products, variances = np.cumsum(terms, axis=1)[:, np.minimum(BAND_TOPS, self._bands) - 1]
        scores = products / np.sqrt(2 * np.maximum(variances, 0) + 1e-9)
        scores = (scores - np.percentile(scores[:, usable], 75, axis=1, keepdims=True)).max(axis=0) * usable
        best = int(np.argmax(scores * self._preference))
        return int(self._lags[best]) if scores[best] > CONFIDENCE and fresh[best] > 0 else None


def _coherences(earlier: Array, later: Array, lags: int) -> Array:
    """(bands, lags + 1), longest lag first: of `later`'s newest hop with each stretch of `earlier`."""
    newest, past = later[:, -FRAMES_A_HOP:], earlier[:, -FRAMES_A_HOP - lags :]
    stretches = np.lib.stride_tricks.sliding_window_view(past, FRAMES_A_HOP, axis=1)
    energies = np.vecdot(stretches, stretches).real * np.vecdot(newest, newest).real[:, None]
    return np.vecdot(stretches, newest[:, None]) / np.sqrt(energies + TINY**2)
