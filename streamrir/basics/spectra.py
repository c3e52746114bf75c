"""Small tools for spectra and fades."""

from functools import lru_cache

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array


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


def smoothed(values: Array, reach: int) -> Array:
    """The mean over `reach` neighbours on each side, along the last axis, which is mirrored at its ends."""
    return smoothed_rows(np.ascontiguousarray(values, float).reshape(-1, values.shape[-1]), reach).reshape(values.shape)


def stretched(rows: Array, size: int) -> Array:
    """(..., size) in float32: each row joined by straight lines, from its first value to its last."""
    lines = np.empty((*rows.shape[:-1], size), np.float32)
    _stretch(np.ascontiguousarray(rows, float).reshape(-1, rows.shape[-1]), lines.reshape(-1, size))
    return lines


@compiled("void(Array(f8, 2, 'C', readonly=True), f4[:, ::1])")
def _stretch(rows: Array, lines: Array) -> None:
    last = rows.shape[1] - 1
    step = last / max(lines.shape[1] - 1, 1)
    for row in range(len(rows)):
        for at in range(lines.shape[1]):
            before = np.uint32(at * step)
            low, high = rows[row, before], rows[row, np.uint32(min(before + 1, last))]
            lines[row, at] = low + (at * step - before) * (high - low)


@compiled("f8[::1](Array(f4, 2, 'C', readonly=True))", allocates=True)
def _energies(rows: Array) -> Array:
    sums = np.zeros(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for at in range(rows.shape[1]):
            total += np.float64(rows[row, at]) ** 2
        sums[row] = total
    return sums


@compiled(*(f"void(Array({kind}, 1, 'C', readonly=True), f8[::1])" for kind in ("f4", "f8")))
def _add_pairs(parts: Array, powers: Array) -> None:
    for at in range(len(powers)):
        powers[at] = np.float64(parts[2 * at]) ** 2 + np.float64(parts[2 * at + 1]) ** 2


@compiled("void(f4[::1], f4[::1], f8[:, ::1])")
def _multiply_pairs(first: Array, second: Array, powers: Array) -> None:
    for at in range(powers.shape[1]):
        a, b = np.float64(first[2 * at]), np.float64(first[2 * at + 1])
        c, d = np.float64(second[2 * at]), np.float64(second[2 * at + 1])
        powers[0, at], powers[1, at], powers[2, at] = a * a + b * b, a * c + b * d, c * c + d * d


@compiled("f8[:, ::1](Array(f8, 2, 'C', readonly=True), i8)", allocates=True)
def smoothed_rows(rows: Array, reach: int) -> Array:
    """Summed anew at each place: a running sum would carry the rounding of a loud band into a quiet one."""
    size, reach = rows.shape[1], min(reach, rows.shape[1] - 1)
    means, padded, share = np.empty(rows.shape), np.zeros(size + 2 * reach), 1 / (2 * reach + 1)
    for row in range(len(rows)):
        source, inside, mean = rows[row], padded[reach:], means[row]
        for at in range(size):
            inside[at], mean[at] = share * source[at], 0
        for at in range(reach):
            padded[reach - 1 - at], inside[size + at] = inside[at + 1], inside[size - 2 - at]
        for near in range(2 * reach + 1):
            moved = padded[near:]
            for at in range(size):
                mean[at] += moved[at]
    return means


@compiled("c8[::1](i8, f8)", allocates=True)
def delay_turns(bins: int, samples: float) -> Array:
    """What a delay does to each bin, from 0 Hz to the Nyquist frequency."""
    turns, turn, step = np.empty(bins, np.complex64), 1 + 0j, np.exp(-1j * np.pi * samples / (bins - 1))
    for at in range(bins):
        turns[at], turn = turn, turn * step
    return turns


@lru_cache(maxsize=64)
def fade(rise: int, flat: int = 0, fall: int = 0) -> Array:
    """A raised cosine up, ones, and a raised cosine down. Shared between callers, so read-only."""
    up, down = (np.sin(np.pi / 2 * (np.arange(size) + 0.5) / max(size, 1)) ** 2 for size in (rise, fall))
    shape = np.concatenate([up, np.ones(flat), down[::-1]], dtype=np.float32)
    shape.flags.writeable = False
    return shape
