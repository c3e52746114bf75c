"""The specular part of noisy RIRs along the path: what arrives from one direction, at one lag, at many frequencies.

In a `slant_stack` such a reflection is one bright spot, while diffuse sound and noise are even. Each spot is kept by
how far it stands out of the other directions, in its own sub-band and those near it.

The result goes back to the estimator that made the RIRs, so it must not carry their noise. The mean slope of the
shrinkage is therefore taken out of its gains, which makes it divergence-free (Ma and Ping 2017). What remains of an
even field is then uncorrelated with that field, and least squares gives it no weight (Xue, Ma and Yuan 2017).
"""

from functools import lru_cache

import numpy as np
from scipy.fft import fft, ifft, irfft, rfft
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.methods.offline.slant_stack import SlantStack, sine_window

APERTURES = (128, 40)  # in places: 2.2 m at 16 kHz for a straight path, and 0.7 m for one that bends
SUB_BANDS = 4  # fewer place a reflection more sharply; more follow its colour
POOLED_SUB_BANDS = 2.0  # this and the next two are standard deviations
LEVEL_S = 0.008  # over which the other directions' level is taken; the bands themselves tell lags 10 ms apart
WEIGHT_S = 0.004  # over which each aperture's weight is fitted, ...
WEIGHT_SUB_BANDS = 16  # ... in so many sub-bands
HALF_KEPT = 1.5  # times the level, in power
OVERLAP_GAIN = 1.2  # of a spot's effect on its own gain, as neighbouring sub-bands share some of its noise
RIDGE = 1e-3  # of the apertures' mean energy, as they may find the same


def specular_part(rirs: Array, is_heard: Array, samplerate: float) -> Array:
    """Of (places, taps). Places that are not heard hold a guess, which softens the aperture's edge."""
    taps = rirs.shape[1]
    scale = np.float32(np.abs(rirs).max() + TINY)
    spectra = rfft(rirs / scale)[:, :-1]
    duration_s = taps / samplerate
    found = []
    for stack in _slant_stacks(taps // 2):
        spots = _sub_bands(stack.beams(spectra), SUB_BANDS)
        spots *= _gains(spots, np.abs(stack.cosines) <= 1, duration_s)
        found.append(stack.spectra(_joined(spots), len(rirs)))
    parts = _sub_bands(np.array(found), WEIGHT_SUB_BANDS)
    whole = _sub_bands(spectra[is_heard], WEIGHT_SUB_BANDS)
    weights = _least_squares(parts[:, is_heard], whole, duration_s)
    return np.asarray(scale * irfft(_joined((parts * weights[:, None]).sum(axis=0)), taps))


@lru_cache(maxsize=1)
def _slant_stacks(bins: int) -> list[SlantStack]:
    return [SlantStack(each, bins) for each in APERTURES]


def _gains(spots: Array, is_direction: Array, duration_s: float) -> Array:
    """For (apertures, cosines, sub-bands, lags)."""

    def around(values: Array) -> Array:
        means = values.mean(axis=1, keepdims=True, where=is_direction[:, None, None])
        return np.asarray(gaussian_filter1d(means, LEVEL_S / duration_s * spots.shape[-1], mode="wrap"))

    pooling = gaussian_filter1d(np.eye(SUB_BANDS + 1, dtype=np.float32), POOLED_SUB_BANDS, mode="constant")
    pooling /= pooling.sum(axis=1, keepdims=True)
    sizes = np.abs(spots)
    # The mean size is swayed less by the spots than the mean power is. For noise, its square is π / 4 of that.
    powers = np.square(sizes / (around(sizes) * np.float32(np.sqrt(4 / np.pi * HALF_KEPT)) + np.float32(1e-12)))
    pooled = pooling @ powers
    lost = 1 / (1 + pooled**2)
    slopes = 1 - lost + 2 * OVERLAP_GAIN * pooling.diagonal()[:, None] * powers * pooled * lost**2
    return np.asarray(1 - lost - around(slopes))


def _least_squares(parts: Array, whole: Array, duration_s: float) -> Array:
    """(parts, sub-bands, lags): the weights by which those add up to the whole. Both have places before sub-bands."""
    lags = WEIGHT_S / duration_s * whole.shape[-1]
    signals = np.concatenate([parts, whole[None]]).transpose(2, 3, 0, 1)
    products = (signals.conj() @ signals.mT).real.astype(float)
    products /= gaussian_filter1d(products[..., -1:, -1:], lags, axis=1, mode="wrap") + TINY
    products = gaussian_filter(products, (1, lags), mode=("reflect", "wrap"), axes=(0, 1))
    gram, cross = products[..., :-1, :-1], products[..., :-1, -1:]
    ridge = RIDGE * np.trace(gram, axis1=2, axis2=3)[..., None, None] / len(parts) + 1e-6
    weights = np.linalg.solve(gram + ridge * np.eye(len(parts)), cross)[..., 0]
    return weights.transpose(2, 0, 1).astype(np.float32)


def _sub_bands(spectra: Array, count: int) -> Array:
    """(..., count + 1, lags) of (..., bins): overlapping sub-bands, of which the first is about 0 Hz."""
    hop = spectra.shape[-1] // count
    padded = np.zeros((*spectra.shape[:-1], (count + 2) * hop), np.complex64)
    padded[..., hop:-hop] = spectra
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, axis=-1)[..., ::hop, :]
    return np.asarray(ifft(windows * sine_window(2 * hop), overwrite_x=True))


def _joined(sub_bands: Array) -> Array:
    hop = sub_bands.shape[-1] // 2
    windows = fft(sub_bands, overwrite_x=True)
    windows *= sine_window(2 * hop)
    return np.asarray(windows[..., :-1, hop:] + windows[..., 1:, :hop]).reshape(*sub_bands.shape[:-2], -1)
