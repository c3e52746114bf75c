"""An image-source simulator for a microphone that moves through a shoebox room.

    h(k, n) = Σ_r a_r(k) sinc(n − τ_r(k))        mic(k) = Σ_n h(k, n) feed(k − n)

Every mic sample k has its own RIR. The default room and path are the paper's.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import SOUND_SPEED_M_S, Array, as_channels, as_samplerate, whole_number
from streamrir.machine import one_blas_thread
from streamrir.report.errors import InputError

PAPER_ROOM_M = (4.5, 5.8, 2.9)
PAPER_SOURCE_M = (1.05, 2.98, 1.17)
PAPER_START_M = (1.94, 3.10, 1.09)
PAPER_END_M = (1.99, 2.95, 0.37)
PAPER_SPEED_M_S = 0.25
PAPER_FEED_RMS = 0.1  # a variance of −20 dB

SINC_RADIUS = 32  # taps each side of an arrival, under a Hann window
PHASES = 128  # the sinc is tabled this finely between samples; interpolating it errs by under −80 dB
CHUNK = 4096  # mic samples rendered at once, to bound the table's memory
MAX_ORDER = 20  # about 11,500 images
NEAREST_M = 0.01  # a point source is infinitely loud at its own position


def _windowed_sinc(lags: Array) -> Array:
    return np.sinc(lags) * np.cos(np.pi / 2 * np.clip(lags / SINC_RADIUS, -1, 1)) ** 2


@dataclass(frozen=True)
class Room:
    """A shoebox with one corner at the origin and a point source in it, simulated by image sources.

    Raises:
        ValueError for a source or a microphone outside the room, or an order above 20.
    """

    size_m: Sequence[float] = PAPER_ROOM_M  # x, y and z
    source_m: Sequence[float] = PAPER_SOURCE_M  # likewise
    order: int = 1  # the most wall bounces that a path may have
    reflection: float = 0.9  # of pressure, at every wall
    samplerate: int = 16000  # in Hz

    def __post_init__(self) -> None:
        as_samplerate(self.samplerate)
        whole_number("order", self.order, 0, MAX_ORDER)
        if not abs(self.reflection) <= 1:
            raise InputError(f"reflection must be from -1 to 1, not {self.reflection}.")
        self._inside("The source", self.source_m)

    def arrivals(self, position_m: ArrayLike) -> tuple[Array, Array]:
        """Each image's arrival time in seconds and its amplitude, in the same order at every position."""
        images, gains = self._images
        distances = np.linalg.norm(images - self._inside("The microphone", position_m), axis=1)
        return distances / SOUND_SPEED_M_S, gains / np.maximum(distances, NEAREST_M)

    def rir(self, position_m: ArrayLike, taps: int) -> Array:
        """The static RIR at one position, as (taps,)."""
        times_s, amplitudes = self.arrivals(position_m)
        delays = times_s[:, None] * self.samplerate
        near = delays.astype(int) + np.arange(1 - SINC_RADIUS, SINC_RADIUS + 1)
        values = amplitudes[:, None] * _windowed_sinc(near - delays)
        kept = (near >= 0) & (near < taps)
        return np.bincount(near[kept], values[kept], taps)

    def record(self, feed: ArrayLike, path_m: ArrayLike) -> Array:
        """The (frames,) signal of a microphone that is at path_m[k], (frames, 3), at sample k of the feed."""
        signal = as_channels("feed", feed, np.float64)[:, 0]
        path = self._inside("The microphone", path_m)
        if path.shape != (len(signal), 3):
            raise InputError(f"path_m must be shaped ({len(signal)}, 3) to match the feed, not {path.shape}.")
        farthest_m = np.linalg.norm(self._images[0], axis=1).max() + np.linalg.norm(self.size_m)
        reach = int(farthest_m / SOUND_SPEED_M_S * self.samplerate) + 1
        padded = np.pad(signal, (reach + SINC_RADIUS, SINC_RADIUS))
        mic = np.zeros(len(signal))
        for start in range(0, len(signal), CHUNK):
            stretch = padded[start : start + CHUNK + reach + 2 * SINC_RADIUS]
            with one_blas_thread():
                mic[start : start + CHUNK] = self._record_chunk(stretch, path[start : start + CHUNK], reach)
        return mic

    def _record_chunk(self, stretch: Array, path: Array, reach: int) -> Array:
        offsets = np.arange(-SINC_RADIUS, SINC_RADIUS + 1)
        kernels = _windowed_sinc(offsets[:, None] - np.arange(PHASES + 1) / PHASES)
        # delayed[k, p] is the feed as heard p / PHASES samples after sample k was played.
        delayed = np.lib.stride_tricks.sliding_window_view(stretch, len(offsets))[:, ::-1].copy() @ kernels
        now = reach + np.arange(len(path))
        mic = np.zeros(len(path))
        for image, gain in zip(*self._images, strict=True):
            distances = np.maximum(np.sqrt(np.vecdot(path - image, path - image)), NEAREST_M)
            fine = distances * (self.samplerate * PHASES / SOUND_SPEED_M_S)
            whole, phase = np.divmod(fine.astype(int), PHASES)
            below, above = delayed[now - whole, phase], delayed[now - whole, phase + 1]
            mic += gain / distances * (below + (fine - np.floor(fine)) * (above - below))
        return mic

    @cached_property
    def _images(self) -> tuple[Array, Array]:
        span = range(-self.order, self.order + 1)
        cells = np.array([cell for cell in itertools.product(span, repeat=3) if sum(map(abs, cell)) <= self.order])
        bounces = np.abs(cells).sum(axis=1)
        size, source = np.array(self.size_m), np.array(self.source_m)
        images = cells * size + np.where(cells % 2, size - source, source)
        by_order = np.argsort(bounces, kind="stable")
        return images[by_order], self.reflection ** bounces[by_order] / (4 * np.pi)

    def _inside(self, what: str, points_m: ArrayLike) -> Array:
        points = np.asarray(points_m, float)
        if points.shape[-1:] != (3,) or not ((points >= 0) & (points <= self.size_m)).all():
            raise InputError(f"{what} must be at x, y, z inside the room of {tuple(self.size_m)} m.")
        return points


def straight_path(
    start_m: ArrayLike = PAPER_START_M,
    end_m: ArrayLike = PAPER_END_M,
    speed_m_s: float = PAPER_SPEED_M_S,
    samplerate: int = 16000,
) -> Array:
    """The microphone's position at each sample, (frames, 3), at constant speed."""
    start, end = np.asarray(start_m, float), np.asarray(end_m, float)
    if not speed_m_s > 0:
        raise InputError(f"speed must be above zero, not {speed_m_s}.")
    return np.linspace(start, end, int(np.linalg.norm(end - start) / speed_m_s * samplerate) + 1)


def white_noise(frames: int, rms: float = PAPER_FEED_RMS, seed: int = 0) -> Array:
    """(frames,) of Gaussian noise, the same for the same seed."""
    return rms * np.random.default_rng(seed).standard_normal(frames)
