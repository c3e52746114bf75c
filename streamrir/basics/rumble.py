"""A DC offset, rumble and mains hum, which can dwarf the echo, as the part of a block that a low polynomial draws."""

from functools import lru_cache

import numpy as np

from streamrir.basics.signals import Array

SHAPES = 5  # over one block, polynomials with this many terms span about 0 to 70 Hz
FEWEST_SAMPLES = 16  # in fewer, rumble cannot be told from sound


@lru_cache(maxsize=16)
def _shapes(samples: int) -> Array:
    return np.linalg.qr(np.vander(np.linspace(-1, 1, samples), SHAPES, True))[0].astype(np.float32)


def rumble_in(signals: Array) -> Array:
    """How much of each shape (n, samples) holds, as (n, shapes)."""
    return signals @ _shapes(signals.shape[1])


def without_rumble(signals: Array, shares: Array | float = 1.0) -> Array:
    """(n, samples) less these shares of each shape."""
    if signals.flags.f_contiguous and len(signals) > 1:  # a transposed view, whose order is worth keeping
        return (signals.T - _shapes(signals.shape[1]) @ (rumble_in(signals) * shares).T).T
    return signals - (rumble_in(signals) * shares) @ _shapes(signals.shape[1]).T
