"""The companion tracker as a two-filter smoother (Fraser and Potter 1969): run forward, and then backward."""

from typing import NamedTuple

import numpy as np

from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.combination import weight_by_variance
from streamrir.methods.interface import Block, Step


class Tracked(NamedTuple):
    """A block as the tracker took it, and its step on the way forward."""

    block: Block
    forward: Step


def both_ways(blocks: list[Tracked], tracker: AdaptiveTracker) -> list[Step]:
    """`tracker` is as it was after the last block, and is used up."""
    steps = [blocks[-1].forward]
    tracker.turn_around()
    for block, forward in blocks[-2::-1]:
        backward = tracker.step(block)
        weights = weight_by_variance(forward.error_energy, backward.error_energy)
        # A tracker that has heard nothing yet reports no error, but knows nothing.
        weights = np.where(forward.rirs.any(axis=(1, 2)), weights, 1).astype(np.float32)
        rirs = forward.rirs + weights[:, None, None] * (backward.rirs - forward.rirs)
        steps.append(forward._replace(rirs=rirs, error_energy=weights * backward.error_energy))
    return steps[::-1]
