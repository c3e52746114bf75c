"""The directional prior: the early reflections, each with a delay rate of its own, become the mean of the bands' prior.

A fast microphone leaves a band more to learn than it has samples, and what cannot be learned aliases into the rest. But
a reflection is the same few numbers in all bands. So two estimators take turns, each telling the other only what is new
to it. That is expectation propagation (Minka 2001), as in vector approximate message passing (Rangan et al. 2019):

    the bands, given the mean μ:    r = μ + (ĝ − μ) / γ    the truth plus noise; γ is the fraction that they determine
    all bands together:             μ = the `specular_part` of r

The bands' variances are learned again each time, for what μ leaves, so their uncertainty is that of the result. None of
this sees the gaps, which then decide how far μ counts.
"""

import numpy as np

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.machine import on_both_cores
from streamrir.methods.offline.gaussian_process import BandProcess
from streamrir.methods.offline.hyperparameters import Learned, update_variances
from streamrir.methods.offline.path_rirs import SPAN_STEPS, PathRirs, unheard_fractions
from streamrir.methods.offline.segment import Gapped, Segment
from streamrir.methods.offline.specular import specular_part
from streamrir.methods.subband.filter_bank import PRECURSORS

ROUNDS = 4  # one more gains about 0.2 dB
DAMPING = 0.85  # of each change of μ after the first; under speech it overshoots
OVER_RELAXATION = 1.6  # of the variances' update, which would lag behind μ
LEAST_ALIASING = 3e-3  # of the early sound; the prior doubles the time, and below this gains about 1 dB
USED_FRACTION = 0.8  # of a band's samples; the rest is its edges


def aliased_fraction(bands: list[BandProcess], segment: Segment, learned: Learned) -> float:
    """The part of the early sound that the speed alone would leave unknown, with no noise and a white feed.

    A tap has two unknowns for each wavelength of the path. Each is found by k / (k + σ²), where σ² is the aliasing of
    all that is not found, and the samples are just enough for what is (Tse and Hanly 1999).
    """
    distance_m = np.ptp(learned.kernel.distances_at(segment.times_s))
    unknowns = 2 * distance_m / SOUND_SPEED_M_S * np.array([band.top_hz for band in bands])
    variances = np.array([band.variances * band.gain**2 for band in bands])
    aliasing = variances.sum(axis=1, keepdims=True) * np.r_[0, np.geomspace(1e-6, 1, 61)][:, None, None]
    lost = aliasing / (aliasing + variances + TINY)
    is_enough = unknowns * (1 - lost).sum(axis=2) <= USED_FRACTION * len(segment.times_s)
    is_enough[-1] = True
    is_early = np.arange(variances.shape[1]) % segment.count < PRECURSORS + SPAN_STEPS // 2
    early = variances * is_early
    return float(np.sum(early * lost[is_enough.argmax(axis=0), np.arange(len(bands))]) / (early.sum() + TINY))


def learn_reflections(
    bands: list[BandProcess], segment: Segment, learned: Learned, gapped: Gapped, repeats: bool
) -> Array:
    """Set the bands' prior means, and their variances to match, if the speed is what limits them.

    Returns the factor by which each band's posterior variance may then understate its error.
    """
    variance_factors = np.ones(len(bands))
    if not gapped.gaps or aliased_fraction(bands, segment, learned) < LEAST_ALIASING:
        return variance_factors
    along = PathRirs(bands, segment, learned, gapped)
    first = readings = along.read(with_sounds=True)
    means = np.zeros((len(gapped.mics[0]), bands[0].loudspeakers, *along.shape), np.float32)
    for done in range(1, ROUNDS + 1):
        specular = _specular_parts(along, means + along.unbiased_changes(readings))
        means += (1 if done == 1 else DAMPING) * (specular - means)
        along.set_prior_means(means)
        if done < ROUNDS:  # the last changes too little to be worth judging anew
            readings = along.read(with_sounds=done == ROUNDS - 1)
            energies, degrees_of_freedom = np.array([each[:2] for each in readings]).swapaxes(0, 1)
            update_variances(along.bands, energies, degrees_of_freedom, OVER_RELAXATION)
    # The aliases of a feed that repeats look like reflections, and fit the audio as well.
    unheard = np.ones(len(bands)) if repeats else unheard_fractions(first)
    for at, (band, fitted, weight) in enumerate(zip(bands, along.bands, along.weights(first, readings), strict=False)):
        assert fitted.prior_means is not None
        explained = 1 - (1 - weight) ** 2
        plain = band.variances
        band.prior_means = np.float32(weight) * fitted.prior_means
        band.variances = plain + explained * (fitted.variances - plain)
        band.noise += explained * (fitted.noise - band.noise)
        variance_factors[at] += unheard[at] * max(plain.sum() / (band.variances.sum() + TINY) - 1, 0)
    return variance_factors


def _specular_parts(along: PathRirs, rirs: Array) -> Array:
    each_channel = list(rirs.reshape(-1, *along.shape))
    found = on_both_cores(lambda each: specular_part(each, along.is_heard, along.samplerate), each_channel)
    return np.reshape(found, rirs.shape)
