"""The feed as the matrix X, whose row k holds the samples that the taps see at observation k.

X is large and all its rows are slices of one signal, so it is only ever written out a part at a time.
"""

from typing import NamedTuple

import numpy as np

from streamrir.basics.machine.algebra import copy, correlate, multiply
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array


class Regressors(NamedTuple):
    """X = the slices of `feed`, less `shapes`ᵀ `rumble`."""

    feed: Array  # (loudspeakers, block + taps − 1)
    first: int  # the first sample of the block that is observed
    step: int  # from one observation to the next
    shapes: Array  # (shapes, observations); there may be none
    rumble: Array  # (shapes, loudspeakers × taps)

    def combine(self, weights: Array) -> Array:
        """weights @ X."""
        taps = self.rumble.shape[1] // len(self.feed)
        turned = np.zeros((len(weights), self.feed.shape[1] - taps + 1), np.float32)
        turned[:, ::-1][:, self.first :: self.step][:, : weights.shape[1]] = weights
        sums = np.concatenate([sound(each[None], turned[:, None])[:, ::-1] for each in self.feed], axis=1)
        return sums - weights @ self.shapes.T @ self.rumble if len(self.shapes) else sums


REGRESSORS = "f4[:, ::1], i8, i8, f4[:, ::1], f4[:, ::1]"  # for signatures that take the fields in order


@compiled(f"void({REGRESSORS}, UniTuple(i8, 3), f4[:, ::1])")
def fill(
    feed: Array, first: int, step: int, shapes: Array, rumble: Array, part: tuple[int, int, int], out: Array
) -> None:
    """A part of Xᵀ: from a tap, from an observation, and for so many observations. It is of one loudspeaker."""
    taps, (column, row, count) = rumble.shape[1] // len(feed), part
    signal, newest = feed[column // taps], taps - 1 - column % taps + first + row * step
    for tap in range(len(out)):
        source, target = signal[newest - tap :], out[tap, :count]
        if step == 1:
            copy(source, target)
        else:
            for at in range(count):
                target[at] = source[np.uint64(at * step)]
    if len(shapes):
        multiply(-1, rumble[:, column : column + len(out)].T, shapes[:, row : row + count], 1, out[:, :count])


@compiled("f4[:, ::1](f4[:, ::1], f4[:, :, ::1])", allocates=True)
def sound(feed: Array, rirs: Array) -> Array:
    """(n, samples): the (loudspeakers, samples + taps − 1) feed through (n, loudspeakers, taps)."""
    taps = rirs.shape[2]
    out, turned = np.zeros((len(rirs), feed.shape[1] - taps + 1), np.float32), np.zeros(taps, np.float32)
    for row in range(len(rirs)):
        for loudspeaker in range(len(feed)):
            for tap in range(taps):
                turned[tap] = rirs[row, loudspeaker, taps - 1 - tap]
            correlate(feed[loudspeaker], turned, out[row])
    return out
