"""The local slant stack, or linear Radon transform (Thorson and Claerbout 1985), of RIRs at even places along the path.

Within an aperture a reflection is nearly a plane wave, whose delay grows by u / c a metre. u is the cosine between the
path and the direction that the wave travels in. So at the wavenumber k it adds up in one beam of a delay-and-sum array:

    B(u, k) = Σₓ w(x) H(x, k) exp(j k u x)        H(x, k) = Σ over apertures of w(x) ∫ B(u, k) exp(−j k u x) k du / 2π

Both sums are chirp z-transforms (Bluestein 1970).
"""

from functools import cache

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import fade

SPACING = 0.4  # between places, in the shortest wavelength
WIDEST_COSINE = 1.2  # beams are not sharp, and the speed is not exact


class SlantStack:
    """Over apertures of so many places, each half over the last, for so many bins from 0 Hz up to Nyquist."""

    def __init__(self, aperture: int, bins: int) -> None:
        self._hop = aperture // 2
        reach = int(WIDEST_COSINE * SPACING * aperture)
        self.cosines = np.arange(-reach, reach + 1) / (SPACING * aperture)
        places = np.arange(aperture) - (aperture - 1) / 2
        beams = np.arange(-reach, reach + 1)
        radians = 2 * np.pi / aperture * np.arange(bins)[:, None] / bins  # k u x, for a step in both u and x
        self._size = next_fast_len(aperture + len(beams))
        gaps = (np.arange(self._size) + aperture) % self._size - aperture + beams[0] - places[0]
        self._of_places = (sine_window(aperture) * _chirp(radians, places)).astype(np.complex64)
        self._of_beams = _chirp(radians, beams)
        self._kernel = fft(_chirp(-radians, gaps))
        self._inverse_gains = (radians / (2 * np.pi)).astype(np.float32)

    def beams(self, spectra: Array) -> Array:
        """(apertures, cosines, bins) of (places, bins)."""
        padded = np.pad(spectra.T, ((0, 0), self._padding(len(spectra))))
        apertures = np.lib.stride_tricks.sliding_window_view(padded, 2 * self._hop, axis=1)[:, :: self._hop]
        turned = fft(apertures.swapaxes(0, 1) * self._of_places, self._size)
        turned *= self._kernel
        return np.asarray(ifft(turned, overwrite_x=True)[..., : len(self.cosines)] * self._of_beams).mT

    def spectra(self, beams: Array, places: int) -> Array:
        """The inverse, for what changes no faster than sound can."""
        turned = fft(beams.mT * (self._of_beams.conj() * self._inverse_gains), self._size)
        turned *= self._kernel.conj()
        apertures = ifft(turned, overwrite_x=True)[..., : 2 * self._hop] * self._of_places.conj()
        joined = apertures[:-1, :, self._hop :] + apertures[1:, :, : self._hop]
        return np.asarray(np.concatenate(joined, axis=1).T[self._padding(places)[0] - self._hop :][:places])

    def _padding(self, places: int) -> tuple[int, int]:
        spare = -places % self._hop
        return self._hop + spare // 2, self._hop + spare - spare // 2


@cache
def sine_window(length: int) -> Array:
    """Its squares add up to 1, if each lies half over the last."""
    return np.asarray(np.sqrt(fade(length // 2, 0, length // 2)))


def _chirp(radians: Array, steps: Array) -> Array:
    return np.exp(0.5j * radians * steps**2).astype(np.complex64)
