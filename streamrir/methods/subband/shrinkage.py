"""Shrinkage of the early taps that are no louder than their error, as in wavelet denoising (Donoho and Johnstone 1994).

A band cannot place sound to within 10 ms, so it spreads its error over the gaps between the first arrivals. With a
tap's local power p and its error variance σ², the part that is taken away is

    1 − 1 / (1 + (margin · σ² / p)²)
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import equalise, moving_average, power
from streamrir.jit import compiled
from streamrir.jit.layouts import Double, Matrix, Vector

SPARSE_RANGE_S = (0.03, 0.05)  # over which the gaps between arrivals close; later the error decays with the sound
POWER_BLOCKS, POWER_RADIUS_TAPS = 61, 5  # over which a tap's power is averaged
MARGIN = 1.5
ERROR_SPREAD = 10.0  # a frequency with this much less than the mean error is better left as it is


def between_arrivals(rirs: Array, error_spectra: Array, samplerate: int) -> Array:
    """What is to be taken away from (blocks, ..., loudspeakers, taps), at the frequencies where the error lies."""
    errors = error_spectra.mean(axis=-1)
    loudspeakers, taps = rirs.shape[-2:]
    powers = (_averaging(len(rirs)) @ power(rirs).reshape(len(rirs), -1)).reshape(-1, taps)
    margins = np.interp(np.arange(taps) / samplerate, SPARSE_RANGE_S, (MARGIN / loudspeakers / taps, 0))
    faint = rirs.astype(np.float32, order="C")
    local_powers = moving_average(powers, POWER_RADIUS_TAPS)
    _keep_faint(local_powers, errors.repeat(loudspeakers).astype(float), margins, faint.reshape(-1, taps))
    return equalise(faint, np.minimum(ERROR_SPREAD * error_spectra / (errors[..., None] + TINY), 1))


@lru_cache(maxsize=8)
def _averaging(blocks: int) -> Array:
    return np.asarray(uniform_filter1d(np.eye(blocks), POWER_BLOCKS, axis=0))


@compiled
def _keep_faint(powers: Double[Matrix], errors: Double[Vector], margins: Double[Vector], rirs: Matrix) -> None:
    for row in range(len(rirs)):
        for tap in range(len(margins)):
            rirs[row, tap] *= 1 - 1 / (1 + (margins[tap] * errors[row] / max(powers[row, tap], TINY)) ** 2)
