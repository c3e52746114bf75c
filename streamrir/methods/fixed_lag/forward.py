"""The Kalman filter of every band, a `stage` at a time. Compiled.

    innovations   e = y − H z        S = H P Hᴴ + W ∘ (X K Xᴴ) + R = L Lᴴ        w = L⁻¹ e
    gain          G = (F P Hᴴ + V ⊗ K Xᴴ) L⁻ᴴ
    mean          z′ = F z + G w
    covariance    P′ = F P Fᵀ + (I − F Fᵀ) ⊗ K − G Gᴴ

This is the one-step predictor for correlated process and measurement noise (Kailath, Sayed and Hassibi 2000).

The smoothed P would cost too much, so only the variance of one weighted sum of the taps, the probe, is followed. A
column of z starts as P times the probe and observes zeros; each later stage then takes its |w|² off that variance. This
is fixed-point smoothing (Anderson and Moore 1979).
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import called_from_python, compiled, empty, multiply, padded_zeros, prefetch, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, Scalar, Strided, Vector
from streamrir.methods.fixed_lag.covariance import (
    Runs,
    advance_covariance,
    change_prior,
    covariance_scratch,
    tap_variances,
    times,
)
from streamrir.methods.fixed_lag.matrices import adjoint, energy, find_whitener, inner, product, solve, whiten
from streamrir.methods.fixed_lag.stage import Dynamics, Innovations, Observations, State, TapPrior
from streamrir.methods.subband.prior import ORDER

ROUNDING_FRACTION = 1e-6  # of a sample's variance with nothing known, added to R so that float32 keeps S positive
OUTLIER_RATIO = 6.0  # innovations this many times their variance come from a talker or a door

called_from_python(padded_zeros)


class Layout(NamedTuple):
    """What all bands have in common."""

    output: Double[Vector]  # c, which reads a tap from its states
    mic_weights: Double[Vector]  # bring the microphones' powers to P's scale, and average them
    probe_column: int  # of z, for this stage's probe
    probed: Runs  # the taps that it weighs


class Statistics(NamedTuple):
    """What the hyperparameters are learned from."""

    taps: Complex[Matrices]  # cᵀ z′, (bands, taps, mics)
    tap_variances: Double[Matrix]
    gradients: Complex[Matrices]  # Xᴴ S⁻¹ e, shaped like the taps
    noise_evidence: Double[Matrix]  # |S⁻¹ e|² and tr S⁻¹, without the band's edges, which hold no noise to judge by


class Results(NamedTuple):
    state: State  # z′ and P′
    innovations: Innovations
    statistics: Statistics
    probe_variances: Double[Vector]  # at the stage's start


class _Workspace(NamedTuple):
    """For one band."""

    rows: Complex[Matrix]  # Hᴴ
    cross: Complex[Matrix]  # P Hᴴ
    tall: Complex[Matrix]  # shaped like those
    weighted: Complex[Matrix]  # K Xᴴ
    square: Double[Complex[Matrix]]  # X K Xᴴ, and later L⁻ᴴ
    predicted: Double[Complex[Matrix]]  # S − R
    errors: Double[Complex[Matrix]]  # e
    solved: Double[Complex[Matrix]]  # S⁻¹ e, of the microphones
    ones: Double[Vector]
    scratch: Matrix  # for `matrices`


def advance(
    layout: Layout,
    state: State,
    prior: TapPrior,
    dynamics: Dynamics,
    observations: Observations,
    probes: Array,
    results: Results,
) -> None:
    """One stage. The prior's change is made to `state` and used up, and R is raised under outliers, all in place."""
    _, taps, samples = observations.feed.shape
    columns = state.means.shape[2]
    side = 2 * max(samples, columns)
    workspace = _Workspace(
        rows=_tall(taps, samples),
        cross=_tall(taps, samples),
        tall=_tall(taps, samples),
        weighted=np.zeros((taps, samples), np.complex64),
        square=np.zeros((samples, samples), complex),
        predicted=np.zeros((samples, samples), complex),
        errors=np.zeros((samples, columns), complex),
        solved=np.zeros((samples, len(layout.mic_weights)), complex),
        ones=np.ones(samples),
        scratch=padded_zeros(side, side),
    )
    _advance(layout, state, prior, dynamics, observations, probes, results, workspace)


@compiled(allocates=True)
def _tall(taps: int, samples: int) -> Array:
    return zeros((ORDER * taps, samples), np.complex64)


@subroutine
def move(transition: Strided[Matrix], columns: Complex[Matrix], moved: Complex[Matrix]) -> None:
    """F applied to each column."""
    multiply(1, transition, columns.view(np.float32).reshape(ORDER, -1), 0, moved.view(np.float32).reshape(ORDER, -1))


