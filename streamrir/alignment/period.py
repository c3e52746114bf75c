"""Feeds that repeat, as sweeps, MLS and looped noise do. Their echo fits equally well a whole period later."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.basics.history import History
from streamrir.basics.signals import TINY, Array

SHORTEST_S, LONGEST_S = 0.02, 4.2  # what repeats sooner is a tone
COMPARED_S = 1.0  # at most
SPAN_S = LONGEST_S + COMPARED_S
SAME = 0.95  # correlation; leaves room for a fade-in
ROUGHLY_SAME = 0.55  # what is left of that at whole samples, if the period falls between two
MOST_CANDIDATES = 64
REACH, FINE = 16, 32  # of the sinc that looks between samples, and the places that it looks at
ONSET_STEP_S = 0.008
ONSET_MARGIN = 0.5  # another period than the first is chosen if it leaves this share of the misfit


class Period(NamedTuple):
    samples: float  # after which every channel repeats
    step: float  # likewise for their sum, which is sooner if they play one signal in turn


def find_period(feed: History, samplerate: int) -> Period | None:
    """Of the newest audio."""
    channels = feed.read(feed.end - min(round(SPAN_S * samplerate), feed.end), feed.end)
    total = channels.sum(axis=1, dtype=float)
    if not total.any():
        return None
    first = int(np.argmax(total != 0))
    compared = min(round(COMPARED_S * samplerate), (len(total) - first) // 2)
    step = _first_repeat(total[first:], compared)
    if step is None or step < SHORTEST_S * samplerate:
        return None
    if channels.shape[1] == 1:
        return Period(step, step)
    own = _correlations(channels[first:, np.abs(channels[-compared:]).sum(axis=0).argmax()].astype(float), compared)
    in_turn = own[round(step)] < ROUGHLY_SAME
    return Period(step * (channels.shape[1] if in_turn else 1), step)


def lag_from_onset(feed: History, mic: History, lag: int, step: float, lags: range, samplerate: int) -> int:
    """Of the `lags` that are whole steps from `lag`, the one at which the mic's level rose as the feed's did.

    If the recording does not show that, the shortest that is not negative.
    """
    start, hop, window = max(mic.end - round(SPAN_S * samplerate), 0), round(ONSET_STEP_S * samplerate), round(step)
    times = np.arange(start + window, mic.end, hop)
    turns = np.arange(np.ceil((lags.start - lag) / step), (lags.stop - lag) / step)
    candidates = lag + np.round(turns * step).astype(int)
    if len(times) < 3 or len(candidates) < 2:
        return lag
    heard = _levels(mic, times, window)
    sent = _levels(feed, np.minimum(times - candidates[:, None], feed.end), window)
    heard, sent = heard - heard.mean(), sent - sent.mean(axis=1, keepdims=True)
    misfits = heard @ heard - np.maximum(sent @ heard, 0) ** 2 / (np.vecdot(sent, sent) + TINY)
    usual, best = int(np.argmax(candidates >= -1)), int(np.argmin(misfits))
    return int(candidates[best if misfits[best] < ONSET_MARGIN * misfits[usual] else usual])


def _levels(signal: History, ends: Array, window: int) -> Array:
    """The energy of the `window` samples before each end."""
    first = int(ends.min()) - window
    energy = np.r_[0, np.cumsum(np.square(signal.read(first, signal.end), dtype=float).sum(axis=1))]
    return energy[ends - first] - energy[ends - first - window]


def _correlations(signal: Array, compared: int) -> Array:
    """Normalised, of the last `compared` samples with those each lag before."""
    size, scaled = next_fast_len(len(signal), real=True), (signal / (np.abs(signal).max() + TINY)).astype(np.float32)
    products = irfft(rfft(scaled, size) * rfft(scaled[-compared:], size).conj(), size)[len(signal) - compared :: -1]
    energy = np.r_[0, np.cumsum(np.square(scaled, dtype=float))]
    energies = (energy[compared:] - energy[:-compared])[::-1]
    return products / np.sqrt(np.maximum(energies, 1e-3 * energies[0]) * energies[0] + TINY)


def _first_repeat(signal: Array, compared: int) -> float | None:
    if compared < 4 * REACH:
        return None
    # Differencing keeps an offset or a deep bass from passing for a repeat.
    correlations = _correlations(np.diff(signal), compared)
    middle = correlations[1:-1]
    peaks = 1 + np.flatnonzero((middle > ROUGHLY_SAME) & (middle > correlations[:-2]) & (middle >= correlations[2:]))
    peaks, near, offsets = peaks[:MOST_CANDIDATES], np.arange(-REACH, REACH + 1), np.linspace(-0.5, 0.5, FINE + 1)
    if not len(peaks):
        return None
    distances = near[:, None] - offsets
    sincs = np.sinc(distances) * np.cos(np.pi / 2 * distances / (REACH + 1))
    fine = correlations.take(np.abs(peaks[:, None] + near), mode="clip") @ sincs
    same = np.flatnonzero(fine.max(axis=1) > SAME)
    return float(peaks[same[0]] + offsets[fine[same[0]].argmax()]) if len(same) else None
