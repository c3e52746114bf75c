"""The `weights` of a run of blocks, as the smoothers need them: by sample, and by band and band sample."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import power
from streamrir.methods.interface import Weights
from streamrir.methods.subband.filter_bank import FilterBank

EDGE_BLOCKS = 1 / 8  # on each side of a gap, that resampling has smeared it into
SAME_DISTURBANCE_BLOCKS = 4  # a bang dies away this much sooner in one microphone than in another
POOLED = (5, 1, 3)  # bands, microphones and band samples over which a disturbance's power is averaged


def missing_samples(blocks: Sequence[Weights | None], mics: int, block: int) -> Array:
    """(mics, samples)."""
    missing = np.zeros((mics, (1 + len(blocks)) * block), bool)
    for at, weights in enumerate(blocks):
        if weights:
            missing[:, at * block : (at + 2) * block] |= weights.missing
    if missing.any():
        missing = maximum_filter1d(missing, 2 * round(EDGE_BLOCKS * block) + 1)
    return missing[:, block:]


def band_weights(blocks: Sequence[Weights | None], mics: int, bank: FilterBank, places: Array) -> Array:
    """(bands, mics, places), at places that are counted in blocks. A block's weight holds for its neighbours too."""
    weights = np.ones((bank.bands, mics, len(blocks)))
    for at, each in enumerate(blocks):
        if each:
            weights[..., at] = each.at(bank.top_hz - bank.top_hz[0]).T
    return np.asarray(minimum_filter1d(weights, 3).take(np.floor(places).astype(int), axis=2, mode="clip"))


def like_the_first(blocks: Sequence[Weights | None], mics: int) -> Array:
    """The microphones whose disturbances are at the first one's moments, or next to them."""
    is_disturbed = np.zeros((len(blocks), mics), bool)
    for at, each in enumerate(blocks):
        if each:
            is_disturbed[at] = each.missing.any(axis=1) | (each.bands.min(axis=1) < 1)
    near = maximum_filter1d(is_disturbed, 2 * SAME_DISTURBANCE_BLOCKS + 1, axis=0)
    return np.asarray(~((is_disturbed & ~near[:, :1]) | (is_disturbed[:, :1] & ~near)).any(axis=0))


def disturbance_powers(mic_bands: Array, weights: Array) -> Array:
    """The part of the power of (bands, mics, band samples) that their weights put down to a disturbance."""
    return np.asarray((1 - weights) * np.maximum(uniform_filter(power(mic_bands), POOLED), 0))
