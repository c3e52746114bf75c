"""How much of the tracker's estimate, at each frequency, the smoother should take over the field's.

Shares run from 0 (the field) to 1 (the tracker), over bands evenly spaced from 0 Hz to the Nyquist frequency.
"""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter

from streamrir.basics.signals import TINY, Array

JUDGED_BANDS = 8  # the held-out samples are too few for more
# The spread, before seeing the gaps, of the tracker's share about a half, and of each band's about that.
SHARE_SPREAD, BAND_SPREAD = 0.5, 0.25
DOUBT_BLOCKS, DOUBT_BANDS = 21, 3  # over which the two estimates' difference is averaged


def block_sounds(feeds: Array, rirs: Array) -> Array:
    """Each block's sound through its own RIR."""
    size = feeds.shape[1]
    return irfft(rfft(feeds) * rfft(rirs, size), size)[:, rirs.shape[1] - 1 :]


def equalise(rirs: Array, shares: Array) -> Array:
    """Weight (blocks, taps) over frequency by (blocks, bands)."""
    taps, bands = rirs.shape[1], shares.shape[1]
    gains = [np.interp(np.linspace(0, bands - 1, taps + 1), np.arange(bands), row) for row in shares]
    return irfft(rfft(rirs, 2 * taps) * np.reshape(gains, (-1, taps + 1)))[:, :taps]


def shares_by_doubt(differences: Array, field_errors: Array) -> Array:
    """The part of the two estimates' difference that the field's own expected error accounts for.

    This decides where the feed is silent, about which held-out samples can say nothing.
    """
    period = 2 * (field_errors.shape[1] - 1)
    finer = -(-differences.shape[1] // period)
    power = uniform_filter(np.abs(rfft(differences, finer * period)) ** 2, (DOUBT_BLOCKS, DOUBT_BANDS * finer))
    return np.minimum(field_errors / np.maximum(power[:, ::finer], TINY), 1) ** 2


def shares_by_prediction(misses: Array, differences: Array, bands: int) -> Array:
    """How much of the tracker's difference in sound best explains the field's misses, both (gaps, samples)."""
    if not len(misses):
        return np.full(bands, 0.5)
    miss, difference = rfft(np.stack([misses, differences]) * np.sqrt(np.hanning(misses.shape[1])))
    edges = np.linspace(0, miss.shape[1], JUDGED_BANDS + 1).astype(int)
    miss_energy, agreement, difference_energy = np.add.reduceat(
        [np.abs(miss) ** 2, (miss * difference.conj()).real, np.abs(difference) ** 2], edges[:-1], axis=2
    )
    shares = np.full(JUDGED_BANDS, 0.5)
    for _ in range(3):  # each gap and band counts by how quiet it is after blending, which needs the shares
        left = np.maximum(miss_energy - 2 * shares * agreement + shares**2 * difference_energy, 0)
        weights = np.diff(edges) / (left + TINY)
        pull, stiffness = np.sum(weights * agreement, axis=0), np.sum(weights * difference_energy, axis=0)
        overall = (pull.sum() + 0.5 / SHARE_SPREAD**2) / (stiffness.sum() + 1 / SHARE_SPREAD**2)
        shares = np.clip((pull + overall / BAND_SPREAD**2) / (stiffness + 1 / BAND_SPREAD**2), 0, 1)
    return np.interp(np.linspace(0, JUDGED_BANDS, bands), np.arange(JUDGED_BANDS) + 0.5, shares)
