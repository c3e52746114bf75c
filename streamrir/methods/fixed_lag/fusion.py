"""The `combination` of the bands' estimate and the companion tracker's, at each frequency, by their error variances."""

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import interpolated, moving_average, power
from streamrir.methods.combination import weight_by_variance

POOLING_RADIUS = 4  # bands on each side
REAL_FRACTION = 0.6  # of the bands' variance is real error; the rest is motion faster than the wave equation allows
PLAIN_RATIO = 30.0  # a difference this many times the bands' error is the tracker's, whatever that claims
CORRELATION = 0.3  # of the two estimates' errors
# Both miss much the same things, so the better one counts for more than if their errors were independent.
SHARPNESS = 1.2


def unfused(error_spectra: Array) -> Array:
    """The error spectrum of the bands' estimate alone."""
    return REAL_FRACTION * moving_average(error_spectra, POOLING_RADIUS)


def fuse(rirs: Array, error_spectra: Array, tracked: Array, tracked_error: Array) -> tuple[Array, Array]:
    """Take the bands' (n, loudspeakers, taps) and the tracker's. Returns the combination, and its error spectrum.

    The tracker knows only its total error, so that is spread over frequency as the difference between the two is.
    """
    bands, taps = error_spectra.shape[1], tracked.shape[2]
    finer = -(-(taps + bands) // (2 * (bands - 1)))
    difference = rfft(tracked - rirs[..., :taps], 2 * finer * (bands - 1))
    gaps = moving_average(power(difference).sum(axis=1), POOLING_RADIUS * finer)[:, ::finer]
    errors = moving_average(error_spectra, POOLING_RADIUS)
    of_bands = errors * (taps / rirs.shape[2])
    of_tracker = np.maximum(gaps * (tracked_error / (gaps.mean(axis=1) + TINY))[:, None], gaps - PLAIN_RATIO * of_bands)
    has_estimate = tracked.reshape(len(tracked), -1).any(axis=1, keepdims=True)
    weights = has_estimate * weight_by_variance(1, ((of_tracker + TINY) / (of_bands + TINY)) ** SHARPNESS)
    fused = rirs.copy()
    fused[..., :taps] += irfft(interpolated(weights, difference.shape[2])[:, None] * difference)[..., :taps]
    own = (1 - weights) * np.sqrt(REAL_FRACTION * of_bands)
    other = weights * np.sqrt(of_tracker)
    return fused, REAL_FRACTION * (errors - of_bands) + own**2 + CORRELATION * 2 * own * other + other**2
