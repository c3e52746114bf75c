"""A room of any reverberation time, for the benchmark and the tests. Image sources would take too long for that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve

from streamrir.simulation import white_noise


@dataclass(frozen=True)
class Diffuse:
    """Plane waves from all sides, each with its own decaying noise.

    The microphone goes along x. The direct sound comes from the side, at tap `DIRECT`.
    """

    decay_s: float
    speed_m_s: float
    rate: int = 16000
    direct_fraction: float = 0.2
    seed: int = 0
    WAVES, DIRECT, FINE = 40, 48, 8

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray]:
        taps, random = int(1.2 * self.decay_s * self.rate), np.random.default_rng(self.seed)
        waves = random.standard_normal((self.WAVES, taps)) * np.logspace(0, -3.6, taps)
        waves[:, : self.DIRECT + self.rate // 150] = 0
        waves *= ((1 - self.direct_fraction) / np.sum(waves**2)) ** 0.5
        waves[0, self.DIRECT] = self.direct_fraction**0.5
        return 0.1 * waves, np.r_[0, np.linspace(-1, 1, self.WAVES - 1)] * self.speed_m_s / 343

    def record(self, feed: np.ndarray, snr_db: float = 40) -> np.ndarray:
        places, echo = np.arange(len(feed)), np.zeros(len(feed))
        for wave, rate in zip(*self._waves, strict=True):
            heard = fftconvolve(feed, wave)
            size = next_fast_len(len(heard), real=True)
            fine = self.FINE * irfft(rfft(heard, size), self.FINE * size)
            echo += map_coordinates(fine, [self.FINE * places * (1 - rate)], order=3)
        return echo + white_noise(len(feed), echo.std() * 10 ** (-snr_db / 20), seed=9)

    def rir(self, sample: float, taps: int, delay: float = 0) -> np.ndarray:
        waves, rates = self._waves
        size = next_fast_len(max(waves.shape[1], taps) + self.rate // 10, real=True)
        turns = np.exp(-2j * np.pi * np.outer(rates * sample - delay, rfftfreq(size)))
        return irfft((rfft(waves, size) * turns).sum(axis=0), size)[:taps]
