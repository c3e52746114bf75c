"""The room-acoustic parameters of ISO 3382-1 for one RIR, by octave, and whether it can support each.

    EDT, T20    −60 dB over the slope of Schroeder's curve, from 0 to −10 dB and from −5 to −25 dB
    C50, C80    the energy of the first 50 or 80 ms over the rest
    DRR         the energy within 2.5 ms of the direct sound over the rest

For clarity the cut comes later by the octave filter's delay. The direct sound is cut out first, and then filtered.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import butter, sosfreqz

from streamrir.dsp.octaves import USABLE_DB, edges_hz
from streamrir.dsp.signals import TINY, Array, ratio_db
from streamrir.motion.arrivals import onset

NAMES = ("edt_s", "t20_s", "c50_db", "c80_db", "drr_db")
FILTER_ORDER = 4  # of the Butterworth prototype; steeper ones ring as long as a dry room does
RINGING_S = 0.25  # of the lowest octave's filter
LEAST_BANDWIDTH_TIME = 8.0  # a shorter decay, times the octave's width, is the filter's own
DIRECT_S = 0.0025
# A decay's range in dB, and the most of the energy, in dB, that may be wrong and that may be missing after the end.
DECAYS = {"edt_s": (0, -10, -18, -24), "t20_s": (-5, -25, USABLE_DB, -35)}
CLARITY_S = {"c50_db": 0.05, "c80_db": 0.08}
# For a ratio, likewise, but of the smaller part's energy. It then moves by about 0.3 dB at most.
RATIO_ERROR_DB, RATIO_MISSING_DB = -12.0, -15.0
END_FRACTION, SLOWEST_FALL = 0.2, 0.8  # what is missing is judged by how the last two such parts fall
TOO_SHORT = "the RIR is too short"
TOO_UNCERTAIN = "the RIR is too uncertain"
TOO_DRY = "the decay is the filter's own"
TOO_NOISY = "the noise floor is too high"
REMEDIES = {
    TOO_NOISY: " Play louder, or for longer.",
    TOO_SHORT: " Replay with --method smooth --length full.",
    TOO_UNCERTAIN: " Move slower or play louder, and use --method smooth.",
}
STRETCHES = 60  # of the response, over each of which the power is averaged
NOISE_STRETCHES = 10  # the last of them, which give the floor
FITTED_ABOVE_DB = 8.0  # over the floor, from where the decay is continued
FITTED_RANGE_DB = 30.0  # above that
# Reverberation after a strong direct sound passes for a floor, unless it is seen for long enough to fall.
SHORTEST_S = 0.4  # of the response
LONGEST_DECAY_S = 5.0  # of nearly any room
LEVEL_RATIO = 2.0  # the most by which a floor's first half tops its second
PLAIN_DB = 10.0  # by which that line must pass under the last stretches, or else they are the decay's own


class Value(NamedTuple):
    number: float  # NaN if there is a reason not to give it
    reason: str = ""


def octave_filtered(signals: Array, samplerate: int) -> Array:
    """(octaves, ..., samples), with room for the filters to ring out."""
    size = 2 * next_fast_len((signals.shape[-1] + round(RINGING_S * samplerate)) // 2, real=True)
    return np.moveaxis(irfft(rfft(signals, size)[..., None, :] * _responses(samplerate, size)), -2, 0)


def parameters(rir: Array, samplerate: int, uncertainty_db: Array, left_out_fraction: float) -> list[dict[str, Value]]:
    """For each octave. `uncertainty_db` is by octave, and at least `left_out_fraction` of the energy comes later."""
    direct = onset(rir)
    bands = octave_filtered(np.array([rir, rir * (np.arange(len(rir)) < direct + DIRECT_S * samplerate)]), samplerate)
    delays = _delays(samplerate)
    found = []
    for (band, direct_sound), delay, error_db, width_hz in zip(
        bands, delays, uncertainty_db, np.diff(edges_hz(samplerate)), strict=True
    ):
        powers = band**2
        floored = without_floor(band[direct : len(rir)] ** 2, samplerate)
        if floored:
            powers = np.r_[powers[:direct], floored[0], np.zeros(len(band) - len(rir))]
        remaining = np.maximum(np.cumsum(powers[::-1])[::-1], 0) + TINY  # Schroeder's curve
        missing = floored[1] if floored else _missing_fraction(remaining[direct + delay :], len(rir) - direct)
        missing_db = float(ratio_db(missing if floored else max(missing, left_out_fraction)))
        values = {}
        for name, (top_db, bottom_db, most_error_db, most_missing_db) in DECAYS.items():
            seconds = _decay_s(remaining[direct:], samplerate, top_db, bottom_db)
            reason = _reason(missing_db - most_missing_db, error_db - most_error_db)
            values[name] = seconds, reason or TOO_DRY * (not seconds * width_hz > LEAST_BANDWIDTH_TIME)
        for name, seconds in CLARITY_S.items():
            late = remaining[(cut := direct + round(seconds * samplerate)) + delay]
            values[name] = _ratio(remaining[0] - late, late, missing_db if cut < len(rir) else np.inf, error_db)
        missing_db = missing_db if direct + 2 * DIRECT_S * samplerate < len(rir) else np.inf
        reverberant = max(np.sum((band - direct_sound) ** 2) + (remaining[0] - band @ band) * bool(floored), 0)
        values["drr_db"] = _ratio(direct_sound @ direct_sound, reverberant, missing_db, error_db)
        if floored or _ends_level(band[direct : len(rir)] ** 2, samplerate):
            values = {name: (number, TOO_NOISY if why == TOO_SHORT else why) for name, (number, why) in values.items()}
        found.append({name: Value(np.nan if reason else number, reason) for name, (number, reason) in values.items()})
    return found


def _missing_fraction(remaining: Array, taps: int) -> float:
    """Of the energy, if the decay went on after `taps` as it does over the last of them."""
    part = max(round(END_FRACTION * taps), 1)
    last_two, last = remaining[[max(taps - 2 * part, 0), taps - part]]
    fall = min(last / (last_two - last + TINY), SLOWEST_FALL)
    return float(last * fall / (1 - fall) / remaining[0])


def _ends_level(powers: Array, samplerate: int) -> bool:
    """Whether the last two thirds fall more slowly than a room does. Then noise hides the decay, if unevenly."""
    if len(powers) < SHORTEST_S * samplerate:
        return False
    means = _stretch_means(powers)[STRETCHES // 3 :]
    times_s = np.arange(len(means)) * len(powers) / STRETCHES / samplerate
    return bool(means.all() and np.polyfit(times_s, ratio_db(means), 1)[0] > -60 / LONGEST_DECAY_S)


def _stretch_means(powers: Array) -> Array:
    return np.asarray(powers[: len(powers) - len(powers) % STRETCHES].reshape(STRETCHES, -1).mean(axis=1))


def _ratio(early: float, late: float, missing_db: float, error_db: float) -> tuple[float, str]:
    smaller_db, late_db = ratio_db([min(early, late), late], early + late)
    reason = _reason(missing_db - late_db - RATIO_MISSING_DB, error_db - smaller_db - RATIO_ERROR_DB)
    return float(ratio_db(early, late)), reason


def _reason(missing_excess_db: float, error_excess_db: float) -> str:
    return TOO_SHORT if missing_excess_db > 0 else TOO_UNCERTAIN * bool(error_excess_db > 0)


def _decay_s(remaining: Array, samplerate: int, top_db: float, bottom_db: float) -> float:
    curve_db = ratio_db(remaining, remaining[0])
    # The curve is level until the sound has come through the filter, and that is no part of the decay.
    inside = np.flatnonzero((curve_db <= min(top_db, -0.1)) & (curve_db >= bottom_db))
    return -60 / np.polyfit(inside / samplerate, curve_db[inside], 1)[0] if len(inside) > 2 else np.nan


@lru_cache(maxsize=4)
def _delays(samplerate: int) -> list[int]:
    """Of each filter: the sample by which half of an impulse's energy has come through."""
    energies = np.cumsum(octave_filtered(np.ones(1), samplerate) ** 2, axis=1)
    return list(np.argmax(energies >= energies[:, -1:] / 2, axis=1))


