"""Small tools for spectra and fades."""

from functools import lru_cache

import numpy as np

from streamrir.basics.signals import Array


def power(spectra: Array) -> Array:
    """In double precision, which no float32 spectrum can overflow."""
    return np.square(np.abs(spectra), dtype=float)


def smoothed(values: Array, reach: int) -> Array:
    """The mean over `reach` neighbours on each side, along the last axis.

    Summed anew at each place: a running sum would carry the rounding of a loud band into a quiet one.
    """
    padded = np.concatenate([values[..., reach:0:-1], values, values[..., -2 : -reach - 2 : -1]], axis=-1)
    sums = np.convolve(padded.ravel(), np.full(2 * reach + 1, 1 / (2 * reach + 1)), "same")
    return sums.reshape(padded.shape)[..., reach:-reach]


@lru_cache(maxsize=64)
def fade(rise: int, flat: int = 0, fall: int = 0) -> Array:
    """A raised cosine up, ones, and a raised cosine down. Shared between callers, so read-only."""
    up, down = (np.sin(np.pi / 2 * (np.arange(size) + 0.5) / max(size, 1)) ** 2 for size in (rise, fall))
    shape = np.concatenate([up, np.ones(flat), down[::-1]], dtype=np.float32)
    shape.flags.writeable = False
    return shape
