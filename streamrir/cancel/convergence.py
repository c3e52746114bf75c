"""Whether a canceller's filter has shown that there is an echo, before the search for its delay is sure of that.

Until then the mic passes untouched, since a filter that starts cold fits a little of anything.
"""

import numpy as np

from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array

FORGETTING = 0.9  # a block
PROVING_FRACTION, PROVING_BLOCKS = 0.4, 3  # of the mic, that the filter leaves for so long
LAPSING_RATIO = 1.25  # likewise; under a loud talker even a good filter leaves all of the mic


class EchoProof:
    def __init__(self) -> None:
        self._energies: Array | float = 0.0  # of the mic and of the residual, (2, mics)
        self._blocks, self.is_given = 0, False

    def grant(self) -> None:
        """Something else has shown it."""
        self._energies, self.is_given = 0.0, True

    def update(self, mic: Array, residual: Array) -> None:
        """Take (mics, block). The proof lapses when the filter does more harm than good."""
        newest = audible_energies(np.concatenate([mic, residual])).reshape(2, -1)
        self._energies = energies = FORGETTING * self._energies + newest
        heard, left = energies
        self._blocks = self._blocks + 1 if (left < PROVING_FRACTION * heard).any() else 0
        self.is_given = self._blocks >= PROVING_BLOCKS or (self.is_given and not (left > LAPSING_RATIO * heard).all())
