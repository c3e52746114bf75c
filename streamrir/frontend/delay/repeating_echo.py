"""What the echo of a feed that repeats tells of its lag.

Once it is under way, it gives the lag only to within a period. Which period it is shows just once: where the feed's
first one is first heard. Both are read from the correlation of a single period with the mic. Several would cancel each
other as the microphone moves, and the `lag_search` finds that all lags keep their phase.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import fade, power
from streamrir.frontend.delay.cross_correlation import CrossCorrelation, Whitening
from streamrir.frontend.delay.frames import VIEW_S, Audio
from streamrir.frontend.period import SPAN_S

# Wider than the shortest period's harmonics are apart, and so high that the clicks at a chirp's ends count for little.
WHITENING = Whitening(width_hz=200.0, feed_floor=0.3)
BLUR_S = 0.001  # of an arrival, by the motion within a period
PLAIN = 25.0  # times the median over a period, for the loudest lag; noise reaches about 8
AGREEING_PERIODS = 3  # in two, unrelated ticks may meet
STAYS = 0.3  # of the loudest lag's power, with which the lag that is known keeps its place
NOISE_PEAK = 3.0  # times its mean; a bang before the echo must not pass for it
BEGUN = 0.2  # of a usual period's echo; the first may be blurred more than the others
SLACK_S = 0.004  # by which an onset may be off, or an arrival move in a period


def shortest_lag(audio: Audio, step: float) -> int | None:
    """Of the echo's loudest part, if that stands out in each of the last few periods. Any sound may do so in one."""
    size = round(step)
    by_period = [_period_powers(audio, size, 0, audio.mic.end - round(back * step)) for back in range(AGREEING_PERIODS)]
    if any(each.max() < PLAIN * np.median(each) for each in by_period):
        return None
    lags = np.argmax(by_period, axis=1)
    moved = (np.diff(lags) + size // 2) % size - size // 2
    return int(lags[0]) if np.abs(moved).max() <= SLACK_S * audio.samplerate else None


def nearest_lag(audio: Audio, step: float, known: int) -> int:
    """Likewise in the newest period alone, within half a period of a lag. That stays unless its echo has gone."""
    size = round(step)
    first = known - size // 2
    powers = _period_powers(audio, size, first, audio.mic.end + min(first, 0))
    view = round(VIEW_S * audio.samplerate / 2)
    near = powers[max(size // 2 - view, 0) : size // 2 + view]
    has_gone = powers.max() > max(PLAIN * np.median(powers), near.max() / STAYS)
    return first + int(powers.argmax()) if has_gone else known


def first_heard_lag(audio: Audio, step: float, lag: int, lags: range) -> int:
    """Of the `lags` that are whole periods from this one, the first at which the mic holds the feed's first period.

    If either began before the recording did, that is the shortest lag that is not negative.
    """
    feed, mic, rate = audio
    size = round(step)
    start = max(mic.end - round(SPAN_S * rate), 0)
    played = feed.read(start, feed.end)
    begins = int(np.argmax(played.any(axis=1)))
    slack = round(SLACK_S * rate)
    least = max(-begins - slack, lags.start)
    most = min(len(played) - begins, lags.stop)
    candidates = lag + np.round(step * np.arange(np.ceil((least - lag) / step), (most - lag) / step)).astype(int)
    if not len(candidates):
        return lag
    view = min(round(VIEW_S * rate), size // 2)
    first = begins + candidates[0] - slack - view
    places = range(first, first + candidates[-1] - candidates[0] + 2 * view)
    powers = _powers(_faded(played[begins : begins + size]), mic.read(start, mic.end), rate, places)
    before, after = powers[(candidates - candidates[0])[:, None] + np.arange(2 * view).reshape(2, 1, view)]
    # If the feed fades in, its first period's own echo is that much fainter than the later ones.
    energies = uniform_filter1d(power(played).sum(axis=1), size, mode="constant")
    first_fraction = energies[min(begins + size // 2, len(played) - 1)] / energies.max()
    return int(candidates[_first_echo(before, after, first_fraction)])


def _first_echo(before: Array, after: Array, fraction: float) -> int:
    """Of (candidates, lags) powers on both sides of each, the first with an echo of this fraction of the usual."""
    noises = np.maximum(before.mean(axis=1), np.median(after, axis=1))
    passing_noises = np.maximum(noises - np.median(noises), 0)
    heights = np.maximum(after.max(axis=1) - NOISE_PEAK * passing_noises, 0)
    usual = np.median(heights[heights >= BEGUN**2 * heights.max()])
    return int(np.argmax(heights >= BEGUN * fraction * usual))


def _period_powers(audio: Audio, size: int, first: int, stop: int) -> Array:
    """At a period of lags from the first on, of the period that ends at a mic sample."""
    mic = _faded(audio.mic.read(stop - size, stop))
    feed = audio.feed.read(stop - 2 * size - first, stop - first)
    return _powers(feed, mic, audio.samplerate, range(-size, 0))


def _faded(period: Array) -> Array:
    """Its cut end would click, and match the click with which the echo begins, a period too soon."""
    edge = len(period) // 16
    return np.asarray(period * fade(edge, len(period) - 2 * edge, edge)[:, None])


def _powers(feed: Array, mic: Array, samplerate: int, lags: range) -> Array:
    """Of (samples, channels)."""
    powers = CrossCorrelation(feed.T, mic.T, samplerate, WHITENING).powers(lags)
    return np.asarray(uniform_filter1d(powers, round(BLUR_S * samplerate)))
