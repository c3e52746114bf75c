"""The late reverberation, as a partitioned-block frequency-domain Kalman filter (Kuech, Mabande and Enzner 2014).

Its covariance is diagonal. For each partition p and frequency, with feed spectra X, weights W, their variances P, the
error E and its recent power R:

    S = Σₚ |X|² P + 2 R        ΔW = step · P X* E / S        P *= 1 − |X|² P / 2 S
    W = (1 − q / 2) (W + ΔW), delayed by the clocks' drift        P += q (the power expected of W − P)

The twos are there because only half of each overlap-save frame is observed. q grows with the square of the frequency,
as high frequencies change fastest, and its size is tuned by `score_ascent`.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.dsp.partitions import Partitions
from streamrir.dsp.responses import decay_envelope
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import delay_phasors
from streamrir.jit import also_compiled, compiled, correlate, dot, empty, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, Scalar, Vector
from streamrir.methods.score_ascent import ScoreAscent, ascend, standardised

COLD_FRACTION = 0.03  # of the RIR's energy, as the first partition's variance when nothing is known
SEED_FRACTION = 0.015  # of the early part's last taps, so that a tail can grow from nothing
LARGEST_FRACTION = 0.4  # of the RIR's energy; bounds the variance through a silence
NOISE_FORGETTING = 0.4  # a block; short, so that double talk slows the learning at once
POWER_RADIUS = 4  # bins on each side; evens out the notches, which move, when judging how loud the tail is
TUNING = ScoreAscent(initial=0.01, least=3e-5, most=0.3, step=0.1, forgetting=0.8)  # of q at 1 rad/sample
MOST_RENEWED = 0.35  # q at any frequency; more would fade the tail faster than it can be learned
LOWEST_FREQUENCY_SQUARED = 0.02  # (rad/sample)²; even the bass changes a little
STEP_SIZE = 2.2  # makes up for the half of each update that the partition's length cuts off
DRIFT_STEP = 0.3  # of each block's common delay correction, that goes into the drift
MAX_DRIFT = 1e-3  # clocks are at most a few hundred ppm apart


class _State(NamedTuple):
    """Microphones come first, then the partitions of one loudspeaker after another, then the bins."""

    weights: Complex[Matrices]  # W
    variances: Matrices  # P
    sensitivities: Complex[Matrices]  # ψ = ∂W/∂log q
    noises: Matrix  # R
    renewals: Double[Vector]  # q at 1 rad/sample
    drifts: Double[Vector]  # samples a block


class Tail:
    """Models at least `taps`. `predict` gives `outputs` samples, and `learn` uses the last `block`."""

    def __init__(self, channels: Channels, taps: int, block: int, outputs: int, samplerate: int) -> None:
        mics, loudspeakers = channels
        self._channels = channels
        self._block = block
        length = 2 * block - outputs
        self._partitions = Partitions(max(1, -(-taps // length)), length, outputs)
        self.taps, self.feed_span = self._partitions.taps, self._partitions.feed_span
        self._envelope = np.tile(decay_envelope(np.arange(0, self.taps, length) / samplerate), loudspeakers)
        shape = mics, len(self._envelope), block + 1
        self._spectra = np.zeros(shape[1:], np.complex64)  # X
        self._state = _State(
            weights=np.zeros(shape, np.complex64),
            variances=np.zeros(shape, np.float32),
            sensitivities=np.zeros(shape, np.complex64),
            noises=np.zeros((mics, block + 1), np.float32),
            renewals=np.full(mics, TUNING.initial),
            drifts=np.zeros(mics),
        )

    @property
    def rirs(self) -> Array:
        return irfft(self._state.weights)[..., : self._partitions.length].reshape(*self._channels, -1)

    def replace(self, rirs: Array) -> None:
        """Take these taps, and keep the variances."""
        self._state.weights[:] = self._partitions.of_responses(rirs)

    def move_toward(self, known: Array, weight: Array) -> None:
        """`weight` runs from 0 to 1 for each microphone. A known RIR that ends before the tail says nothing."""
        rirs = self.rirs
        rirs += weight * known.any(axis=2, keepdims=True) * (known - rirs)
        self.replace(rirs)

    def start_from(self, rirs: Array) -> None:
        """Take these taps as known."""
        self.replace(rirs)
        self._state.variances[:] = 0

    def restart(self, which: Array, rir_energies: Array) -> None:
        state = self._state
        state.weights[which] = state.drifts[which] = state.sensitivities[which] = state.variances[which] = 0
        state.renewals[which] = TUNING.initial
        self.add_variance(rir_energies * which)

    def add_variance(self, rir_energies: Array) -> None:
        """That of a tail which is not known at all."""
        first = COLD_FRACTION / self._channels.loudspeakers * rir_energies
        self._state.variances[:] += np.outer(first, self._envelope)[:, :, None]

    def turn_around(self) -> None:
        self._state.drifts[:] *= -1

    def predict(self, feed: Array) -> Array:
        """The tail's sound, (mics, outputs), from `feed_span` samples of each feed that end where the tail begins."""
        self._spectra = self._partitions.of_feed(feed)
        return self._partitions.sound(self._spectra, self._state.weights)

    def learn(self, errors: Array, early: Array, rir_energies: Array) -> None:
        """Take the (2, mics, block) errors before the `early` taps learned, for R, and after, for E."""
        padded = np.zeros((*errors.shape[:2], 2 * self._block), np.float32)
        length = self._partitions.length
        padded[:, :, -self._block :] = errors
        _learn(self._state, self._spectra, rfft(padded), early, rir_energies, self._envelope, length)
        responses = irfft(self._state.weights)  # the gradient constraint
        responses[..., length:] = 0
        self._state.weights[:] = rfft(responses)


