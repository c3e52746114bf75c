"""The log-likelihood of the coming `stage` at each of several speeds, from the innovations of `forward`. Compiled.

    log p(y) = −log det S − |L⁻¹ e|² + a constant

The speed enters only through a and W, which mix a tap's states. So the sums over the taps are taken once, X zᵢ for each
state and X Pᵢⱼ Xᴴ for each pair, and each speed costs only a few small matrices.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, empty, multiply, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Integer, Matrices, Matrix, MatrixGrid, Vector
from streamrir.methods.fixed_lag.covariance import change_prior
from streamrir.methods.fixed_lag.forward import ROUNDING_FRACTION, prior_sound
from streamrir.methods.fixed_lag.matrices import energy, find_whitener, inner, whiten
from streamrir.methods.fixed_lag.stage import Observations, State, TapPrior
from streamrir.methods.subband.prior import ORDER


class Candidates(NamedTuple):
    """The speeds to try, in a few bands."""

    bands: Integer[Vector]
    on_start: Double[MatrixGrid]  # a, (speeds, bands, samples, ORDER)
    among: Double[MatrixGrid]  # W, (speeds, bands, samples, samples)


class _Sums(NamedTuple):
    """Over one band's taps."""

    sounds: Double[Complex[Matrices]]  # X zᵢ, (ORDER, samples, mics)
    of_state: Double[Complex[Matrices]]  # X Pᵢⱼ Xᴴ, (samples, samples, ORDER²)
    of_prior: Double[Complex[Matrix]]  # X K Xᴴ


@subroutine(allocates=True)
def _sum_over_taps(
    means: Complex[Matrix],
    covariance: Matrices,
    variances: Double[Vector],
    feed: Complex[Matrix],
    scratch: Matrix,
    sums: _Sums,
) -> None:
    taps, samples = feed.shape
    halves = empty((ORDER**2 * taps, samples), np.complex64)
    plain = empty((ORDER**2, samples, samples), np.complex128)
    multiply(1, covariance.reshape(-1, taps), feed.view(np.float32), 0, halves.view(np.float32))
    for pair in range(ORDER**2):  # X M Xᴴ, for the real M of `covariance`
        inner(feed, halves[pair * taps : (pair + 1) * taps], scratch, plain[pair])
    for one in range(ORDER):
        inner(feed, means[one * taps : (one + 1) * taps], scratch, sums.sounds[one])
        for other in range(ORDER):
            for row in range(samples):
                for column in range(row, samples):
                    both = plain[other * ORDER + one, row, column], plain[one * ORDER + other, column, row]
                    unmixed = (0.5 + 0.5j) * (both[0] - 1j * both[1].conjugate())
                    sums.of_state[row, column, one * ORDER + other] = unmixed
    prior_sound(feed, variances, halves[:taps], scratch, sums.of_prior)


@subroutine
def _innovations_at(
    on_start: Double[Matrix],
    among: Double[Matrix],
    sums: _Sums,
    mic: Complex[Matrix],
    predicted: Double[Complex[Matrix]],
    errors: Double[Complex[Matrix]],
) -> None:
    """S − R and e, at one speed."""
    sounds, of_state, of_prior = sums
    samples, mics = errors.shape
    for row in range(samples):
        for column in range(row, samples):
            real = among[row, column] * of_prior[row, column].real
            imaginary = among[row, column] * of_prior[row, column].imag
            for one in range(ORDER):
                for other in range(ORDER):
                    weight = on_start[row, one] * on_start[column, other]
                    term = of_state[row, column, one * ORDER + other]
                    real, imaginary = real + weight * term.real, imaginary + weight * term.imag
            predicted[row, column] = complex(real, imaginary)
        for each in range(mics):
            errors[row, each] = mic[each, row]
        for one in range(ORDER):
            for each in range(mics):
                errors[row, each] -= on_start[row, one] * sounds[one, row, each]


@compiled(allocates=True)
def log_likelihoods(
    mic_weights: Double[Vector], state: State, prior: TapPrior, observations: Observations, candidates: Candidates
) -> Array:
    """(speeds + 1, bands). The last row is for white noise of whatever power fits the first speed's errors.

    The prior's change is made to those bands of the state, and used up.
    """
    _, taps, samples = observations.feed.shape
    mics = len(mic_weights)
    speeds = len(candidates.on_start)
    square = (samples, samples)
    side = 2 * max(samples, mics)
    double = np.complex128
    sums = _Sums(zeros((ORDER, samples, mics), double), zeros((*square, ORDER**2), double), zeros(square, double))
    predicted, whitener = zeros(square, double), zeros(square, double)
    errors, whitened = zeros((samples, mics), double), zeros((samples, mics), double)
    scratch, scales = zeros((side, side), np.float32), zeros((taps + 1, taps), np.float32)
    result = zeros((speeds + 1, len(candidates.bands)), np.float64)
    noise = np.ones(samples)
    for index, band in enumerate(candidates.bands):
        means = state.means[band]
        covariance = state.covariances[band]
        mic = observations.mic[band]
        change_prior(covariance, means, prior.factors[band], prior.added[band], scales)
        _sum_over_taps(means, covariance, prior.variances[band], observations.feed[band], scratch, sums)
        for sample in range(samples):
            noise[sample] = observations.noise[band, sample] + ROUNDING_FRACTION * sums.of_prior[sample, sample].real
        for speed in range(speeds):
            among = candidates.among[speed, index]
            _innovations_at(candidates.on_start[speed, index], among, sums, mic, predicted, errors)
            determinant = find_whitener(predicted, noise, whitener)
            whiten(whitener, errors, whitened)
            result[speed, index] = 2 * np.log(determinant) - energy(whitened, mic_weights)
            if speed == 0:
                power = energy(errors, mic_weights) / samples
                for sample in range(samples):
                    result[speeds, index] -= np.log(power + noise[sample]) + power / (power + noise[sample])
    return result
