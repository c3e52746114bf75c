"""A fitted field, as spectra of its modes: the RIR at any place, and how far each octave of it can be trusted.

H(f, r) = Σ_bands φ(r) · spectra(f)        h(n, r) = irfft(H) + the `images`
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.dsp.octaves import by_octave
from streamrir.dsp.signals import Array, Channels, ratio_db
from streamrir.dsp.spectra import interpolated, power
from streamrir.field.fit.modes import Modes
from streamrir.field.images import Images

VALUES_AT_ONCE = 2**22  # of the spectra, which bounds the memory for many places


class BandSpectra(NamedTuple):
    """Neighbouring bands overlap, and are already faded into each other."""

    modes: Modes
    first_bin: int
    spectra: Array  # (modes, mics, loudspeakers, bins)
    errors: Array  # (draws, modes, mics, loudspeakers, bins): draws of the posterior's error
    prior_powers: Array  # (mics, bins): of a place of which nothing is known

    @property
    def bins(self) -> slice:
        return slice(self.first_bin, self.first_bin + self.spectra.shape[-1])


class FieldSpectra(NamedTuple):
    bands: list[BandSpectra]
    size: int  # of the Fourier transform
    taps: int
    samplerate: int
    images: Images | None = None  # their lags count from tap 0

    def rirs(self, places_m: Array) -> Array:
        """(places, mics, loudspeakers, taps)."""
        return np.concatenate([self._rirs(each) for each in self._in_parts(places_m)])

    def uncertainties_db(self, places_m: Array) -> Array:
        """(places, mics, octaves): the expected error's part of the RIRs' energy. At 0 dB nothing is known."""
        return np.concatenate([self._uncertainties_db(each) for each in self._in_parts(places_m)])

    def _in_parts(self, places_m: Array) -> list[Array]:
        values = len(places_m) * self.size * self.bands[0].spectra[0, ..., 0].size
        return np.array_split(places_m, min(1 + values // VALUES_AT_ONCE, len(places_m)))

    def _rirs(self, places_m: Array) -> Array:
        rirs = self._joined([_mixed(band.modes.at(places_m), band.spectra) for band in self.bands])
        return np.asarray(rirs + self._of_images(self.images, places_m)[0]) if self.images else rirs

    def _of_images(self, images: Images, places_m: Array) -> tuple[Array, Array]:
        return images.rirs_and_errors(places_m, Channels(*self.bands[0].spectra.shape[1:3]), self.taps, self.samplerate)

    def _joined(self, by_band: list[Array]) -> Array:
        """(places, mics, loudspeakers, taps) from each band's spectra."""
        spectra = np.zeros((*by_band[0].shape[:-1], self.size // 2 + 1), np.complex64)
        for band, own in zip(self.bands, by_band, strict=True):
            spectra[..., band.bins] += own
        return np.asarray(irfft(spectra, self.size)[..., : self.taps])

    def _uncertainties_db(self, places_m: Array) -> Array:
        """An error's bands are independent, so each draw may be put together from whichever its bands have."""
        modes = [band.modes.at(places_m) for band in self.bands]
        draws = max(len(band.errors) for band in self.bands)
        wrong = np.zeros((len(places_m), len(self.bands[0].prior_powers), self.size // 2 + 1))
        wrong[..., self.bands[-1].bins.stop :] = max(band.prior_powers.max() for band in self.bands)
        for band, own in zip(self.bands, modes, strict=True):
            wrong[..., band.bins] += np.maximum(1 - np.square(own).sum(axis=1), 0)[:, None, None] * band.prior_powers
        for draw in range(draws):
            drawn = (band.errors[draw % len(band.errors)] for band in self.bands)
            errors = list(map(_mixed, modes, drawn))
            wrong += power(rfft(self._joined(errors), self.size)).sum(axis=2) / draws
        rirs = self._joined([_mixed(own, band.spectra) for band, own in zip(self.bands, modes, strict=True)])
        if self.images:
            early, early_errors = self._of_images(self.images, places_m)
            rirs += early
            wrong += interpolated(early_errors, wrong.shape[2])
        levels = power(rfft(rirs, self.size)).sum(axis=2)
        return ratio_db(by_octave(wrong, self.samplerate), by_octave(levels + wrong, self.samplerate))


def _mixed(modes: Array, spectra: Array) -> Array:
    """(places, ...) from (places, modes) and complex (modes, ...)."""
    floats = modes.astype(np.float32) @ spectra.reshape(len(spectra), -1).view(np.float32)
    return np.asarray(floats.view(np.complex64).reshape(len(modes), *spectra.shape[1:]))
