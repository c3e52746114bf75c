"""The energy |h|² that a response should have, judged from signal powers alone, and whether a filter has diverged.

    |h|² ≈ Σ (feed power × mic power) / Σ (feed power)²

That is a regression over the recent past, so loud passages count and pauses do not. Priors are scaled by it, which
makes every filter independent of the signals' levels. It serves whole microphones or single bands, an element for each.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average
from streamrir.jit import compiled, subroutine
from streamrir.jit.layouts import Boolean, Double, Matrix, Vector

GAIN_FORGETTING = 0.996  # a block; 4 s, to see across the pauses of speech
ENERGY_RANGE = (1e-20, 1e20)  # keeps float32 clear of its limits when one signal is all but silent
BAND_RADIUS = 2  # bands on each side over which the powers are averaged
BAND_POOLING = 1e-6  # a band with less than this fraction of the mean evidence takes the common gain
# A filter has diverged when its error is this many times louder than the mic. An unrelated response gives 2, and is
# mended by tracking.
DIVERGED_RATIO, ERROR_FORGETTING = 3.0, 0.75
# It has also when the gain that it learned under turns out this many times too high, so that it was fitted to the
# noise under a silent feed; unless it predicts half of the mic all the same.
COLLAPSE_RATIO, PEAK_FORGETTING = 20.0, 0.9
PREDICTED_FRACTION = 0.5
LATE_ECHO_MARGIN = 10.0  # at an onset, one block underrates the response, as the echo is still on its way


class _State(NamedTuple):
    energies: Double[Vector]
    sums: Double[Matrix]  # the regression's two
    log_ratios: Double[Matrix]  # the weighted sum of log(error / mic), and of the weights
    peaks: Double[Vector]  # of the energies, lately


class PathGain:
    def __init__(self, count: int, blocks_a_step: float = 1, *, in_bands: bool = False) -> None:
        self._forgetting = np.array([GAIN_FORGETTING, ERROR_FORGETTING, PEAK_FORGETTING]) ** blocks_a_step
        self._in_bands = in_bands
        self._state = _State(np.zeros(count), np.zeros((2, count)), np.zeros((2, count)), np.zeros(count))
        self.energies = self._state.energies

    def expect(self, energies: Array) -> None:
        """Start from a known response."""
        state = self._state
        state.sums[0] = energies * state.sums[1]
        state.log_ratios[:] = 0
        state.energies[:] = state.peaks[:] = energies

    def update(self, powers: Array) -> tuple[Array, Array]:
        """Take a step's (4, count) powers: of the feed, of the feed whose echo is surely in this step, of the mic and
        of the error. Returns which filters have diverged, and by how much each energy rose.

        An energy that rises was underrated, and so was the variance of whatever is still unknown.
        """
        powers = moving_average(powers, BAND_RADIUS) if self._in_bands else powers
        diverged = np.empty(len(self.energies), bool)
        rises = np.empty(len(self.energies))
        _update(self._state, self._forgetting, BAND_POOLING * self._in_bands, powers, diverged, rises)
        return diverged, rises


@subroutine
def _in_range(energy: float) -> float:
    return min(max(energy, ENERGY_RANGE[0]), ENERGY_RANGE[1])


@compiled
def _update(
    state: _State,
    forgetting: Double[Vector],
    pooling: float,
    powers: Double[Matrix],
    diverged: Boolean[Vector],
    rises: Double[Vector],
) -> None:
    energies, sums, log_ratios, peaks = state
    count = len(energies)
    common_cross = 0.0
    common_squares = 0.0
    for at in range(count):
        sums[0, at] = forgetting[0] * sums[0, at] + powers[0, at] * powers[2, at]
        sums[1, at] = forgetting[0] * sums[1, at] + powers[0, at] ** 2
        common_cross += pooling * sums[0, at] / count
        common_squares += pooling * sums[1, at] / count
    for at in range(count):
        feed, steady, mic, error = powers[0, at], powers[1, at], powers[2, at], powers[3, at]
        energy = _in_range((sums[0, at] + common_cross) / (sums[1, at] + common_squares + TINY**2))
        peaks[at] = max(forgetting[2] * peaks[at], energy)
        rises[at] = max(energy - energies[at], 0)
        # A geometric mean, so that a mic that falls far counts at once. Steps count by how much feed they have, as
        # even a good estimate's leftovers outweigh the mic just after the feed stops.
        ratio = max((error + TINY) / (mic + TINY), PREDICTED_FRACTION / 2)
        log_ratios[0, at] = forgetting[1] * log_ratios[0, at] + steady * np.log(ratio)
        log_ratios[1, at] = forgetting[1] * log_ratios[1, at] + steady
        threshold = np.log(PREDICTED_FRACTION if peaks[at] > COLLAPSE_RATIO * energy else DIVERGED_RATIO)
        diverged[at] = log_ratios[0, at] > threshold * log_ratios[1, at] and log_ratios[1, at] > 0
        if diverged[at]:
            most = LATE_ECHO_MARGIN * _in_range(mic / (feed + TINY))
            if most < energy:  # the volume has been turned down
                energy = most
                sums[0, at] = most * feed**2
                sums[1, at] = feed**2
            peaks[at] = energy
            log_ratios[0, at] = 0
            rises[at] = energy
        energies[at] = energy
