"""Find the direct sound and the strong reflections in an RIR."""

from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft
from scipy.ndimage import maximum_filter1d

from streamrir.dsp.signals import Array

OVERSAMPLING = 8  # places a peak to a sixteenth of a sample
SEPARATION_S = 0.00025  # peaks closer than this are one arrival and its ripple
FLOOR_DB = -20.0  # unless another is asked for; an arrival's own ripple is below it
MOST_ARRIVALS = 12
ONSET_FRACTION = 0.1  # the direct sound may be 20 dB below the loudest reflection, as in ISO 3382-1
RIPPLE_TAPS = 10  # an arrival's own ripple is above that for as long before its peak


class Arrival(NamedTuple):
    """The direct sound or a reflection."""

    time_s: float  # after tap 0
    amplitude: float  # the height of the RIR's envelope
    delay_rate: float  # seconds of delay gained a second; times 343, the path's growth in m/s


def envelope(rir: Array, oversampling: int = 1) -> Array:
    """The magnitude of the analytic signal, which unlike the taps does not ripple as a peak moves."""
    size = next_fast_len(2 * len(rir), real=True)
    spectrum = rfft(rir, size)
    spectrum[1 : (size + 1) // 2] *= 2
    return np.abs(ifft(spectrum, size * oversampling)[: len(rir) * oversampling]) * oversampling


def onset(rir: Array, noise_height: float = 0.0) -> int:
    """The tap at which the first arrival peaks. The highest is one, and any other must stand over the noise."""
    heights = envelope(rir)
    least = min(max(ONSET_FRACTION * heights.max(), noise_height), heights.max())
    return peak_from(heights, int(np.argmax(heights >= least)), RIPPLE_TAPS)


def peak_from(heights: Array, first: int, reach: int) -> int:
    """The first place from there on that is the highest of the next `reach`."""
    while ahead := int(heights[first : first + reach].argmax()):
        first += ahead
    return first


def find_arrivals(rir: Array, delay_rates: Array, samplerate: int, floor_db: float, most: int) -> list[Arrival]:
    """The `most` highest peaks within `floor_db` of the highest, earliest first."""
    heights = envelope(rir, OVERSAMPLING)
    reach = max(1, round(SEPARATION_S * samplerate)) * OVERSAMPLING
    is_peak = heights == maximum_filter1d(heights, 2 * reach + 1)
    peaks = np.flatnonzero(is_peak & (heights > heights.max() * 10 ** (-abs(floor_db) / 20)))
    peaks = np.sort(peaks[np.argsort(-heights[peaks])[:most]])
    rates = np.interp(peaks / OVERSAMPLING, np.arange(len(rir)), delay_rates)
    times_s = peaks / OVERSAMPLING / samplerate
    return list(map(Arrival, times_s.tolist(), heights[peaks].tolist(), rates.tolist()))
