"""How much of the echo comes after the tracked taps, and whether that is what limits the adaptive tracker."""

import numpy as np

from streamrir.dsp.signals import TINY, Array

POOR_FRACTION = 0.02  # of the mic left unpredicted, 17 dB; above that there is little to complain of
# The tail can follow only part of a moving room's reverberation, so the rest is in the error. It limits when even
# that part is this much of the error. Noise, talkers and a few fast reflections leave the tail next to nothing.
LATE_RATIO = 0.05
FEWEST_BLOCKS = 60  # a second; a cold start is poor in any room


class LateEnergy:
    def __init__(self) -> None:
        self._blocks, self._mic, self._late, self._error = 0, 0.0, 0.0, 0.0  # energies

    def update(self, mic: Array, late: Array, errors: Array) -> None:
        """Take a block of the mic, the tail's predicted sound and the errors."""
        self._blocks += 1
        if self._blocks > FEWEST_BLOCKS / 2:
            self._mic += float(np.vdot(mic, mic))
            self._late += float(np.vdot(late, mic))
            self._error += float(np.vdot(errors, errors))

    @property
    def fraction(self) -> float:
        """Of the mic, as far as the tail could follow it."""
        return min(max(self._late / (self._mic + TINY), 0.0), 1.0)

    @property
    def is_limiting(self) -> bool:
        is_poor = self._blocks > FEWEST_BLOCKS and self._error > POOR_FRACTION * self._mic
        return is_poor and self._late > LATE_RATIO * self._error
