"""What the linear filter's residual shows: whether the filter has converged, and how much of the residual is noise."""

from collections import deque
from itertools import islice

import numpy as np

from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array
from streamrir.streaming.foreground import WINDOW_BLOCKS

FORGETTING = 0.9  # a block
CONVERGED_FRACTION = 0.4  # of the mic, that the filter leaves ...
CONVERGED_BLOCKS = 3  # ... for so long
DIVERGED_RATIO = 1.25  # likewise; under a loud talker even a good filter leaves all of the mic
FLOOR_BLOCKS = 125  # 2 s, in which the quietest residual is taken for noise
NOISE_MARGIN = 8.0  # a residual within so many times that is only noise


class ConvergenceDetector:
    """It can show that there is an echo before the search for its delay is sure of that.

    Until one of them does, the mic passes untouched, since a filter that starts cold fits a little of anything.
    """

    def __init__(self) -> None:
        self._energies: Array | float = 0.0  # of the mic and of the residual, (2, mics)
        self._good_blocks = 0
        self.has_converged = False

    def assume(self) -> None:
        """The filter was given a response that fits."""
        self._energies = 0.0
        self.has_converged = True

    def update(self, mic: Array, residual: Array) -> None:
        """Take (mics, block)."""
        newest = audible_energies(np.concatenate([mic, residual])).reshape(2, -1)
        self._energies = energies = FORGETTING * self._energies + newest
        heard, left = energies
        self._good_blocks = self._good_blocks + 1 if (left < CONVERGED_FRACTION * heard).any() else 0
        has_diverged = (left > DIVERGED_RATIO * heard).all()
        self.has_converged = self._good_blocks >= CONVERGED_BLOCKS or (self.has_converged and not has_diverged)


class NoiseFloor:
    def __init__(self) -> None:
        self._energies = deque[float](maxlen=FLOOR_BLOCKS)
        self.energy = 0.0  # of a block, which no response can take away

    @property
    def is_exceeded(self) -> bool:
        """In the blocks that the foreground filter judges at once."""
        return max(islice(reversed(self._energies), WINDOW_BLOCKS)) > NOISE_MARGIN * self.energy

    def update(self, residual: Array) -> None:
        self._energies.append(float(audible_energies(residual).sum()))
        self.energy = min(self._energies)