@subroutine
def _power(value: Complex[Scalar]) -> float:
    return value.real * value.real + value.imag * value.imag


@subroutine(allocates=True)
def _innovation_precisions(
    spectra: Complex[Matrix], variances: Matrix, noise: Vector, errors: Complex[Vector]
) -> Array:
    """1 / S, with R first moved toward the power of the errors."""
    explained = zeros(len(noise), np.float32)
    precisions = empty(len(noise), np.float64)
    for part in range(len(spectra)):
        for at in range(len(noise)):
            explained[at] += _power(spectra[part, at]) * variances[part, at]
    for at in range(len(noise)):
        noise[at] += (1 - NOISE_FORGETTING) * (_power(errors[at]) - noise[at])
        precisions[at] = 1 / (explained[at] + 2 * noise[at] + TINY)
    return precisions


@subroutine(allocates=True)
def _standard_score(
    spectra: Complex[Matrix], sensitivities: Complex[Matrix], precisions: Double[Vector], errors: Complex[Vector]
) -> float:
    """Of (Σₚ X ψ)* E / S, over the bins."""
    effects = zeros(len(errors), np.complex64)
    total = 0.0
    squares = 0.0
    for part in range(len(spectra)):
        for at in range(len(errors)):
            effects[at] += spectra[part, at] * sensitivities[part, at]
    for at in range(len(errors)):
        score = (effects[at].conjugate() * (precisions[at] * errors[at])).real
        total = total + score
        squares = squares + score**2
    return standardised(total, squares)


@subroutine(allocates=True)
def _measurement_update(
    spectra: Complex[Matrix], variances: Matrix, precisions: Double[Vector], errors: Complex[Vector]
) -> Array:
    """Returns ΔW = step · P X* E / S, and sets P *= 1 − |X|² P / 2 S."""
    changes, steps = empty(spectra.shape, np.complex64), empty(len(errors), np.complex64)
    halves = empty(len(errors), np.float32)
    for at in range(len(errors)):
        halves[at] = precisions[at] / 2
        steps[at] = STEP_SIZE * precisions[at] * errors[at]
    for part in range(len(spectra)):
        for at in range(len(errors)):
            gradient = spectra[part, at].conjugate() * steps[at]
            changes[part, at] = complex(variances[part, at] * gradient.real, variances[part, at] * gradient.imag)
            variances[part, at] *= np.float32(1) - _power(spectra[part, at]) * variances[part, at] * halves[at]
    return changes


