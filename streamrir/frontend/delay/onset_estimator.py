"""Where the response begins, from the `frames` of the last two seconds.

A moving microphone smears the frames' plain sum, so they are added up along many delay rates, and each lag keeps its
best: a wideband cross-ambiguity function. An arrival counts as far as both the earlier and later frames show it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power
from streamrir.frontend.delay.frames import SMOOTHING_BINS, VIEW_S, Frames
from streamrir.jit import compiled
from streamrir.jit.layouts import Complex, Matrices, Matrix, MatrixGrid
from streamrir.motion.arrivals import ONSET_FRACTION, RIPPLE_TAPS, peak_from

SCALES = ((28, 0.3), (12, 1.5), (4, 1.5))  # so many frames, at up to so many m/s: for a rail, a walk and a hand
FRAMES = SCALES[0][0]
MOST_BINS = 1024  # 8 kHz; at higher rates, the band that holds the most echo
# Delay rates are tried so finely that a track ends this far from the next; less finely in proportion above this
# speed, as the treble is then lost within a frame.
TRACK_SPACING_S, SMEARING_M_S = 1 / 16000, 0.25
NOISE_MARGIN = 16.0  # times the mean power of the noise, which reaches about 10 at some lag and rate
SIDELOBE_MARGIN = 10.0  # in power, over the loudest arrival's own precursors
MOST_ASKED = 0.1  # of its peak
MAIN_LOBE = 0.5  # in power; the peak itself may be off by as far as an arrival stays above this
SHARP_S = 0.002  # an onset that is blurred by no more is sharp
# Noise fills half of the frames' cells. Speech or a sweep fills less than this, and then shows ghosts at other rates
# and a pitch period early.
NOISE_LIKE_FILL = 0.35
SWEEP_PEAK_TO_NOISE = 3000.0  # a sweep against unrelated speech reaches about 1000
SWEEP_FRAMES = 0.4  # the least spread of the feed's group delay; a click has none, and coincides with any other click


class Onset(NamedTuple):
    """The direct sound comes between `lag` and `blur` samples later. A narrow band blurs it, and so may a voice."""

    lag: int
    blur: int


class OnsetEstimator:
    """Of one loudspeaker."""

    def __init__(self, frames: Frames, loudspeaker: int, samplerate: int) -> None:
        spectra, powers = frames.spectra[loudspeaker], frames.feed_powers[loudspeaker]
        self._samplerate = samplerate
        self._lag = frames.lag
        self._hop = spectra.shape[2] - 1
        bins = min(self._hop, MOST_BINS)
        gains = power(spectra.sum(axis=1)).sum(axis=0)
        energies = np.cumsum(gains)
        self._first_bin = int(np.argmax(energies[bins:] - energies[:-bins])) // (bins // 2) * (bins // 2)
        band = slice(self._first_bin, self._first_bin + bins)
        taper = fade(0, bins - bins // 2, bins // 2)
        self._spectra = spectra[..., band] * taper
        self._step = 2 * self._hop / bins  # samples between two lags
        self._view = round(VIEW_S * samplerate / self._step)

        totals = powers.sum(axis=0)
        comb = totals / (moving_average(totals, SMOOTHING_BINS) + TINY)  # a voice's harmonics
        self._cells = powers * frames.whitening[loudspeaker]
        self._weights = self._cells.sum(axis=1)
        self._is_noise_like = _fill(self._cells * comb) > NOISE_LIKE_FILL
        scales = [self._profile(count, top_m_s) for count, top_m_s in SCALES]
        self._profiles = [profile * (profile > NOISE_MARGIN * noise) for profile, noise in scales]
        self._peak_to_noise = max(float(profile.max()) / (noise + TINY) for profile, noise in scales)

        # What one arrival would look like. The harmonics are never wholly divided out.
        pulse = power(ifft((np.sqrt(moving_average(gains, SMOOTHING_BINS)) * comb)[band] * taper))
        self._precursors = np.maximum.accumulate(pulse[bins // 2 :: -1])[::-1] / (pulse[0] + TINY)  # by distance

    @property
    def powers(self) -> Array:
        """(scales, lags in view), the fewest frames last, each with a peak of 1. All 0 if arrivals are not sharp."""
        is_sharp = self._precursors[round(SHARP_S * self._samplerate / self._step)] < MAIN_LOBE
        return np.array([is_sharp * each / (each.max() + TINY) for each in self._profiles])

    @property
    def shows_sweep(self) -> bool:
        """Whether frequencies that were played one after another all arrive at one lag, as no chance would have it."""
        sums = self._cells.sum(axis=0) + TINY
        played_at = np.arange(len(self._cells)) @ self._cells / sums
        return bool(self._peak_to_noise > SWEEP_PEAK_TO_NOISE and np.cov(played_at, aweights=sums) > SWEEP_FRAMES**2)

    def onset(self, reach: int) -> Onset | None:
        """As of the newest frame, and at most `reach` samples before the loudest arrival. None if nothing is plain."""
        precursors = self._precursors
        width = int(np.argmax(self._precursors < MAIN_LOBE))
        # The fraction of the peak's power that an arrival needs, by how far before the peak it comes.
        over_sidelobes = np.minimum(SIDELOBE_MARGIN * precursors, MOST_ASKED)
        loud_enough = np.maximum(over_sidelobes, ONSET_FRACTION**2 / 2)
        outside_pulse = np.maximum(loud_enough, 2 * precursors)  # a wide pulse's own flank is no arrival
        least = np.minimum(outside_pulse, 1)  # the peak itself always counts
        is_sure = self._is_noise_like and least[self._view // 4] < MOST_ASKED
        found = []
        for profile, (count, top_m_s) in zip(self._profiles, SCALES, strict=True):
            if not profile.any():
                continue
            # A track that crosses an arrival takes a little of it along, to wherever that track ends.
            peak = int(profile.argmax())
            ghost_reach = count * self._hop * top_m_s / SOUND_SPEED_M_S / self._step
            near = np.arange(max(peak - int(reach / self._step), 0), peak + 1)
            asked = np.maximum(least[peak - near], MOST_ASKED * (peak - near <= ghost_reach))
            first = near[np.argmax(profile[near] >= asked * profile[peak])]
            first = peak_from(profile, int(first), RIPPLE_TAPS // 2) - width + 1
            blur = width if is_sure else peak + 1 - first
            found.append(Onset(self._lag + round((first - self._view) * self._step), round(blur * self._step)))
        return min(found if is_sure else found[:1], default=None)

    def _profile(self, count: int, top_m_s: float) -> tuple[Array, float]:
        """The power at each lag in view, from so many of the newest frames, and the mean power of the noise."""
        spectra = np.ascontiguousarray(self._spectra[:, -count:])
        weights = np.cumsum(self._weights[-count:])
        turns = _turns(count * self._hop / self._samplerate, top_m_s, self._first_bin, spectra.shape[2])
        sums = np.empty((2, len(spectra), *turns.shape), np.complex64)
        _add_along_tracks(spectra, turns, int(np.abs(weights - weights[-1] / 2).argmin()) + 1, sums)
        lags = np.arange(-self._view, self._view + 1)
        halves = power(ifft(sums, overwrite_x=True).take(lags, axis=3)).sum(axis=1)
        powers = np.minimum(*halves) / _overlap(lags / spectra.shape[2]) ** 2
        slowness = 1 - np.abs(np.linspace(-0.5, 0.5, len(powers)))  # one burst of sound fits every rate alike
        profile = powers.max(axis=0) if self._is_noise_like else powers[np.argmax(powers.max(axis=1) * slowness)]
        before = np.sort(powers[:: len(powers) // 4, : max(profile.argmax(), self._view // 2)], axis=None)
        return profile, float(before[len(before) // 2] / np.log(2))


def _fill(cells: Array) -> float:
    """The participation ratio of (frames, bins) of power, from the first frame that sounds.

    Gaps between neighbouring bins count as well as gaps in time, since a single vowel fills every frame that it lasts.
    """
    sounding = np.count_nonzero(cells.sum(axis=1).cumsum())
    envelope = moving_average(cells.sum(axis=0), SMOOTHING_BINS)
    return float(envelope @ envelope / (sounding * np.vdot(cells, cells) + TINY))


def _overlap(shifts: Array) -> Array:
    """Of a Hann window with itself, so many lengths apart."""
    turns = 2 * np.pi * np.abs(shifts)
    return (1 - np.abs(shifts)) * (2 + np.cos(turns)) / 3 + np.sin(turns) / (2 * np.pi)


@lru_cache(maxsize=8)
def _turns(seconds: float, top_m_s: float, first_bin: int, bins: int) -> Array:
    """(delay rates, bins): what each rate does to the phase in a hop."""
    spacing = SOUND_SPEED_M_S * TRACK_SPACING_S / seconds / SMEARING_M_S
    places = np.arange(1, np.arcsinh(top_m_s / SMEARING_M_S) / spacing + 1) * spacing
    rates = SMEARING_M_S / SOUND_SPEED_M_S * np.sinh(np.r_[-places[::-1], 0, places])
    return np.exp(-1j * np.pi * np.outer(rates, first_bin + np.arange(bins))).astype(np.complex64)


@compiled
def _add_along_tracks(frames: Complex[Matrices], turns: Complex[Matrix], split: int, sums: Complex[MatrixGrid]) -> None:
    """The frames before the split and those after it, by Horner's rule, so that both sums are as of the newest."""
    for mic in range(len(frames)):
        for rate in range(len(turns)):
            earlier, later, turn = sums[0, mic, rate], sums[1, mic, rate], turns[rate]
            for at in range(len(turn)):
                earlier[at] = later[at] = 0
            for frame in frames[mic, :split]:
                for at in range(len(turn)):
                    earlier[at] = earlier[at] * turn[at] + frame[at]
            for frame in frames[mic, split:]:
                for at in range(len(turn)):
                    earlier[at] = earlier[at] * turn[at]
                    later[at] = later[at] * turn[at] + frame[at]
