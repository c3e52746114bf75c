"""Feeds that repeat, as sweeps, MLS and looped noise do. Their echo fits equally well a whole period later.

The period is the first lag at which the normalised autocorrelation comes near 1 again.
"""

from collections.abc import Generator
from functools import reduce
from typing import NamedTuple

import numpy as np

from streamrir.dsp.history import History
from streamrir.dsp.partitions import Partitions
from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, dot
from streamrir.jit.layouts import Vector

SHORTEST_S, LONGEST_S = 0.02, 4.2  # what repeats sooner is a tone
COMPARED_S = 1.0  # at most
SPAN_S = LONGEST_S + COMPARED_S
SAME = 0.95  # correlation; allows for a fade-in
ROUGHLY_SAME = 0.55  # what is left of that at whole samples, if the period falls between two
QUIETEST_FRACTION = 1e-3  # of the newest stretch's energy; in a quieter one, rounding would pass for correlation
RIPPLE_S = 0.001  # peaks this close are one: a narrow band's correlation ripples at its own frequency
MOST_CANDIDATES = 64
SINC_RADIUS = 16  # of the sinc that looks between samples
FINE = 32  # places in a sample that it looks at


class Period(NamedTuple):
    samples: float  # after which every channel repeats
    step: float  # likewise for their sum, which is sooner if they play one signal in turn


def find_period(feed: History, samplerate: int, compared_s: float = COMPARED_S) -> Period | None:
    """Of the newest sound, even if silence has followed it."""
    search = seek_period(feed, samplerate, compared_s)
    while True:
        try:
            next(search)
        except StopIteration as end:
            return end.value


def seek_period(feed: History, samplerate: int, compared_s: float = COMPARED_S) -> Generator[None, None, Period | None]:
    """Likewise in short steps, so that a stream can take one in each block. The audio is read in the first."""
    channels = feed.read(feed.end - min(round(SPAN_S * samplerate), feed.end), feed.end)
    total = reduce(np.add, channels.T)
    if not total.any():
        return None
    sounding = slice(int(np.argmax(total != 0)), len(total) - int(np.argmax(total[::-1] != 0)))
    channels, total = channels[sounding], total[sounding]
    compared = min(round(compared_s * samplerate), len(total) // 2)
    step = yield from _first_repeat(total, compared, round(RIPPLE_S * samplerate))
    if step is None or step < SHORTEST_S * samplerate:
        return None
    if channels.shape[1] == 1:
        return Period(step, step)
    own = yield from _correlations(channels[:, np.abs(channels[-compared:]).sum(axis=0).argmax()], compared)
    in_turn = own[round(step)] < ROUGHLY_SAME
    return Period(step * (channels.shape[1] if in_turn else 1), step)


def _correlations(signal: Array, compared: int) -> Generator[None, None, Array]:
    """Normalised, of the last `compared` samples with those each lag before."""
    partitions = Partitions.quickest(compared, compared)
    lags = len(signal) - compared + 1
    padded = np.zeros(partitions.feed_span + len(signal), np.float32)
    scaled = np.divide(signal, max(signal.max(), -signal.min()) + TINY, out=padded[-len(signal) :])
    yield
    template = partitions.of_responses(scaled[None, None, : -compared - 1 : -1])
    products = np.empty(lags, np.float32)
    for lag in range(0, lags, compared):
        yield
        sound = partitions.sound(partitions.of_feed(padded[None, : len(padded) - lag]), template)
        products[lag : lag + compared] = sound[0, ::-1][: lags - lag]
    yield
    _normalise(scaled, compared, products)
    return products


@compiled
def _normalise(signal: Vector, compared: int, products: Vector) -> None:
    newest = energy = dot(signal[-compared:], signal[-compared:])
    for lag in range(len(products)):
        if lag:
            energy += np.float64(signal[-compared - lag]) ** 2 - np.float64(signal[-lag]) ** 2
        products[lag] /= np.sqrt(np.float32(max(energy, QUIETEST_FRACTION * newest) * newest + TINY))


def _first_repeat(signal: Array, compared: int, ripple: int) -> Generator[None, None, float | None]:
    if compared < 4 * SINC_RADIUS:
        return None
    # Differencing keeps an offset or a deep bass from passing for a repeat.
    correlations = yield from _correlations(np.diff(signal), compared)
    high = 1 + np.flatnonzero(correlations[1:-1] > ROUGHLY_SAME)
    peaks = high[(correlations[high] > correlations[high - 1]) & (correlations[high] >= correlations[high + 1])]
    has_left_zero = np.logical_or.accumulate(np.diff(peaks, prepend=0) > ripple)
    peaks = peaks[has_left_zero][:MOST_CANDIDATES]
    near = np.arange(-SINC_RADIUS, SINC_RADIUS + 1)
    offsets = np.linspace(-0.5, 0.5, FINE + 1)
    if not len(peaks):
        return None
    distances = near[:, None] - offsets
    sincs = np.sinc(distances) * np.cos(np.pi / 2 * distances / (SINC_RADIUS + 1))
    fine = correlations.take(np.abs(peaks[:, None] + near), mode="clip") @ sincs
    heights = fine.max(axis=1)
    if heights.max() <= SAME:
        return None
    best = np.argmax(heights * (peaks <= peaks[np.argmax(heights > SAME)] + ripple))
    return float(peaks[best] + offsets[fine[best].argmax()])
