"""The powers of a block that `path_gain` judges by, with rumble left out of them."""

import numpy as np

from streamrir.dsp.rumble import rumble_shapes, without_rumble
from streamrir.dsp.signals import Array
from streamrir.jit import compiled, dot, empty, zeros
from streamrir.jit.layouts import Matrices, Matrix

RUMBLE_WEIGHT = 1e-4  # of the feed's, in its level; with none, a feed of rumble alone would have no level


def block_powers(feed: Array, block: int, mic: Array, errors: Array) -> tuple[Array, Array]:
    """Returns the (4, mics) powers, and the (2, mics, samples) mic and errors without their rumble."""
    both = without_rumble(np.concatenate([mic, errors])).reshape(2, *mic.shape)
    return _powers(feed, rumble_shapes(block), both), both


@compiled(allocates=True)
def _powers(feed: Matrix, shapes: Matrix, both: Matrices) -> Array:
    """The feed's is taken block by block: the mean over all that the taps see, and the least."""
    block, mics, samples = shapes.shape[1], both.shape[1], both.shape[2]
    powers, by_block = empty((4, mics), np.float64), zeros(feed.shape[1] // block, np.float64)
    for loudspeaker in range(len(feed)):
        for back in range(len(by_block)):
            part = feed[loudspeaker, feed.shape[1] - (back + 1) * block :][:block]
            whole, rumble = dot(part, part), 0.0
            for shape in range(len(shapes)):
                rumble += dot(shapes[shape], part) ** 2
            by_block[back] += (max(whole - rumble, 0) + RUMBLE_WEIGHT * whole) / (block * len(feed))
    mean, least = 0.0, np.inf
    for each in by_block:
        mean, least = mean + each / len(by_block), min(least, each)
    for mic in range(mics):
        powers[0, mic], powers[1, mic] = mean, least
        for kind in range(2):
            powers[2 + kind, mic] = dot(both[kind, mic], both[kind, mic]) / samples
    return powers
