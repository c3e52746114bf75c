"""Does a known response, at some delay and gain, explain what the microphones have just heard?

This is a matched filter with the response's own sound as its template, so it needs only a tenth of a second.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power

LOWEST_HZ = 80.0  # rumble says nothing about timing
WHITENING_RADIUS = 8  # bins on each side; about 60 Hz, so that no single harmonic decides
WHITENING_FLOOR = 0.3  # of the mean power; lower would count bands that hold only noise
ROUNDING_FRACTION = 1e-9  # of the largest energy, to which a transform leaves the others uncertain
NEARLY_AS_GOOD = 1.5  # a tone or a loop fits at many lags; of those with this much error at most, the nearest wins


def sliding_fits(sounds: Array, weighted_mic: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w s y and Σ w s² over all microphones, for each start within the longer (mics, samples) sounds s.

    Their quotient is the gain at which the sound from there fits the mic y best.
    """
    size = next_fast_len(sounds.shape[1], real=True)
    starts = sounds.shape[1] - len(weights) + 1
    products = np.sum(rfft(sounds, size) * rfft(weighted_mic, size).conj(), axis=0)
    energies = rfft(np.square(sounds).sum(axis=0), size) * rfft(weights, size).conj()
    products, energies = irfft(np.array([products, energies]), size)[:, :starts]
    return products, np.maximum(energies, 0) + ROUNDING_FRACTION * energies.max() + TINY


class Match(NamedTuple):
    shift: float  # samples by which the sound comes later than expected
    gains: Array  # (mics,)
    error_fraction: float  # of the mic's whitened energy


class MatchedFilter:
    """On the latest (mics, samples) of the mic signal, which it whitens."""

    def __init__(self, mic: Array, samplerate: int) -> None:
        self.samples = mic.shape[1]
        self._taper = fade(self.samples // 8, self.samples - self.samples // 8 - self.samples // 32, self.samples // 32)
        spectra = self._spectra(mic)
        audible = rfftfreq(self.samples, 1 / samplerate) >= LOWEST_HZ
        powers = moving_average(power(spectra).sum(axis=0) * audible, WHITENING_RADIUS)
        self._weights = moving_average(audible / np.sqrt(powers + WHITENING_FLOOR * powers.mean() + TINY), 1)
        self._white = spectra * self._weights
        self._energies = power(self._white).sum(axis=1)

    def error_fraction(self, error: Array) -> float:
        """The fraction of the mic that this (mics, samples) error leaves unexplained."""
        return float((power(self._spectra(error) * self._weights).sum() + TINY) / (self._energies.sum() + TINY))

    def match(self, response: Array, feed: Array, reach: int) -> Match:
        """`feed` ends `reach` samples after the window is expected to, and goes back as far as is needed."""
        size = next_fast_len(feed.shape[1], real=True)
        spectra = (rfft(feed.astype(float), size) * rfft(response, size)).sum(axis=1)
        loudest = int(self._energies.argmax())
        shift = self._best_shift(spectra[loudest], size, feed.shape[1], loudest, reach) if reach else 0
        phasors = np.exp(-2j * np.pi * rfftfreq(size) * shift)
        sounds = irfft(phasors * spectra, size)[:, : feed.shape[1] - reach][:, -self.samples :]
        white = self._spectra(sounds) * self._weights
        gains = np.vecdot(white, self._white).real / (power(white).sum(axis=1) + TINY)
        error = power(self._white - gains[:, None] * white).sum()
        return Match(shift, gains, float((error + TINY) / (self._energies.sum() + TINY)))

    def _spectra(self, signals: Array) -> Array:
        precise = signals.astype(float, order="C")
        return rfft((precise - precise.sum(axis=1, keepdims=True) / self.samples) * self._taper)

    def _best_shift(self, sound: Array, size: int, end: int, mic: int, reach: int) -> float:
        weights = np.interp(rfftfreq(size), rfftfreq(self.samples), self._weights)
        model = irfft(sound * weights, size)[end - 2 * reach - self.samples : end]
        tapered = irfft(self._white[mic], self.samples) * self._taper
        products, energies = sliding_fits(model[None], tapered[None], self._taper.astype(float) ** 2)
        fits = (np.maximum(products, 0) ** 2 / energies)[::-1]
        # A parabola through each peak places it between samples.
        before, middle, after = fits[:-2], fits[1:-1], fits[2:]
        peaks = np.flatnonzero((middle > before) & (middle >= after))
        if not len(peaks):
            return 0.0
        slopes = (after - before)[peaks] / 2
        offsets = slopes / (2 * middle - before - after)[peaks]
        errors = 1 - (middle[peaks] + slopes * offsets / 2) * self.samples / 2 / (self._energies[mic] + TINY)
        shifts = (peaks + 1 + offsets - reach)[errors <= NEARLY_AS_GOOD * max(errors.min(), 1e-3)]
        return float(shifts[np.abs(shifts).argmin()])
