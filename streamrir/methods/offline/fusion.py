"""The `combination` of the bands' posterior and the companion tracker's estimate, at each frequency.

The weight is the tracker's. It is fitted by cross-validation, to how both predict short gaps that neither has seen.
The gaps say nothing where the feed is silent, and under a sweep they tell only of one tone. So the weight stays near
the part of the two estimates' difference that the posterior's own variance accounts for.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct, irfft, rfft
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter, uniform_filter1d

from streamrir.dsp.responses import resized
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import energies, equalise, power
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.combination import weight_by_variance, weights_by_gaps
from streamrir.methods.interface import Block, Step
from streamrir.methods.offline.posterior import Posterior
from streamrir.methods.subband.shrinkage import between_arrivals

DIFFERENCE_BLOCKS, DIFFERENCE_BANDS = 21, 3  # over which the two estimates' difference is averaged
AGREEING_WEIGHT = 0.75  # at most, unless the gaps ask for more; two estimates that agree are better mixed
MOST_UNDERRATED = 4.0  # times; the posterior's error in a real room
FAR_WORSE = 30.0  # times the posterior's error; real rooms give the tracker up to this much, and it still helps
HELPED_FRACTION = 0.25  # of a segment's blocks; its ends are always poor, and are mostly not used
TIMING_ERROR_BLOCKS = 6  # the moment of a change of speed, and so of the variance, is known no better
CHANGE_OF_SPEED = 1.2  # a ratio; less moves the variance by under 1 dB
SHAKE_HZ = 5.0  # of change beyond the Doppler shift that may still be real


class SegmentAudio(NamedTuple):
    """One microphone's segment, by block."""

    feeds: Array  # (blocks, loudspeakers, block + early taps − 1)
    mic: Array  # (blocks, block)
    gapped: list[int]  # the blocks that have a gap
    scored: slice  # the part of such a block that neither estimate has seen
    samplerate: int


class Fused(NamedTuple):
    """Of one microphone."""

    early: Array  # (blocks, loudspeakers, early taps)
    late: Array  # (snapshots, loudspeakers, the other taps)
    error_spectra: Array  # (blocks, bands)
    residual: Array  # (blocks, block)
    is_disturbed: Array  # (blocks,)
    held_out_energies: tuple[float, float] = (0, 0)  # of the mic in the gaps, and of the error in predicting it


def tracker_may_help(posterior: Posterior, forward_error: Array) -> bool:
    """Whether its backward pass, which halves its error, is worth the time."""
    return bool(np.mean(forward_error / 2 < FAR_WORSE * posterior.early_errors.mean(axis=1)) > HELPED_FRACTION)


def fuse(audio: SegmentAudio, posterior: Posterior, tracked: Array, tracked_error: Array) -> Fused:
    """Take the tracker's (blocks, loudspeakers, early taps), and its error energy in each block."""
    feeds, mic, gapped, scored, samplerate = audio
    residual = resized(posterior.residual, mic.size).reshape(mic.shape)
    held_out_residual = resized(posterior.held_out_residual, mic.size).reshape(mic.shape)
    difference = tracked - posterior.early
    held_out_difference = (tracked - posterior.held_out_early)[gapped]
    misses = held_out_residual[gapped, scored]
    errors = posterior.early_errors

    gap_differences = _sounds(feeds[gapped], held_out_difference)[:, scored]
    by_gaps = weights_by_gaps(misses, gap_differences, errors.shape[1], 0.5)
    tracker_errors = np.maximum(_difference_spectra(difference, errors.shape[1]) - errors, 0)
    by_variance = weight_by_variance(errors, tracker_errors)
    weights = np.clip(by_gaps, AGREEING_WEIGHT * by_variance**2, MOST_UNDERRATED * by_variance)
    weights *= (1 - posterior.disturbed_fractions) ** 2  # it takes rumble or a talker for white noise
    misses = misses - _sounds(feeds[gapped], equalise(held_out_difference, weights[gapped]))[:, scored]

    doppler_hz = posterior.speeds_m_s.max() / SOUND_SPEED_M_S * samplerate / 2
    change = _tracker_part(difference, weights, doppler_hz, mic.shape[1] / samplerate)
    errors = _fused_errors(errors, _borne_out(tracked_error, difference, errors))
    change -= between_arrivals(posterior.early + change, errors, samplerate)
    return Fused(
        (posterior.early + change).astype(np.float32),
        posterior.late,
        _widened(errors + posterior.late_errors, posterior) + posterior.precursors,
        residual - _sounds(feeds, change),
        posterior.is_disturbed,
        (np.sum(mic[gapped, scored] ** 2), np.sum(misses**2)),
    )