@subroutine(allocates=True)
def _delay_of(changes: Complex[Matrix], weights: Complex[Matrix], variances: Matrix) -> float:
    """The delay of W, in samples, that is nearest to ΔW."""
    bins = weights.shape[1]
    phases, powers = zeros(bins, np.float32), zeros(bins, np.float32)
    for part in range(len(weights)):
        for at in range(bins):
            phases[at] += (changes[part, at].conjugate() * weights[part, at]).imag
            powers[at] += _power(weights[part, at]) + variances[part, at]
    slope = curvature = 0.0
    for at in range(bins):
        radians = np.pi * at / (bins - 1)
        slope = slope + radians * phases[at]
        curvature = curvature + radians**2 * powers[at]
    return slope / (curvature + TINY)


@subroutine(allocates=True)
def _time_update(
    state: _State, mic: int, changes: Complex[Matrix], seeds: Double[Vector], largest: Double[Vector]
) -> None:
    """Add ΔW, follow the drift, and renew the fraction q. A partition's expected power includes its seed."""
    weights = state.weights[mic]
    variances = state.variances[mic]
    sensitivities = state.sensitivities[mic]
    partitions, bins = weights.shape
    radius = POWER_RADIUS
    renewed, powers = zeros(bins, np.float32), zeros(bins + 2 * radius, np.float32)
    expected, averaging = empty(bins, np.float32), empty((1, 2 * radius + 1), np.float32)
    for near in range(2 * radius + 1):
        averaging[0, near] = 1 / (2 * radius + 1)
    transitions = delay_phasors(bins, state.drifts[mic])
    for at in range(bins):
        wanted = state.renewals[mic] * ((np.pi * at / (bins - 1)) ** 2 + LOWEST_FREQUENCY_SQUARED)
        renewed[at] = min(wanted, MOST_RENEWED)
        transitions[at] *= 1 - renewed[at] / 2
    for part in range(partitions):
        for at in range(bins):
            powers[radius + at] = _power(weights[part, at]) + variances[part, at]
            # What a larger q would have done: corrected more, by its square root, and faded more.
            faded = renewed[at] * weights[part, at]
            remembered = np.float32(TUNING.forgetting) * sensitivities[part, at]
            sensitivities[part, at] = remembered + changes[part, at] - faded
            weights[part, at] = (weights[part, at] + changes[part, at]) * transitions[at]
        for at in range(radius):
            powers[radius - 1 - at] = powers[radius + at]
            powers[radius + bins + at] = powers[radius + bins - 1 - at]
        for at in range(bins):
            expected[at] = seeds[part]
        correlate(powers, 1, averaging, 1, expected.reshape(1, -1))
        most = np.float32(largest[part])
        for at in range(bins):
            variances[part, at] = min(variances[part, at] + renewed[at] * (expected[at] - variances[part, at]), most)


@compiled(allocates=True)
def _learn(
    state: _State,
    spectra: Complex[Matrix],
    errors: Complex[Matrices],
    early: Matrices,
    rir_energies: Double[Vector],
    envelope: Double[Vector],
    length: int,
) -> None:
    mics, loudspeakers, taps = early.shape
    seeds = empty(len(envelope), np.float64)
    block = spectra.shape[1] - 1
    largest = empty(len(envelope), np.float64)
    for mic in range(mics):
        precisions = _innovation_precisions(spectra, state.variances[mic], state.noises[mic], errors[0, mic])
        score = _standard_score(spectra, state.sensitivities[mic], precisions, errors[1, mic])
        state.renewals[mic] = ascend(TUNING, state.renewals[mic], score)
        changes = _measurement_update(spectra, state.variances[mic], precisions, errors[1, mic])
        delay = _delay_of(changes, state.weights[mic], state.variances[mic])
        state.drifts[mic] = corrected_drift(state.drifts[mic], DRIFT_STEP * delay, block)
        for part in range(len(envelope)):
            last_taps = early[mic, part * loudspeakers // len(envelope), -taps // 8 :]
            seeds[part] = SEED_FRACTION * length / len(last_taps) * dot(last_taps, last_taps) * envelope[part]
            largest[part] = LARGEST_FRACTION * rir_energies[mic] * envelope[part]
        _time_update(state, mic, changes, seeds, largest)


@also_compiled
def corrected_drift(drift: float, correction: float, block: int) -> float:
    """A first-order loop on the clocks' drift, which shows as a phase slope in a response's corrections.

    Both are in samples a block.
    """
    return min(max(drift + correction, -MAX_DRIFT * block), MAX_DRIFT * block)
