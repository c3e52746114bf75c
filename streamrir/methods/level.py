"""How large a response should be, judged from signal levels alone, and whether an estimate of it is lost.

One of these serves a whole microphone or a single band; its arrays have an element for each.
"""

import numpy as np

from streamrir.basics.signals import TINY, Array

LEVEL_MEMORY = 0.996  # a block; 4 s, to see across the pauses of speech
ENERGY_RANGE = (1e-20, 1e20)  # keeps float32 clear of its limits when one signal is all but silent
# An estimate is lost when its error is this many times louder than the mic. An unrelated response gives 2, and is
# mended by tracking.
LOST_RATIO, LOST_MEMORY = 3.0, 0.75
# It is also lost when the level that it was learned under turns out this many times too high, so that it was fitted
# to the noise under a silent feed; unless it predicts half of the mic all the same.
COLLAPSE_RATIO, PEAK_MEMORY = 20.0, 0.9
PREDICTED_SHARE = 0.5
LATE_ECHO_MARGIN = 10.0  # at an onset, one block underrates the response, as the echo is still on its way


class Level:
    def __init__(self, count: int, blocks_a_step: float = 1, pooling: float = 0) -> None:
        """An element with less than the share `pooling` of the mean evidence takes the common level."""
        self._memories = np.array([LEVEL_MEMORY, LOST_MEMORY, PEAK_MEMORY]) ** blocks_a_step
        self._pooling = pooling
        self.energies = np.zeros(count)  # about |h|²; the scale that makes a filter independent of level
        self._sums, self._recent = np.zeros((2, 2, count))
        self._peaks = np.zeros(count)

    def expect(self, energies: Array) -> None:
        """Start from a known response."""
        self._sums[0] = energies * self._sums[1]
        self.energies, self._peaks = np.array([energies, energies], float)
        self._recent[:] = 0

    def observe(
        self, feed_power: Array | float, steady_power: Array | float, mic_power: Array, error_power: Array
    ) -> tuple[Array, Array]:
        """Take a step's powers. Returns which estimates are lost, and by how much each level rose.

        `steady_power` is that of the feed whose echo is surely in this step.
        A level that rises was underrated, and so was the doubt about whatever is still unknown.
        """
        level_memory, lost_memory, peak_memory = self._memories
        # A regression of mic power on feed power, so that loud passages count and pauses do not.
        self._sums *= level_memory
        self._sums[0] += feed_power * mic_power
        self._sums[1] += feed_power**2
        cross, squares = self._sums + self._pooling * self._sums.mean(axis=1, keepdims=True)
        before, self.energies = self.energies, np.clip(cross / (squares + TINY**2), *ENERGY_RANGE)
        self._peaks = np.maximum(peak_memory * self._peaks, self.energies)

        # A geometric mean, so that a mic that falls far counts at once. Steps count by how much feed they have, as
        # even a good estimate's leftovers outweigh the mic just after the feed stops.
        ratios = np.log(np.maximum((error_power + TINY) / (mic_power + TINY), PREDICTED_SHARE / 2))
        self._recent = lost_memory * self._recent + steady_power * np.array([ratios, np.ones_like(ratios)])
        bars = np.where(self._peaks > COLLAPSE_RATIO * self.energies, PREDICTED_SHARE, LOST_RATIO)
        lost = (self._recent[0] > np.log(bars) * self._recent[1]) & (self._recent[1] > 0)
        if lost.any():
            most = LATE_ECHO_MARGIN * np.clip(mic_power / (feed_power + TINY), *ENERGY_RANGE)
            outdated = lost & (most < self.energies)  # the gain has been turned down
            self.energies = np.where(outdated, most, self.energies)
            self._sums = np.where(outdated, np.array([most, np.ones_like(most)]) * feed_power**2, self._sums)
            self._peaks[lost], self._recent[0, lost] = self.energies[lost], 0
        return lost, np.where(lost, self.energies, np.maximum(self.energies - before, 0))
