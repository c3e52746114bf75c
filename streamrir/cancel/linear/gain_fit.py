"""A loudspeaker's limiter changes the echo's level within a block, which no filter follows. Compiled.

So the error is projected on the echo times a constant and a ramp. A talker lies along those two by chance as well, so
the fit is shrunk by the error's size, and by how little of the error it explains (James and Stein 1961).
"""

import numpy as np

from streamrir.dsp.signals import TINY
from streamrir.jit.compiled import compiled
from streamrir.jit.layouts import Double, Matrix, ReadOnly, Strided, Vector

BY_CHANCE = 0.2  # of the error's energy
LEAST_GAIN = 0.3  # a deeper fall is a mute or a volume step, where a fit would only modulate a wrong estimate
LOUD_FRACTION, PEAK_FORGETTING = 0.1, 0.999  # of the echo's peak energy, below which no limiter acts; and a block


@compiled
def refit_gain(mic: Strided[Matrix], echo: Strided[Matrix], peaks: Double[Vector], window: ReadOnly[Vector]) -> None:
    """Scales the (mics, block) echo in place, and updates its peak energies. The window keeps the gain smooth."""
    for row in range(len(mic)):
        middle, error_energy = (mic.shape[1] - 1) / 2, 0.0
        energy = moment = inertia = overlap = tilt = 0.0  # Σ y², Σ t y², Σ t² y², Σ y e and Σ t y e
        for at in range(mic.shape[1]):
            sound, time = np.float64(echo[row, at]), at - middle
            error = mic[row, at] - sound
            energy, moment, inertia = energy + sound**2, moment + time * sound**2, inertia + (time * sound) ** 2
            overlap, tilt, error_energy = overlap + sound * error, tilt + time * sound * error, error_energy + error**2
        peaks[row] = max(energy, PEAK_FORGETTING * peaks[row])
        centre, gain = moment / (energy + TINY), overlap / (energy + TINY)
        slope = (tilt - centre * overlap) / (max(inertia - centre * moment, 0) + energy + TINY)
        explained = gain * overlap + slope * (tilt - centre * overlap)
        if energy > LOUD_FRACTION * peaks[row] and explained > BY_CHANCE * error_energy and 1 + gain > LEAST_GAIN:
            weight = (1 - BY_CHANCE * error_energy / explained) * energy / (energy + error_energy)
            for at in range(mic.shape[1]):
                echo[row, at] *= 1 + weight * window[at] * (gain + slope * (at - middle - centre))
