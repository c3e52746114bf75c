"""Splits a stretch of audio into narrow, overlapping bands, and puts signals and RIRs back together."""

import numpy as np
from scipy.fft import fft, ifft

from streamrir.basics.signals import Array

BAND_RATE_HZ = 100  # each band's width and sample rate; narrower is faster but blurs the decay
CORE = 2 / 3  # the share of a band that is used; its edges belong to its neighbours
CROSSFADE = 0.033  # the standard deviation of the hand-over between bands, as a share of a band
PRECURSORS = 4  # band taps before lag 0, for the ringing of the direct sound in so narrow a band
GUARD = 8  # band samples modelled beyond each end, so that the ends do not ring


class Filterbank:
    """For `frames` mic samples and RIRs of `rir_frames`. Band sample m lies at mic sample m · decimation."""

    def __init__(self, samplerate: int, frames: int, rir_frames: int) -> None:
        self.decimation = 4 * round(samplerate / BAND_RATE_HZ / 4)
        self.lags = np.arange(-PRECURSORS, -(-rir_frames // self.decimation))
        whole = frames // self.decimation
        self.observed = np.arange(2, whole - 1)  # the outermost samples would hear the stretch's ends
        self.modelled = np.arange(-GUARD, whole + GUARD)
        self._frames = frames
        # An odd multiple of 3 makes each band symmetric, and its core a whole number of bins.
        self._length = 6 * ((len(self.modelled) + len(self.lags)) // 6 + 1) + 3
        self._size = self._length * self.decimation
        self._bins = np.fft.fftfreq(self._length, 1 / self._length).round().astype(int)
        self._centres = np.arange(0, self._size // 2 + 1, round(CORE * self._length))
        self.top_hz = (self._centres / self._size + CORE / 2 / self.decimation) * samplerate
        self._shares = np.where(self._centres % (self._size // 2), 2.0, 1.0)  # mirror images count too

    def split(self, signal: Array, first: int = 0) -> Array:
        """(bands, band samples) of a signal that begins at mic sample `first`; negative samples wrap round."""
        padded = np.zeros(self._size)
        padded[: len(signal)] = signal
        return ifft(fft(np.roll(padded, first))[(self._centres[:, None] + self._bins) % self._size])

    def impulses(self, samples: Array) -> Array:
        """(observed, len(samples)): the shape that an impulse at each mic sample has in any band."""
        apart = self.observed[:, None] - samples / self.decimation
        return np.sinc(apart) / np.sinc(apart / self._length)

    def join(self, bands: Array) -> Array:
        """The signal whose bands are (bands, modelled)."""
        whole = np.zeros((len(bands), self._length), complex)
        from_end = np.minimum(np.arange(bands.shape[1]), np.arange(bands.shape[1])[::-1])
        whole[:, self.modelled] = bands * np.sin(np.pi / 2 * np.minimum(from_end / (GUARD - 2), 1)) ** 2
        spectra = fft(whole) * fft(self._kernel(self._bins)).real * self._shares[:, None]
        spectrum = np.zeros(self._size, complex)
        np.add.at(spectrum, (self._centres[:, None] + self._bins) % self._size, spectra)
        return ifft(spectrum).real[: self._frames]

    def join_rirs(self, bands: Array, taps: int) -> Array:
        """(times, taps) from band taps (bands, times, lags)."""
        lags = np.arange(taps) / self.decimation
        carriers = self._shares[:, None] * np.exp(2j * np.pi * np.outer(self._centres / self._size, np.arange(taps)))
        # Band taps are few and their carriers repeat, so sum over the bands first.
        period = round(self.decimation / CORE)
        summed = np.einsum("btl,bn->tln", bands, carriers[:, :period], optimize=True).real
        kernel = self._kernel(lags - self.lags[:, None]) / self.decimation
        pieces = [
            np.einsum("tln,ln->tn", summed[:, :, : part.shape[1]], part)
            for part in np.split(kernel, range(period, taps, period), axis=1)
        ]
        return np.concatenate(pieces, axis=1)

    def core_views(self, taps: int) -> Array:
        """(lags, n): weights on band taps whose outputs' energy is the power, in a band's core, of `taps` taps."""
        return self._kernel(self.lags[:, None] - np.arange(taps // self.decimation + 1)) / np.sqrt(CORE)

    @staticmethod
    def _kernel(lags: Array) -> Array:
        """Passes a band's core; the kernels of all bands add up to a flat response."""
        return CORE * np.sinc(CORE * lags) * np.exp(-0.5 * (2 * np.pi * CROSSFADE * lags) ** 2)