@subroutine
def _add_kronecker(
    weights: Double[Matrix], feed: Complex[Matrix], keep: Scalar, scratch: Matrix, columns: Complex[Matrix]
) -> None:
    """columns = keep · columns + weights ⊗ feed, sample by sample."""
    taps, samples = feed.shape
    diagonal = scratch[: 2 * len(weights), : 2 * len(weights)]
    for at in range(2 * samples):
        scratch[at] = 0
    for state in range(ORDER):
        for at in range(2 * samples):
            diagonal[at, at] = weights[at // 2, state]
        multiply(1, feed.view(np.float32), diagonal, keep, columns.view(np.float32)[state * taps : (state + 1) * taps])


@subroutine
def prior_sound(
    feed: Complex[Matrix],
    variances: Double[Vector],
    weighted: Complex[Matrix],
    scratch: Matrix,
    covariance: Double[Complex[Matrix]],
) -> None:
    """K Xᴴ, and X K Xᴴ."""
    for tap in range(len(feed)):
        variance = np.float32(variances[tap])
        for sample in range(feed.shape[1]):
            weighted[tap, sample] = complex(variance * feed[tap, sample].real, variance * feed[tap, sample].imag)
    inner(feed, weighted, scratch, covariance)


@compiled(allocates=True)
def predict(
    means: Complex[Matrices], feed: Complex[Matrices], on_start: Double[Matrices], sounds: Complex[Matrices]
) -> None:
    """H z, as (bands, mics, samples)."""
    bands, taps, samples = feed.shape
    mics = sounds.shape[1]
    rows = _tall(taps, samples)
    found = empty((samples, mics), np.complex128)
    scratch = padded_zeros(2 * max(samples, mics), 2 * samples)
    for band in range(bands):
        _add_kronecker(on_start[band], feed[band], 0, scratch, rows)
        inner(rows, means[band], scratch, found)
        for mic in range(mics):
            for sample in range(samples):
                sounds[band, mic, sample] = found[sample, mic]


@subroutine
def _start_probe(
    covariance: Matrices,
    probe: Complex[Matrix],
    probed: Runs,
    scratch: Complex[Matrices],
    column: Strided[Complex[Vector]],
) -> float:
    """column = P · probe. Returns the probe's variance."""
    taps = covariance.shape[2]
    variance = 0.0
    times(covariance, Runs(taps, taps), probed, probe, scratch[1], scratch[0])
    for at in range(len(column)):
        column[at] = scratch[0, at, 0]
        variance += (probe[at, 0].conjugate() * scratch[0, at, 0]).real
    return variance


@subroutine
def _predict_covariance(
    covariance: Matrices,
    variances: Double[Vector],
    feed: Complex[Matrix],
    on_start: Double[Matrix],
    among: Double[Matrix],
    noise: Double[Vector],
    work: _Workspace,
) -> None:
    """H, P Hᴴ, and S − R = H P Hᴴ + W ∘ (X K Xᴴ)."""
    every_tap = Runs(len(feed), len(feed))
    _add_kronecker(on_start, feed, 0, work.scratch, work.rows)
    times(covariance, every_tap, every_tap, work.rows, work.tall, work.cross)
    inner(work.rows, work.cross, work.scratch, work.predicted)
    prior_sound(feed, variances, work.weighted, work.scratch, work.square)
    for sample in range(len(noise)):
        noise[sample] += ROUNDING_FRACTION * work.square[sample, sample].real
        for other in range(sample, len(noise)):
            work.predicted[sample, other] += among[sample, other] * work.square[sample, other]


@subroutine
def _find_errors(
    rows: Complex[Matrix],
    means: Complex[Matrix],
    mic: Complex[Matrix],
    scratch: Matrix,
    errors: Double[Complex[Matrix]],
) -> None:
    """e = y − H z. Columns beyond the microphones' observe zeros."""
    inner(rows, means, scratch, errors)
    for sample in range(len(errors)):
        for column in range(errors.shape[1]):
            errors[sample, column] = (mic[column, sample] if column < len(mic) else 0j) - errors[sample, column]


@subroutine
def _whiten_errors(
    mic_weights: Double[Vector],
    noise: Double[Vector],
    work: _Workspace,
    whitener: Double[Complex[Matrix]],
    whitened: Double[Complex[Matrix]],
) -> None:
    """L⁻¹, w and S⁻¹ e. Under outliers, Newton's method raises R until their ratio is half of the limit."""
    for attempt in range(4):
        find_whitener(work.predicted, noise, whitener)
        whiten(whitener, work.errors, whitened)
        solve(whitener, whitened, work.solved)
        ratio = energy(whitened, mic_weights) / len(noise)
        if attempt == 3 or not ratio > OUTLIER_RATIO * (1 if attempt == 0 else 0.6):
            return
        step = (ratio / (OUTLIER_RATIO / 2) - 1) * ratio * len(noise) / energy(work.solved, mic_weights)
        for sample in range(len(noise)):
            noise[sample] += step


@subroutine
def _find_gain(
    transition: Matrix,
    on_end: Double[Matrix],
    whitener: Double[Complex[Matrix]],
    work: _Workspace,
    gain: Complex[Matrix],
) -> None:
    """G = (F P Hᴴ + V ⊗ K Xᴴ) L⁻ᴴ"""
    move(transition, work.cross, work.tall)
    _add_kronecker(on_end, work.weighted, 1, work.scratch, work.tall)
    adjoint(whitener, work.square)
    product(work.tall, work.square, 0, work.scratch, gain)


@subroutine
def _advance_mean(
    means: Complex[Matrix],
    transition: Matrix,
    gain: Complex[Matrix],
    whitened: Double[Complex[Matrix]],
    scratch: Matrix,
    out: Complex[Matrix],
) -> None:
    """z′ = F z + G w"""
    move(transition, means, out)
    product(gain, whitened, 1, scratch, out)


@subroutine
def _read_taps(means: Complex[Matrix], output: Double[Vector], taps: Complex[Matrix]) -> None:
    """cᵀ z of the first columns."""
    source, target = means.view(np.float32), taps.view(np.float32)
    for tap in range(len(target)):
        for column in range(target.shape[1]):
            total = np.float32(0)
            for state in range(ORDER):
                total += np.float32(output[state]) * source[state * len(target) + tap, column]
            target[tap, column] = total


@subroutine
def _core_energy(values: Double[Complex[Matrix]], weights: Double[Vector], band: int) -> float:
    """The weighted energy of the first columns, after a filter of three taps that stops the band's edges."""
    total = 0.0
    side = -0.5 if band % 2 else 0.5  # an odd band's carrier alternates
    for column in range(len(weights)):
        for row in range(1, len(values) - 1):
            passed = values[row, column] + side * (values[row - 1, column] + values[row + 1, column])
            total += weights[column] * (passed.real**2 + passed.imag**2)
    return total


@compiled(allocates=True)
def _advance(
    layout: Layout,
    state: State,
    prior: TapPrior,
    dynamics: Dynamics,
    observations: Observations,
    probes: Complex[Matrices],
    results: Results,
    work: _Workspace,
) -> None:
    bands, taps, samples = observations.feed.shape
    after, innovations, statistics, probe_variances = results
    probe_scratch = zeros((2, ORDER * taps, 1), np.complex64)
    scratch = covariance_scratch(taps, samples)
    for band in range(bands):
        means = state.means[band]
        covariance = state.covariances[band]
        variances = prior.variances[band]
        feed = observations.feed[band]
        noise = observations.noise[band]
        transition = dynamics.transitions[band]
        gain = innovations.gains[band]
        whitener = innovations.whiteners[band]
        whitened = innovations.whitened[band]

        change_prior(covariance, means, prior.factors[band], prior.added[band], scratch.scales)
        probe_means = means[:, layout.probe_column]
        probe_variances[band] = _start_probe(covariance, probes[band], layout.probed, probe_scratch, probe_means)
        prefetch(after.covariances[band])
        _predict_covariance(covariance, variances, feed, dynamics.on_start[band], dynamics.among[band], noise, work)
        _find_errors(work.rows, means, observations.mic[band], work.scratch, work.errors)
        prefetch(state.covariances[min(band + 1, bands - 1)])
        _whiten_errors(layout.mic_weights, noise, work, whitener, whitened)
        _find_gain(transition, dynamics.on_end[band], whitener, work, gain)
        _advance_mean(means, transition, gain, whitened, work.scratch, after.means[band])
        advance_covariance(covariance, transition, variances, gain, scratch, after.covariances[band])

        _read_taps(after.means[band], layout.output, statistics.taps[band])
        tap_variances(after.covariances[band], layout.output, statistics.tap_variances[band])
        product(feed, work.solved, 0, work.scratch, statistics.gradients[band])
        statistics.noise_evidence[band, 0] = _core_energy(work.solved, layout.mic_weights, band)
        statistics.noise_evidence[band, 1] = _core_energy(work.square, work.ones, band)
