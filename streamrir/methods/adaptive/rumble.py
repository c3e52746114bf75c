"""Keeps a DC offset, rumble and mains hum, which can dwarf the echo, out of what the tracker learns from."""

import numpy as np

from streamrir.basics.signals import TINY, Array

DEGREE = 4  # over one block, polynomials up to this degree span about 0 to 70 Hz
MEMORY = 0.97  # a block; half a second, so that passing bass is not taken for rumble
TOLERATED = 20.0  # times the power of the rest; only what is louder is taken away


class Rumble:
    def __init__(self, mics: int, samples: int) -> None:
        self._shapes = np.linalg.qr(np.vander(np.linspace(-1, 1, samples), DEGREE + 1, True))[0].astype(np.float32)
        self._slow_powers, self._other_power = np.zeros((mics, DEGREE + 1)), np.zeros((mics, 1))
        self._share = np.zeros((mics, DEGREE + 1), np.float32)

    def find(self, errors: Array, real: Array) -> Array:
        """The part of the (mics, samples) errors that is rumble, judged from the samples marked `real`."""
        if not real.all():  # a polynomial cannot be trusted beyond its data, so a short block gives its mean
            return np.broadcast_to(errors[:, real].mean(axis=1, keepdims=True) * self._share[:, :1], errors.shape)
        amounts = errors @ self._shapes
        rest = errors - amounts @ self._shapes.T
        self._slow_powers = MEMORY * self._slow_powers + amounts**2
        self._other_power = MEMORY * self._other_power + np.vecdot(rest, rest)[:, None] / rest.shape[1]
        kept = np.minimum(TOLERATED * self._other_power / (self._slow_powers + TINY), 1)
        self._share = (1 - kept).astype(np.float32)
        return (amounts * self._share) @ self._shapes.T