@lru_cache(maxsize=4)
def _responses(samplerate: int, size: int) -> Array:
    edges = pairwise(edges_hz(samplerate))
    bands = (((low, high), "bandpass") if high < samplerate / 2 else (low, "highpass") for low, high in edges)
    filters = (butter(FILTER_ORDER, *each, fs=samplerate, output="sos") for each in bands)
    return np.array([sosfreqz(each, np.linspace(0, np.pi, size // 2 + 1))[1] for each in filters])


def without_floor(powers: Array, samplerate: int) -> tuple[Array, float] | None:
    """Squared samples, from the direct sound on, without their noise (Lundeby et al. 1995). None if there is none.

    The floor is subtracted up to where the decay meets it. From there on the decay goes on as it did before.
    Also returns the fraction of the energy that is made up in that way.
    """
    if len(powers) < SHORTEST_S * samplerate:
        return None
    width = len(powers) // STRETCHES
    means = _stretch_means(powers)
    floor = means[-NOISE_STRETCHES:].mean()
    levels_db = ratio_db(np.maximum(means - floor, 0), floor)
    places = (np.arange(STRETCHES) + 0.5) * width
    peak = int(levels_db.argmax())
    stop = peak + int(np.argmax(levels_db[peak:] < FITTED_ABOVE_DB))
    fitted = slice(min(peak + int(np.argmax(levels_db[peak:] < FITTED_ABOVE_DB + FITTED_RANGE_DB)), stop - 3), stop)
    if fitted.start < peak or levels_db[stop:].max() > FITTED_ABOVE_DB + PLAIN_DB:  # a later echo is no noise
        return None
    slope_db, first_db = np.polyfit(places[fitted], levels_db[fitted], 1)
    if first_db + slope_db * places[-NOISE_STRETCHES] > -PLAIN_DB or slope_db >= 0:
        return None
    crossing = max(int(-first_db / slope_db), 1)
    if powers[crossing : (middle := (crossing + len(powers)) // 2)].mean() > LEVEL_RATIO * powers[middle:].mean():
        return None
    continued = floor * 10 ** (slope_db * np.arange(len(powers) - crossing) / 10)
    cleaned = np.r_[powers[:crossing] - floor, continued]
    return cleaned, float(continued.sum() / cleaned.sum())
