"""A DC offset, rumble and mains hum, which can dwarf the echo, as the part of a block that a low polynomial draws."""

from functools import lru_cache

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import energies
from streamrir.jit import compiled, dot
from streamrir.jit.layouts import Double, Matrix, Vector

SHAPES = 5  # over one block, polynomials with this many terms span about 0 to 70 Hz
FEWEST_SAMPLES = 16  # in fewer, rumble cannot be told from sound
ALL_OF_EACH = np.ones(SHAPES)


@lru_cache(maxsize=16)
def rumble_shapes(samples: int) -> Array:
    """(shapes, samples), orthonormal."""
    polynomials = np.vander(np.linspace(-1, 1, samples), SHAPES, increasing=True)
    return np.linalg.qr(polynomials).Q.T.astype(np.float32, order="C")


def without_rumble(signals: Array, fractions: Array = ALL_OF_EACH) -> Array:
    """(n, samples) less these fractions of each shape."""
    rest = np.array(signals, np.float32, order="C")
    strip_rumble(rest, rumble_shapes(rest.shape[1]), fractions)
    return rest


def audible_energies(signals: Array) -> Array:
    """Of each of (n, samples), without its rumble."""
    return energies(without_rumble(signals))


@compiled
def strip_rumble(signals: Matrix, shapes: Matrix, fractions: Double[Vector]) -> None:
    """In place, over as many samples as the shapes have."""
    for row in range(len(signals)):
        for index in range(len(shapes)):
            signal, shape = signals[row], shapes[index]
            amount = np.float32(fractions[index] * dot(shape, signal))
            for at in range(len(shape)):
                signal[at] -= amount * shape[at]
