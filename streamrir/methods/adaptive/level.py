"""How large the RIR should be, judged from signal levels alone, and whether the estimate is lost."""

import numpy as np

from streamrir.basics.signals import TINY, Array

LEVEL_MEMORY = 0.996  # a block; 4 s, to see across the pauses of speech
ENERGY_RANGE = (1e-20, 1e20)  # keeps float32 clear of its limits when one signal is all but silent
# A model is lost when the error that it makes or expects is this many times louder than the whole mic signal. An
# unrelated RIR gives 2 and is mended by tracking; what was fitted to the noise under a silent feed gives far more.
LOST_RATIO = 4.0
LOST_MEMORY = 0.5  # a block; enough that one unlucky block of double talk does not count
DOUBT_WEIGHT = 0.1  # of the expected error; a cold start doubts the whole RIR, and that is no fault
LATE_ECHO_MARGIN = 10.0  # at an onset, one block underrates the RIR, as the echo is still on its way


class Level:
    def __init__(self, mics: int) -> None:
        self.rir_energies = np.zeros(mics)  # about |h|²; the scale that makes the tracker independent of level
        self._cross, self._feed = np.zeros(mics), 0.0
        self._recent = np.zeros((2, mics))  # powers of the error and of the mic

    def expect(self, rir_energies: Array) -> None:
        """Start from known RIRs."""
        self._cross = rir_energies * self._feed
        self.rir_energies = rir_energies.astype(float)
        self._recent[:] = 0

    def observe(self, feed_powers: Array, mic_power: Array, error_power: Array, error_energy: Array) -> Array:
        """Take a block's powers, and say for each microphone whether its estimate is lost.

        `feed_powers` are of each block of feed that the taps reach, and `error_energy` is the model's own doubt.
        """
        feed_power, steady_power = float(feed_powers.mean()), float(feed_powers.min())
        # Loud passages count and pauses do not: this is a regression of mic power on feed power.
        self._cross = LEVEL_MEMORY * self._cross + feed_power * mic_power
        self._feed = LEVEL_MEMORY * self._feed + feed_power**2
        self.rir_energies = np.clip(self._cross / (self._feed + TINY**2), *ENERGY_RANGE)

        # Likewise here, as even a good model's leftovers outweigh the mic just after the feed stops.
        error_power = np.maximum(error_power, DOUBT_WEIGHT * steady_power * error_energy)
        self._recent = LOST_MEMORY * self._recent + steady_power * np.array([error_power, mic_power])
        lost = self._recent[0] > LOST_RATIO * self._recent[1]
        if lost.any():  # the levels of the past are then in doubt too
            self._recent[:, lost] = 0
            now = np.clip(mic_power / (feed_power + TINY), *ENERGY_RANGE)
            self.rir_energies = np.where(lost, np.minimum(now * LATE_ECHO_MARGIN, self.rir_energies), self.rir_energies)
            self._cross, self._feed = self.rir_energies * feed_power**2, feed_power**2
        return lost