def _widened(errors: Array, posterior: Posterior) -> Array:
    """Around a change of speed or a disturbance, each block takes the largest error of those near it."""
    width = 2 * TIMING_ERROR_BLOCKS + 1
    speeds_m_s = posterior.speeds_m_s
    changes = maximum_filter1d(speeds_m_s, width) > CHANGE_OF_SPEED * minimum_filter1d(speeds_m_s, width)
    changes |= maximum_filter1d(posterior.is_disturbed, width)
    return np.where(changes[:, None], maximum_filter1d(errors, width, axis=0), errors)


def _sounds(feeds: Array, rirs: Array) -> Array:
    """Each block's sound through its own RIR."""
    size = feeds.shape[2]
    return irfft((rfft(feeds) * rfft(rirs, size)).sum(axis=1), size)[:, rirs.shape[2] - 1 :]


def _difference_spectra(differences: Array, bands: int) -> Array:
    """(blocks, bands): the mean power of the two estimates' difference."""
    period = 2 * (bands - 1)
    finer = -(-differences.shape[2] // period)
    powers = power(rfft(differences, finer * period)).sum(axis=1)
    return np.asarray(uniform_filter(powers, (DIFFERENCE_BLOCKS, DIFFERENCE_BANDS * finer))[:, ::finer])


def _tracker_part(differences: Array, weights: Array, doppler_hz: float, block_s: float) -> Array:
    """What is taken of the tracker's differences. `doppler_hz` is the shift at the Nyquist frequency.

    What changes faster than sound can is the tracker's own noise, unless the tracker is plainly the better.
    """
    blocks, _, taps = differences.shape
    changes_hz = np.arange(blocks)[:, None, None] / (2 * blocks * block_s)
    passed = 1 / (1 + (changes_hz / np.linspace(SHAKE_HZ, SHAKE_HZ + doppler_hz, taps + 1)) ** 4)
    slow = irfft(idct(dct(rfft(differences, 2 * taps), axis=0) * passed, axis=0))[..., :taps]
    return equalise(slow, weights) + equalise(differences - slow, weights**4)


def _borne_out(tracked_error: Array, differences: Array, errors: Array) -> Array:
    """A tracker that has lost a fast microphone does not know it. Its error is what the posterior's cannot explain."""
    unexplained = uniform_filter1d(energies(differences) - errors.mean(axis=1), DIFFERENCE_BLOCKS)
    return np.asarray(np.maximum(tracked_error, unexplained))


def _fused_errors(errors: Array, tracked_error: Array) -> Array:
    """As for independent errors. The tracker helps most at the frequencies where the posterior is worst."""
    total = weight_by_variance(errors.mean(axis=1), tracked_error) * tracked_error
    shapes = errors * weight_by_variance(tracked_error[:, None], errors)
    return shapes * (total / (shapes.mean(axis=1) + TINY))[:, None]


class Tracked(NamedTuple):
    """A block as the tracker took it, and its step on the way forward."""

    block: Block
    forward: Step


def both_ways(blocks: list[Tracked], tracker: AdaptiveTracker) -> list[Step]:
    """A two-filter smoother (Fraser and Potter 1969). `tracker` is as after the last block, and is used up."""
    steps = [blocks[-1].forward]
    tracker.turn_around()
    for block, forward in blocks[-2::-1]:
        backward = tracker.step(block)
        weights = weight_by_variance(forward.error_energy, backward.error_energy)
        # A tracker that has heard nothing yet reports no error, but knows nothing.
        weights = np.where(forward.rirs.any(axis=(1, 2)), weights, 1).astype(np.float32)
        rirs = forward.rirs + weights[:, None, None] * (backward.rirs - forward.rirs)
        steps.append(forward._replace(rirs=rirs, error_energy=weights * backward.error_energy))
    return steps[::-1]
