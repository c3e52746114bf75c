"""Octave bands, from 63 Hz to the last whose centre the sample rate holds. That one ends at the Nyquist frequency."""

from functools import lru_cache

import numpy as np

from streamrir.dsp.signals import Array

NOMINAL_HZ = (63, 125, 250, 500, 1000, 2000, 4000, 8000, 16000, 31500, 63000, 125000)
# What is not known is mostly the faint end of the response, so T20 comes out short: by 5% at about −26 dB.
USABLE_DB = -30.0
USABLE_FRACTION = 0.9  # of a run's sound, for an octave of it to count as usable
AUDIBLE_HZ = 22400.0  # the top of the last octave that anyone would slow down for


def octaves_hz(samplerate: int) -> list[int]:
    return [each for each in NOMINAL_HZ if each <= samplerate / 2]


def edges_hz(samplerate: int) -> Array:
    """One more than the octaves, in the base-ten series of IEC 61260."""
    return np.minimum(1000 * 10 ** (0.3 * (np.arange(len(octaves_hz(samplerate)) + 1) - 4.5)), samplerate / 2)


def by_octave(powers: Array, samplerate: int) -> Array:
    """The mean in each octave of (..., bins) that are evenly spaced from 0 Hz to the Nyquist frequency."""
    return powers @ _weights(powers.shape[-1], samplerate)


def octave_label(centre_hz: int) -> str:
    return f"{centre_hz / 1000:g}k" if centre_hz >= 1000 else str(centre_hz)


def span_label(span_hz: list[float] | None) -> str:
    return f"{span_hz[0]:.0f} to {span_hz[1]:.0f} Hz" if span_hz else "none"


@lru_cache(maxsize=8)
def _weights(bins: int, samplerate: int) -> Array:
    edges = edges_hz(samplerate) / (samplerate / 2) * (bins - 1)
    places = np.arange(bins)[:, None]
    overlaps = np.maximum(np.minimum(places + 0.5, edges[1:]) - np.maximum(places - 0.5, edges[:-1]), 0)
    return overlaps / overlaps.sum(axis=0)


def true_spans(marks: Array) -> list[range]:
    starts, stops = np.flatnonzero(np.diff(np.r_[False, marks, False])).reshape(-1, 2).T
    return list(map(range, starts, stops))


def longest_span(usable: Array) -> range:
    return max(true_spans(usable), key=lambda span: (len(span), span.start), default=range(0))
