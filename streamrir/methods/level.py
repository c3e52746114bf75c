"""How large a response should be, judged from signal levels alone, and whether an estimate of it is lost.

One of these serves a whole microphone or a single band; its arrays have an element for each.
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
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

    def observe(self, powers: Array) -> tuple[Array, Array]:
        """Take a step's (4, count) powers: of the feed, of the feed whose echo is surely in this step, of the mic and
        of the error. Returns which estimates are lost, and by how much each level rose.

        A level that rises was underrated, and so was the doubt about whatever is still unknown.
        """
        lost, rise = np.empty(len(self.energies), bool), np.empty(len(self.energies))
        state = self.energies, self._sums, self._recent, self._peaks
        _observe(np.ascontiguousarray(powers), self._memories, self._pooling, *state, lost, rise)
        return lost, rise


@compiled("f8(f8)")
def _in_range(energy: float) -> float:
    return min(max(energy, ENERGY_RANGE[0]), ENERGY_RANGE[1])


@compiled("void(f8[:, ::1], f8[::1], f8, f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], b1[::1], f8[::1])")
def _observe(
    powers: Array,
    memories: Array,
    pooling: float,
    energies: Array,
    sums: Array,
    recent: Array,
    peaks: Array,
    lost: Array,
    rise: Array,
) -> None:
    count, common_cross, common_squares = len(energies), 0.0, 0.0
    for at in range(count):
        # A regression of mic power on feed power, so that loud passages count and pauses do not.
        sums[0, at] = memories[0] * sums[0, at] + powers[0, at] * powers[2, at]
        sums[1, at] = memories[0] * sums[1, at] + powers[0, at] ** 2
        common_cross += pooling * sums[0, at] / count
        common_squares += pooling * sums[1, at] / count
    for at in range(count):
        feed, steady, mic, error = powers[0, at], powers[1, at], powers[2, at], powers[3, at]
        energy = _in_range((sums[0, at] + common_cross) / (sums[1, at] + common_squares + TINY**2))
        peaks[at] = max(memories[2] * peaks[at], energy)
        # A geometric mean, so that a mic that falls far counts at once. Steps count by how much feed they have, as
        # even a good estimate's leftovers outweigh the mic just after the feed stops.
        ratio = max((error + TINY) / (mic + TINY), PREDICTED_SHARE / 2)
        recent[0, at] = memories[1] * recent[0, at] + steady * np.log(ratio)
        recent[1, at] = memories[1] * recent[1, at] + steady
        bar = np.log(PREDICTED_SHARE) if peaks[at] > COLLAPSE_RATIO * energy else np.log(LOST_RATIO)
        lost[at], rise[at] = recent[0, at] > bar * recent[1, at] and recent[1, at] > 0, max(energy - energies[at], 0)
        if lost[at]:
            most = LATE_ECHO_MARGIN * _in_range(mic / (feed + TINY))
            if most < energy:  # the gain has been turned down
                energy, sums[0, at], sums[1, at] = most, most * feed**2, feed**2
            peaks[at], recent[0, at], rise[at] = energy, 0, energy
        energies[at] = energy
