"""The kernel, the taps' variances k and the noise R that maximise a segment's marginal likelihood.

This is type-II maximum likelihood (Rasmussen and Williams 2006). `speed` finds the kernel, and the `evidence` update k
and R. All are first chosen on a few strong bands, the test bands, and then refined in every band.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import moving_average
from streamrir.machine import on_both_cores
from streamrir.methods.evidence import variance_factors
from streamrir.methods.kalman import KNOWN_ERROR
from streamrir.methods.offline.gaussian_process import NOISE_RANGE, UNUSED, BandProcess
from streamrir.methods.offline.kernel import DiffuseKernel
from streamrir.methods.offline.outliers import disturbed_samples, update_extra_noise
from streamrir.methods.offline.segment import Segment
from streamrir.methods.offline.speed import PACE_EVIDENCE, KnownMotion, SpeedSearch, log_likelihood
from streamrir.methods.subband import prior
from streamrir.methods.subband.filter_bank import PRECURSORS

TEST_BANDS = 5
TEST_BAND_FRACTION = 0.6  # test bands come from the lower bands, where every feed and loudspeaker has sound
FIRST_NOISE = 0.05  # of a band's power
# Relative errors that a route's RIRs are tried with: well measured, roughly right, or of no use.
KNOWN_ERRORS = (KNOWN_ERROR, 0.1, UNUSED)
SLOWER = 0.7  # of the speed, at which a microphone is fitted apart
UNLIKE_RATIO = 1.4  # likewise of the innovations' energy
ENVELOPE_RADIUS = 6  # band samples; enough for the power of noise that is narrower than a band
SETTLING_PASSES = 2  # more, where the noise is not like the test bands'
MOST_PASSES = 5  # over all bands; a clean segment takes one
MISLEADING_FRACTION = 0.03  # of the echo's power; a sudden start of motion leaves less unexplained
LEVEL_FLOOR = 0.1  # of a band's power; the echo is first taken to have so much, however loud the noise
# Where the feed is too weak to tell, a band's RIR is not thought louder than this times the typical one.
LOUDEST_BAND = 10.0
TRIED_GAINS = (0.1, 1, LOUDEST_BAND)  # likewise, for a band in which noise hides the RIR


class Given(NamedTuple):
    """What is known before the audio is seen."""

    decay_s: float
    motion: KnownMotion
    repeats: bool  # the feed does


class Learned(NamedTuple):
    kernel: DiffuseKernel
    known_error: float
    decay: Array  # the fraction of a band's power in each tap
    noise_power: float
    rest_ratio: float  # of the noise at rest to that
    typical_gain: float  # of power
    is_unlike: Array  # the microphones, if any, that the others' speed or noise does not suit


def learn(bands: list[BandProcess], segment: Segment, given: Given, has_known: bool) -> Learned:
    """Set every band's variances and noise, unless the microphones turn out to be unlike."""
    is_misled = True
    for done in range(1, MOST_PASSES + 1):
        if is_misled:
            learned = _learn_on_test_bands(bands, segment, given, has_known)
            if learned.is_unlike.any():
                break
            _start_everywhere(bands, learned, segment.is_suspect)
        _refine(bands, learned.kernel, learned.known_error)
        is_steady = update_extra_noise(bands, segment.is_suspect, are_all=True)
        # A talker whom the weights have missed was taken for late reverberation, which only a new start undoes.
        is_misled = done == 1 and bool(np.any(disturbed_samples(bands, MISLEADING_FRACTION) & ~segment.is_suspect))
        if is_steady and not is_misled and done > SETTLING_PASSES * segment.is_suspect.any():
            break
    return learned


def _learn_on_test_bands(bands: list[BandProcess], segment: Segment, given: Given, has_known: bool) -> Learned:
    test_bands = strongest(bands[2 : int(TEST_BAND_FRACTION * len(bands))], TEST_BANDS)
    loudspeakers = bands[0].loudspeakers
    times_s = segment.times_s
    count = len(bands[0].variances) // loudspeakers
    decay = np.tile(prior.decay(count, times_s[1] - times_s[0], given.decay_s), loudspeakers)
    typical_gain = sum(band.mic_power for band in test_bands) / sum(band.feed_power for band in test_bands)
    for band in test_bands:
        _start(band, decay, FIRST_NOISE, typical_gain)

    def refine(kernel: DiffuseKernel) -> None:
        _refine(test_bands, kernel)
        if segment.is_suspect.any():
            update_extra_noise(test_bands, segment.is_suspect, are_all=False)

    kernel = SpeedSearch(test_bands, times_s, given.motion, refine).best_kernel()
    is_unlike = _unlike(test_bands, kernel) if len(test_bands[0].innovation_energies) > 1 else np.zeros(1, bool)
    known_error = max(KNOWN_ERRORS, key=partial(log_likelihood, test_bands, kernel)) if has_known else UNUSED
    decay = np.mean([band.variances / band.variances.sum() for band in test_bands], axis=0)
    noise_power = float(np.median([band.noise * band.mic_power for band in test_bands]))
    rest_ratio = float(np.median([band.rest_ratio for band in test_bands]))
    return Learned(kernel, known_error, decay, noise_power, rest_ratio, typical_gain, is_unlike)


