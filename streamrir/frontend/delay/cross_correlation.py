"""Where the echo lies in all of a still microphone's recording: the peak of one generalised cross-correlation.

Its weighting is the smoothed coherence transform (Carter et al. 1973), which takes out the colour of both signals, and
with it any hum. The mic may hold only the bass of a sweep, so narrower bands are tried if the whole shows nothing.
"""

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, power

SMOOTHING_HZ = 10.0  # of each spectrum
FEED_FLOOR = 1e-3  # of its mean power; what lies below is no part of the feed
MIC_FLOOR = 1e-9  # likewise, for a mic with no noise
TOPS_HZ = (np.inf, 4000.0, 1000.0, 250.0)
BEFORE_S = (0.6, 0.1)  # the peak is compared with the lags so far before it, where no echo can be yet
PLAIN = 50.0  # in power; noise reaches about 18, and unrelated talkers 40


def loudest_lag(feed: Array, mics: Array, samplerate: int, lags: range) -> int | None:
    """Of (loudspeakers, samples) in (mics, samples), to about a millisecond. None if none of the `lags` stands out."""
    size = 2 * next_fast_len((feed.shape[1] + mics.shape[1]) // 2 + samplerate, real=True)
    played = _whitened(feed, size, samplerate, FEED_FLOOR).conj()
    heard = _whitened(mics - mics.mean(axis=1, keepdims=True), size, samplerate, MIC_FLOOR)
    possible = range(max(lags.start, -feed.shape[1]), min(lags.stop, mics.shape[1]))
    for top_hz in TOPS_HZ:
        bins = min(int(min(top_hz / samplerate, 0.5) * size), size // 2)
        taper = fade(0, bins - bins // 4, bins // 4)
        steps = next_fast_len(bins)
        powers = sum(power(ifft(own[:bins] * other[:bins] * taper, steps)) for own in heard for other in played)
        step = size / steps  # samples
        places = np.arange(int(np.ceil(possible.start / step)), int(np.ceil(possible.stop / step)))
        peak = int(places[np.take(powers, places, mode="wrap").argmax()])
        before = np.arange(*(peak - round(each * samplerate / step) for each in BEFORE_S))
        if np.take(powers, peak) > PLAIN * np.take(powers, before, mode="wrap").mean():
            return round(peak * step)
    return None


def _whitened(signals: Array, size: int, samplerate: int, floor: float) -> Array:
    spectra = rfft(signals, size)
    powers = uniform_filter1d(power(spectra), int(SMOOTHING_HZ * size / samplerate), axis=1)
    return np.asarray(spectra / np.sqrt(powers + floor * powers.mean() + TINY).astype(np.float32))
