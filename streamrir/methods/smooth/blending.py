"""How much of the tracker's estimate, at each frequency, the smoother should take over the field's.

Shares run from 0 (the field) to 1 (the tracker), over bands evenly spaced from 0 Hz to the Nyquist frequency.
"""

from functools import lru_cache

import numpy as np
from scipy.fft import dct, idct, irfft, rfft
from scipy.ndimage import uniform_filter, uniform_filter1d

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import power, smoothed, stretched

TRACKED_TAPS = 1024  # beyond these the tracker costs much and adds little
BLEND_REACH = 4  # bands on each side over which doubts are pooled
PESSIMISM_SHARE = 0.6  # of the bands' variance is real error; the rest is motion faster than the wave equation allows
PLAIN_RATIO = 30.0  # a difference this many times the bands' error is the tracker's, whatever that claims
ALIKE = 0.3  # the correlation of the two estimates' errors
SHARPNESS = 1.2  # 1 would suit independent errors
JUDGED_BANDS = 8  # the held-out samples are too few for more
# The spread, before seeing the gaps, of the tracker's share about a half, and of each band's about that.
SHARE_SPREAD, BAND_SPREAD = 0.5, 0.25
DOUBT_BLOCKS, DOUBT_BANDS = 21, 3  # over which the two estimates' difference is averaged
SHAKE_HZ = 5.0  # of change beyond the Doppler shift that may still be real
SPARSE_RANGE_S = (0.03, 0.05)  # over which the gaps between arrivals close; later the error decays with the sound
SPARSE_BLOCKS, SPARSE_REACH = 61, 5  # over which a tap's power is averaged, with so many taps on each side
SPARSE_MARGIN = 1.5  # times the error
SPARSE_SPREAD = 10.0  # a frequency with this much less than the mean error is better left as it is


def block_sounds(feeds: Array, rirs: Array) -> Array:
    """Each block's sound through its own RIR."""
    size = feeds.shape[2]
    return irfft((rfft(feeds) * rfft(rirs, size)).sum(axis=1), size)[:, rirs.shape[2] - 1 :]


def equalise(rirs: Array, shares: Array) -> Array:
    """Weight (..., loudspeakers, taps) over frequency by (..., bands)."""
    taps = rirs.shape[-1]
    return irfft(rfft(rirs, 2 * taps) * stretched(shares, taps + 1)[..., None, :])[..., :taps]


def tracker_part(differences: Array, shares: Array, doppler_hz: float, block_s: float) -> Array:
    """What is taken of the tracker's differences from the field. `doppler_hz` is that at the Nyquist frequency.

    What changes faster than sound can is the tracker's own noise, unless the tracker is plainly the better.
    """
    blocks, _, taps = differences.shape
    changes_hz = np.arange(blocks)[:, None, None] / (2 * blocks * block_s)
    passed = 1 / (1 + (changes_hz / np.linspace(SHAKE_HZ, SHAKE_HZ + doppler_hz, taps + 1)) ** 4)
    slow = irfft(idct(dct(rfft(differences, 2 * taps), axis=0) * passed, axis=0))[..., :taps]
    return equalise(slow, shares) + equalise(differences - slow, shares**4)


def shares_by_doubt(differences: Array, field_errors: Array) -> Array:
    """The part of the two estimates' difference that the field's own expected error accounts for.

    This decides where the feed is silent, about which held-out samples can say nothing.
    """
    period = 2 * (field_errors.shape[1] - 1)
    finer = -(-differences.shape[2] // period)
    gaps = uniform_filter(power(rfft(differences, finer * period)).sum(axis=1), (DOUBT_BLOCKS, DOUBT_BANDS * finer))
    return np.minimum(field_errors / np.maximum(gaps[:, ::finer], TINY), 1) ** 2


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


def blend_by_doubt(rirs: Array, error_spectra: Array, tracked: Array, tracked_error: Array) -> tuple[Array, Array]:
    """The bands' (n, loudspeakers, taps) and the tracker's, each weighed by the other's error; and its spectrum.

    The tracker knows only its total error, so that is spread over frequency as the difference between the two is.
    """
    bands, taps = error_spectra.shape[1], tracked.shape[2]
    finer = -(-(taps + bands) // (2 * (bands - 1)))
    difference = rfft(tracked - rirs[..., :taps], 2 * finer * (bands - 1))
    gaps = smoothed(power(difference).sum(axis=1), BLEND_REACH * finer)[:, ::finer]
    errors = smoothed(error_spectra, BLEND_REACH)
    ours = errors * (taps / rirs.shape[2])
    theirs = np.maximum(gaps * (tracked_error / (gaps.mean(axis=1) + TINY))[:, None], gaps - PLAIN_RATIO * ours)
    # Both miss much the same things, so the better one counts for more than if their errors were independent.
    shares = tracked.reshape(len(tracked), -1).any(axis=1, keepdims=True) / (
        1 + ((theirs + TINY) / (ours + TINY)) ** SHARPNESS
    )
    blended = rirs.copy()
    blended[..., :taps] += irfft(stretched(shares, difference.shape[2])[:, None] * difference)[..., :taps]
    own, other = (1 - shares) * np.sqrt(PESSIMISM_SHARE * ours), shares * np.sqrt(theirs)
    return blended, PESSIMISM_SHARE * (errors - ours) + own**2 + ALIKE * 2 * own * other + other**2


def between_arrivals(rirs: Array, error_spectra: Array, samplerate: int) -> Array:
    """What of (blocks, ..., loudspeakers, taps) is no louder than the blocks' error, where in frequency that lies.

    A band cannot place sound to within 10 ms, so it spreads its error over the gaps between the first arrivals.
    """
    errors, (loudspeakers, taps) = error_spectra.mean(axis=-1), rirs.shape[-2:]
    powers = smoothed((_averaging(len(rirs)) @ power(rirs).reshape(len(rirs), -1)).reshape(-1, taps), SPARSE_REACH)
    early = np.interp(np.arange(taps) / samplerate, SPARSE_RANGE_S, (SPARSE_MARGIN / loudspeakers / taps, 0))
    faint = rirs.astype(np.float32, order="C")
    _keep_faint(powers, errors.repeat(loudspeakers).astype(float), early, faint.reshape(-1, taps))
    return equalise(faint, np.minimum(SPARSE_SPREAD * error_spectra / (errors[..., None] + TINY), 1))


@lru_cache(maxsize=8)
def _averaging(blocks: int) -> Array:
    return np.asarray(uniform_filter1d(np.eye(blocks), SPARSE_BLOCKS, axis=0))


@compiled("void(f8[:, ::1], f8[::1], f8[::1], f4[:, ::1])")
def _keep_faint(powers: Array, errors: Array, shares: Array, rirs: Array) -> None:
    for row in range(len(rirs)):
        for tap in range(len(shares)):
            rirs[row, tap] *= 1 - 1 / (1 + (shares[tap] * errors[row] / max(powers[row, tap], TINY)) ** 2)
