"""Noise that comes and goes, as a talker's or a door's does: a variance for each band sample, on top of R.

It starts from the audio's `weights`, and follows the leave-one-out errors (Rasmussen and Williams 2006). With a = S⁻¹ y
and d the diagonal of S⁻¹, a sample's error is a / d, and its variance 1 / d. So the likelihood peaks at

    extra ← extra + (|a|² / d − 1) / d

One sample says too little, so both sums are pooled over its neighbours.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from streamrir.dsp.signals import TINY, Array
from streamrir.methods.offline.gaussian_process import BandProcess

POOLED_BANDS, POOLED_SAMPLES = 5, 5
OUTLIER_RATIO = 3.0  # of |a|² to d, beside the band's median; chance seldom gives it in so many samples
STEADY_FRACTION = 0.5  # of that ratio's mean; its median is less where noise comes and goes, ...
UNSTEADY_BANDS = 0.25  # ... which counts if it does so in this fraction of the bands

LISTED_FRACTION = 0.1  # of the echo's power, for a disturbance to be listed
LISTED_FROM_HZ = 200.0  # above any rumble


def disturbed_samples(bands: list[BandProcess], fraction: float = LISTED_FRACTION) -> Array:
    """Where the extra noise has over this fraction of the echo's mean power."""
    own = [band for band in bands if band.top_hz > LISTED_FROM_HZ]
    extra = np.sum([band.mic_power * band.extra_noise for band in own], axis=0)
    return np.asarray(extra > fraction * sum(band.mic_power * band.variances.sum() for band in own))


def update_extra_noise(bands: list[BandProcess], is_suspect: Array, are_all: bool) -> bool:
    """After each band's `evidence`. Returns whether the noise that is left is steady.

    Only the band samples that are suspect may get any, unless these are all the bands, and the noise is not steady.
    """
    sums = np.array([band.sample_evidence for band in bands])
    pooled = (POOLED_BANDS, 1, POOLED_SAMPLES) if are_all else (1, 1, 2 * POOLED_SAMPLES + 1)
    energies, precisions, echoes = np.maximum(uniform_filter(sums, pooled), TINY).transpose(1, 0, 2)
    ratios = energies / precisions
    # Errors that come with the echo, as when a sweep passes, are the model's own. So the median is over the echo.
    medians = np.quantile(ratios, 0.5, 1, keepdims=True, weights=echoes, method="inverted_cdf")
    is_steady = bool(np.mean(medians[:, 0] < STEADY_FRACTION * ratios.mean(axis=1)) < UNSTEADY_BANDS)
    is_outlier = (ratios > np.maximum(OUTLIER_RATIO * medians, 1)) & (is_suspect | (are_all and not is_steady))
    ratios /= np.maximum(medians, 1)
    for band, ratio, precision, outliers in zip(bands, ratios, precisions, is_outlier, strict=True):
        scaled = band.extra_noise * np.minimum(ratio, 1) + np.maximum(ratio - 1, 0) / precision
        band.extra_noise = scaled * ((band.extra_noise > 0) | outliers)
    return is_steady
