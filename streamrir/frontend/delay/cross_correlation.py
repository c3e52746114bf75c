"""The generalised cross-correlation of whole signals, which shows where a still microphone's echo lies.

Its weighting is the smoothed coherence transform (Carter et al. 1973). That takes out the colour of both signals, and
with it any hum.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, power

MIC_FLOOR = 1e-9  # of its mean power, for a mic with no noise
TOPS_HZ = (np.inf, 4000.0, 1000.0, 250.0)
BEFORE_S = (0.6, 0.1)  # the peak is compared with the lags so far before it, where no echo can be yet
SPREAD_S = 0.035  # the most by which the loudspeakers' direct sounds lie from the loudest one's
PLAIN = 50.0  # in power; noise reaches about 18, and unrelated talkers 40


class Whitening(NamedTuple):
    width_hz: float  # over which each spectrum is smoothed
    feed_floor: float  # of its mean power; what lies below is taken to be no part of the feed


FINE = Whitening(width_hz=10.0, feed_floor=1e-3)  # resolves a hum, and keeps the treble of an exponential sweep


class CrossCorrelation:
    """Of (loudspeakers, samples) and (mics, samples)."""

    def __init__(self, feed: Array, mics: Array, samplerate: int, whitening: Whitening = FINE) -> None:
        self._samplerate = samplerate
        self._possible = range(-feed.shape[1], mics.shape[1])
        self._size = 2 * next_fast_len(max(len(self._possible), samplerate) // 2 + 1, real=True)
        width = max(int(whitening.width_hz * self._size / samplerate), 1)
        self._played = _whitened(rfft(feed, self._size), width, whitening.feed_floor).conj()
        centred = mics - mics.mean(axis=1, dtype=float, keepdims=True).astype(mics.dtype)
        self._heard = _whitened(rfft(centred, self._size), width, MIC_FLOOR)

    def powers(self, lags: range) -> Array:
        """Of its envelope, summed over the channels."""
        return np.asarray(self._by_loudspeaker(lags, np.inf).sum(axis=0))

    def loudest_lag(self, lags: range) -> int | None:
        """None if none of them stands out. The mic may hold only the bass of a sweep, so lower bands are tried too."""
        furthest, nearest = (round(each * self._samplerate) for each in BEFORE_S)
        spread = round(SPREAD_S * self._samplerate)
        lags = range(max(lags.start, self._possible.start), min(lags.stop, self._possible.stop))
        for top_hz in TOPS_HZ if lags else ():
            by_loudspeaker = self._by_loudspeaker(range(lags.start - furthest, lags.stop), top_hz)
            powers = by_loudspeaker.sum(axis=0)
            # Loudspeakers that play one sweep in turn each match the others' echoes too, but only at their own all do.
            together = maximum_filter1d(np.sqrt(by_loudspeaker[:, furthest:]), 2 * spread + 1).sum(axis=0)
            peak = int(np.argmax(powers[furthest:] * (together == together.max())))
            before = powers[peak : peak + furthest - nearest].mean()  # which is empty if the feed is short
            if powers[furthest + peak] > PLAIN * max(before, np.median(powers[furthest:])):
                return lags[peak]
        return None

    def _by_loudspeaker(self, lags: range, top_hz: float) -> Array:
        bins = int(min(top_hz / self._samplerate, 0.5) * self._size)
        tapered = self._heard[:, :bins] * fade(0, bins - bins // 8, bins // 8)
        steps = next_fast_len(bins)
        powers = [sum(power(ifft(heard * played, steps)) for heard in tapered) for played in self._played[:, :bins]]
        places = np.round(np.arange(lags.start, lags.stop) * (steps / self._size)).astype(int)
        return np.array(powers).take(places, axis=1, mode="wrap")


def _whitened(spectra: Array, width: int, floor: float) -> Array:
    powers = uniform_filter1d(power(spectra), width, axis=1)
    return np.asarray(spectra / np.sqrt(powers + floor * powers.mean() + TINY)).astype(np.complex64)