def _start_everywhere(bands: list[BandProcess], learned: Learned, is_suspect: Array) -> None:
    for band in bands:
        _start(band, learned.decay, learned.noise_power / band.mic_power, learned.typical_gain)
        band.rest_ratio = learned.rest_ratio
    if noisy := _start_noisy_bands(bands, learned, is_suspect):
        for _ in range(SETTLING_PASSES):
            _refine(noisy, learned.kernel, learned.known_error)


def _start_noisy_bands(bands: list[BandProcess], learned: Learned, is_suspect: Array) -> list[BandProcess]:
    """A band that is far louder than expected holds a resonance, or noise of its own, which also leaks into the next.

    Where noise is the likelier, as with rumble, it becomes the extra noise, since it may well come and go. Moments
    that are suspect count as noise either way.
    """

    def start(band: BandProcess, level: float, extra_noise: Array) -> float:
        band.variances = band.variances * (level / band.variances.sum())
        band.extra_noise = extra_noise
        return band.fit(learned.kernel)

    noisy: list[BandProcess] = []
    for below, band in zip([None, *bands], bands, strict=False):
        level = band.variances.sum()
        extra_noise = band.extra_noise
        if 1 - level - band.noise < max(band.noise, LEVEL_FLOOR) and below not in noisy[-1:]:
            continue
        envelope = np.maximum(extra_noise, moving_average(band.sample_powers, ENVELOPE_RADIUS))
        as_resonance = start(band, max(1 - band.noise, level), np.where(is_suspect, envelope, extra_noise))
        levels = np.minimum(np.array(TRIED_GAINS) * learned.typical_gain / band.gain**2, level)
        as_noise, best_level = max((start(band, each, envelope), each) for each in levels)
        if as_noise > as_resonance:
            noisy.append(band)
        start(band, *((best_level, envelope) if as_noise > as_resonance else (level, extra_noise)))
        band.release()
    return noisy


def _unlike(test_bands: list[BandProcess], kernel: DiffuseKernel) -> Array:
    """The fastest microphone sets the speed and the noisiest the noise, so look for slower ones, then quieter ones."""
    log_likelihoods = []
    for each in (kernel.scaled(SLOWER), kernel):
        shared = log_likelihood(test_bands, each)
        innovation_energies = np.sum([band.innovation_energies for band in test_bands], axis=0)
        log_likelihoods.append(shared + innovation_energies.mean() - innovation_energies)
    if 0 < (is_slower := log_likelihoods[0] > log_likelihoods[1] + PACE_EVIDENCE).mean() < 1:
        return is_slower
    return UNLIKE_RATIO * innovation_energies < innovation_energies.max()


def _start(band: BandProcess, decay: Array, noise: float, typical_gain: float) -> None:
    band.noise = float(np.clip(noise, *NOISE_RANGE))
    level = min(max(1 - band.noise, LEVEL_FLOOR), LOUDEST_BAND * typical_gain / band.gain**2)
    band.variances = level * decay / decay.sum()


def strongest(bands: list[BandProcess], count: int) -> list[BandProcess]:
    """One from each of `count` groups of neighbours."""
    groups = np.array_split(np.arange(len(bands)), count)
    return [max((bands[at] for at in group), key=lambda band: band.mic_power * band.feed_power) for group in groups]


def _refine(bands: list[BandProcess], kernel: DiffuseKernel, known_error: float = UNUSED) -> None:
    def evidence_of(band: BandProcess) -> tuple[Array, Array]:
        band.fit(kernel, known_error)
        found = band.evidence()
        band.release()
        return found

    update_variances(bands, *np.array(on_both_cores(evidence_of, bands)).transpose(1, 0, 2))


def update_variances(
    bands: list[BandProcess], energies: Array, degrees_of_freedom: Array, relaxation: float = 1
) -> None:
    """From each band's `evidence`."""
    shape = len(bands), bands[0].loudspeakers, -1
    factors = variance_factors(energies.reshape(shape), degrees_of_freedom.reshape(shape), PRECURSORS)
    for band, own in zip(bands, factors, strict=True):
        band.variances = band.variances * own.ravel() ** relaxation
