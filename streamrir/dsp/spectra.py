"""Small tools for spectra and fades."""

from functools import lru_cache

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, empty, subroutine, zeros
from streamrir.jit.layouts import AnyPrecision, Double, Matrix, ReadOnly, Vector


def power(spectra: Array) -> Array:
    """In double precision, which no float32 spectrum can overflow."""
    if spectra.dtype.kind != "c":
        return np.square(spectra, dtype=float)
    if not spectra.flags.c_contiguous or not spectra.ndim:
        return np.square(np.abs(spectra), dtype=float)
    powers = np.empty(spectra.shape)
    _add_pairs(spectra.ravel().view(spectra.real.dtype), powers.ravel())
    return powers


def pair_powers(pair: Array) -> Array:
    """|a|², Re(a b*) and |b|² of two complex64 spectra, likewise."""
    powers = np.empty((3, *pair.shape[1:]))
    _multiply_pairs(pair[0].ravel().view(np.float32), pair[1].ravel().view(np.float32), powers.reshape(3, -1))
    return powers


def energies(rows: Array) -> Array:
    """Of each of the first axis's items, taken as float32. In double precision too."""
    return _energies(np.ascontiguousarray(rows, np.float32).reshape(len(rows), -1))


def moving_average(values: Array, radius: int) -> Array:
    """The mean over `radius` neighbours on each side, along the last axis, which is mirrored at its ends."""
    rows = np.ascontiguousarray(values, float).reshape(-1, values.shape[-1])
    return moving_average_rows(rows, radius).reshape(values.shape)


def row_medians(rows: Array) -> Array:
    """(rows, 1). numpy sorts in a fraction of the time that its `median` takes."""
    return np.sort(rows)[:, rows.shape[1] // 2, None]


def interpolated(rows: Array, size: int) -> Array:
    """(..., size) in float32: each row joined by straight lines, from its first value to its last."""
    lines = np.empty((*rows.shape[:-1], size), np.float32)
    _interpolate(np.ascontiguousarray(rows, float).reshape(-1, rows.shape[-1]), lines.reshape(-1, size))
    return lines


def equalise(rirs: Array, gains: Array) -> Array:
    """Weight (..., loudspeakers, taps) by (..., bands) gains, evenly spaced from 0 Hz to the Nyquist frequency."""
    taps = rirs.shape[-1]
    return np.asarray(irfft(rfft(rirs, 2 * taps) * interpolated(gains, taps + 1)[..., None, :])[..., :taps])


@compiled
def _interpolate(rows: ReadOnly[Double[Matrix]], lines: Matrix) -> None:
    last = rows.shape[1] - 1
    step = last / max(lines.shape[1] - 1, 1)
    for row in range(len(rows)):
        for at in range(lines.shape[1]):
            before = np.uint32(at * step)
            low, high = rows[row, before], rows[row, np.uint32(min(before + 1, last))]
            lines[row, at] = low + (at * step - before) * (high - low)


@compiled(allocates=True)
def _energies(rows: ReadOnly[Matrix]) -> Array:
    sums = zeros(len(rows), np.float64)
    for row in range(len(rows)):
        total = 0.0
        for at in range(rows.shape[1]):
            total += np.float64(rows[row, at]) ** 2
        sums[row] = total
    return sums


@compiled
def _add_pairs(parts: ReadOnly[AnyPrecision[Vector]], powers: Double[Vector]) -> None:
    for at in range(len(powers)):
        powers[at] = np.float64(parts[2 * at]) ** 2 + np.float64(parts[2 * at + 1]) ** 2


@compiled
def _multiply_pairs(first: Vector, second: Vector, powers: Double[Matrix]) -> None:
    for at in range(powers.shape[1]):
        a, b = np.float64(first[2 * at]), np.float64(first[2 * at + 1])
        c, d = np.float64(second[2 * at]), np.float64(second[2 * at + 1])
        powers[0, at] = a * a + b * b
        powers[1, at] = a * c + b * d
        powers[2, at] = c * c + d * d


@compiled(allocates=True)
def moving_average_rows(rows: ReadOnly[Double[Matrix]], radius: int) -> Array:
    """Summed anew at each place: a running sum would carry the rounding of a loud band into a quiet one."""
    size = rows.shape[1]
    radius = min(radius, rows.shape[1] - 1)
    means = empty(rows.shape, np.float64)
    padded = zeros(size + 2 * radius, np.float64)
    weight = 1 / (2 * radius + 1)
    for row in range(len(rows)):
        source, inside, mean = rows[row], padded[radius:], means[row]
        for at in range(size):
            inside[at] = weight * source[at]
            mean[at] = 0
        for at in range(radius):
            padded[radius - 1 - at], inside[size + at] = inside[at + 1], inside[size - 2 - at]
        for near in range(2 * radius + 1):
            moved = padded[near:]
            for at in range(size):
                mean[at] += moved[at]
    return means


@subroutine(allocates=True)
def delay_phasors(bins: int, samples: float) -> Array:
    """What a delay does to each bin, from 0 Hz to the Nyquist frequency."""
    phasors = empty(bins, np.complex64)
    phasor = 1 + 0j
    radians = np.pi * samples / (bins - 1)
    step = complex(np.cos(radians), -np.sin(radians))
    for at in range(bins):
        phasors[at] = phasor
        phasor = phasor * step
    return phasors


@lru_cache(maxsize=64)
def fade(rise: int, flat: int = 0, fall: int = 0) -> Array:
    """A raised cosine up, ones, and a raised cosine down. Shared between callers, so read-only."""
    up, down = (np.sin(np.pi / 2 * (np.arange(size) + 0.5) / max(size, 1)) ** 2 for size in (rise, fall))
    shape = np.concatenate([up, np.ones(flat), down[::-1]], dtype=np.float32)
    shape.flags.writeable = False
    return shape
