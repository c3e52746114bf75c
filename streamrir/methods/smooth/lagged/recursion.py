"""The Kalman filter and smoother of every band, a stage of a few band samples at a time. Compiled.

A band's state z holds `ORDER` numbers for each tap, the taps running fastest. The taps have variances K = diag(k).
With the feed's rows X, and a, V, W and F from `prior`:

    H = a ⊗ X                                    S = H P Hᴴ + W ∘ (X K Xᴴ) + R = L Lᴴ
    G = (F P Hᴴ + V ⊗ K Xᴴ) L⁻ᴴ                  w = L⁻¹ (y − H z)
    z′ = F z + G w                               P′ = F P Fᵀ + (I − F Fᵀ) ⊗ K − G Gᴴ

Going back needs no matrix products (Bryson and Frazier). With λ′ = 0 at the newest stage:

    u = L⁻ᴴ (w − Gᴴ λ′)        λ = Fᵀ λ′ + Hᴴ u        smoothed z = z + P λ        smoothed noise = R u

P does not depend on y, so each microphone is only one more column of z. Every array has the bands first, and the
feed comes as Xᴴ.
"""

import numpy as np

from streamrir.basics.machine.products import multiply
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array
from streamrir.methods.smooth.lagged.covariance import renew, tap_variances, times
from streamrir.methods.smooth.lagged.matrices import energy, factor, inner, invert_adjoint, product, whiten
from streamrir.methods.smooth.prior import ORDER

ROUNDING_SHARE = 1e-6  # of a sample's variance with nothing known, added to R so that float32 keeps S positive

_C2, _C3, _Z2, _Z3 = "c8[:, ::1]", "c8[:, :, ::1]", "c16[:, ::1]", "c16[:, :, ::1]"
_F1, _F2, _F3, _F4 = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]", "f8[:, :, :, ::1]"
_SPARE, _MOVES, _P = "f4[:, ::1]", "f4[:, :, ::1]", "f4[:, :, :, ::1]"
_RESULTS = f"{_P}, {_C3}, {_C3}, {_Z3}, {_Z3}, {_F2}, {_F1}, {_F2}"
_FILTER = f"{_F1}, {_P}, {_C3}, {_C3}, {_C3}, {_F2}, {_F2}"  # the weights, P, z, Xᴴ, y, k and R


@compiled(f"void(f4[:, :], {_C2}, {_C2})")
def _move(transition: Array, columns: Array, moved: Array) -> None:
    """F applied to each column."""
    multiply(1, transition, columns.view(np.float32).reshape(ORDER, -1), 0, moved.view(np.float32).reshape(ORDER, -1))


@compiled(f"void({_F2}, {_C2}, f4, {_C2})")
def _spread(shares: Array, feed: Array, keep: float, columns: Array) -> None:
    """columns = keep · columns + shares ⊗ feed, sample by sample."""
    taps, samples = feed.shape
    source, target = feed.view(np.float32), columns.view(np.float32)
    for state in range(ORDER):
        part = target[state * taps :]
        for sample in range(samples):
            share = np.float32(shares[sample, state])
            for tap in range(taps):
                part[tap, 2 * sample] = keep * part[tap, 2 * sample] + share * source[tap, 2 * sample]
                part[tap, 2 * sample + 1] = keep * part[tap, 2 * sample + 1] + share * source[tap, 2 * sample + 1]


@compiled(f"void({_C2}, {_F1}, {_C2}, {_SPARE}, {_Z2})")
def _unknown(feed: Array, variances: Array, weighted: Array, spare: Array, covariance: Array) -> None:
    """K Xᴴ, and X K Xᴴ."""
    for tap in range(len(feed)):
        variance = np.float32(variances[tap])
        for sample in range(feed.shape[1]):
            weighted[tap, sample] = complex(variance * feed[tap, sample].real, variance * feed[tap, sample].imag)
    inner(feed, weighted, spare, covariance)


@compiled(f"f8({_Z2}, {_F1}, f8)")
def _passed_energy(values: Array, weights: Array, side: float) -> float:
    """The weighted energy of the first columns, after the filter (side, 1, side)."""
    total = 0.0
    for column in range(len(weights)):
        for row in range(1, len(values) - 1):
            passed = values[row, column] + side * (values[row - 1, column] + values[row + 1, column])
            total += weights[column] * (passed.real**2 + passed.imag**2)
    return total


@compiled(f"void({_Z2}, {_Z2}, {_Z2})")
def _solve(whitener: Array, white: Array, solved: Array) -> None:
    """L⁻ᴴ times the first columns."""
    for column in range(solved.shape[1]):
        for row in range(len(solved)):
            total = 0j
            for term in range(row, len(solved)):
                total += whitener[row, term] * white[term, column]
            solved[row, column] = total


@compiled(f"void(f8, {_F1}, i8, {_FILTER}, {_F3}, {_F3}, {_F3}, {_MOVES}, {_C3}, {_RESULTS})", allocates=True)
def advance(
    outlier_ratio: float,
    output: Array,
    probe_column: int,
    weights: Array,
    covariances: Array,
    states: Array,
    feed: Array,
    mic: Array,
    variances: Array,
    noise: Array,
    on_start: Array,
    on_end: Array,
    among: Array,
    transitions: Array,
    probe: Array,
    next_covariances: Array,
    next_states: Array,
    gains: Array,
    whiteners: Array,
    innovations: Array,
    doubts: Array,
    probe_doubts: Array,
    evidence: Array,
) -> None:
    """One stage. Updates R in place, and fills in P′, z′, G, L⁻ᴴ, w, each tap's variance, and evidence about R.

    Columns of z beyond the microphones' observe zeros, and one of them starts as P times the `probe`, whose variance
    is given too. `weights` bring the microphones to P's scale, and average them.
    Where the innovations are `outlier_ratio` times their variance, R rises until they are not. The evidence is
    |S⁻¹ e|² and tr S⁻¹ without the band's edges, which hold no noise to judge by.
    """
    (bands, taps, samples), columns, mics = feed.shape, states.shape[2], len(weights)
    tall, square, room = (ORDER * taps, samples), (samples, samples), 2 * max(samples, columns)
    seen, cross, moved = np.zeros(tall, np.complex64), np.zeros(tall, np.complex64), np.zeros(tall, np.complex64)
    unknown, predicted = np.zeros(square, np.complex128), np.zeros(square, np.complex128)
    root, weighted = np.zeros(square, np.complex128), np.zeros((taps, samples), np.complex64)
    errors, solved = np.zeros((samples, columns), np.complex128), np.zeros((samples, mics), np.complex128)
    spare, flipped = np.zeros((room, room), np.float32), np.zeros((2 * samples, ORDER * taps), np.float32)
    pairs, ones = np.zeros((ORDER**2, ORDER**2), np.float32), np.ones(samples)
    probed = np.zeros((2, ORDER * taps, 1), np.complex64)
    for band in range(bands):
        whitener, white = whiteners[band], innovations[band]
        _spread(on_start[band], feed[band], 0, seen)
        times(covariances[band], seen, moved, cross)
        times(covariances[band], probe[band], probed[1], probed[0])
        probe_doubts[band] = 0
        for at in range(ORDER * taps):
            states[band, at, probe_column] = probed[0, at, 0]
            probe_doubts[band] += (probe[band, at, 0].conjugate() * probed[0, at, 0]).real
        _unknown(feed[band], variances[band], weighted, spare, unknown)
        inner(seen, cross, spare, predicted)
        inner(seen, states[band], spare, errors)
        for sample in range(samples):
            noise[band, sample] += ROUNDING_SHARE * unknown[sample, sample].real
            for other in range(sample + 1):
                predicted[sample, other] += among[band, sample, other] * unknown[sample, other]
            for column in range(columns):
                errors[sample, column] = (mic[band, column, sample] if column < mics else 0j) - errors[sample, column]
        for attempt in range(4):
            factor(predicted, noise[band], root)
            invert_adjoint(root, whitener)
            whiten(root, errors, white)
            _solve(whitener, white, solved)
            ratio = energy(white, weights) / samples
            if attempt == 3 or not ratio > outlier_ratio * (1 if attempt == 0 else 0.6):
                break
            step = (ratio / (outlier_ratio / 2) - 1) * ratio * samples / energy(solved, weights)  # Newton's
            for sample in range(samples):
                noise[band, sample] += step
        side = -0.5 if band % 2 else 0.5  # an odd band's carrier alternates
        evidence[band, 0] = _passed_energy(solved, weights, side)
        evidence[band, 1] = _passed_energy(whitener, ones, side)
        _move(transitions[band], cross, moved)
        _spread(on_end[band], weighted, 1, moved)
        product(moved, whitener, 0, spare, gains[band])
        _move(transitions[band], states[band], next_states[band])
        product(gains[band], white, 1, spare, next_states[band])
        renewed = next_covariances[band]
        renew(covariances[band], transitions[band], variances[band], gains[band], moved, flipped, pairs, renewed)
        tap_variances(renewed, output, doubts[band])


@compiled(f"void({_P}, {_C3}, {_C3})", allocates=True)
def all_times(covariances: Array, columns: Array, out: Array) -> None:
    """P @ columns in every band."""
    spare = np.zeros(columns.shape[1:], np.complex64)
    for band in range(len(out)):
        times(covariances[band], columns[band], spare, out[band])


@compiled(f"void({_C3}, {_C3}, {_F3}, {_MOVES}, {_C3}, {_Z3}, {_Z3}, {_Z3}, {_C3})", allocates=True)
def retreat(
    at_end: Array,
    feed: Array,
    on_start: Array,
    transitions: Array,
    gains: Array,
    whiteners: Array,
    innovations: Array,
    pulls: Array,
    at_start: Array,
) -> None:
    """From λ′, fill in u and λ."""
    (bands, samples, mics), taps = pulls.shape, feed.shape[1]
    room = 2 * max(samples, ORDER * mics)
    spread, pushes = np.zeros((samples, ORDER * mics), np.complex128), np.zeros((taps, ORDER * mics), np.complex64)
    rest, spare = np.zeros((samples, mics), np.complex128), np.zeros((room, room), np.float32)
    for band in range(bands):
        inner(gains[band], at_end[band], spare, rest)
        for sample in range(samples):
            for mic in range(mics):
                rest[sample, mic] = innovations[band, sample, mic] - rest[sample, mic]
        _solve(whiteners[band], rest, pulls[band])
        _move(transitions[band].T, at_end[band], at_start[band])
        for sample in range(samples):
            for mic in range(mics):
                for state in range(ORDER):
                    spread[sample, mic * ORDER + state] = on_start[band, sample, state] * pulls[band, sample, mic]
        product(feed[band], spread, 0, spare, pushes)
        for mic in range(mics):
            for state in range(ORDER):
                for tap in range(taps):
                    at_start[band, state * taps + tap, mic] += pushes[tap, mic * ORDER + state]


@compiled(f"{_F2}({_FILTER}, i8[::1], {_F4}, {_F4})", allocates=True)
def likelihoods(
    weights: Array,
    covariances: Array,
    states: Array,
    feed: Array,
    mic: Array,
    variances: Array,
    noise: Array,
    probes: Array,
    on_start: Array,
    among: Array,
) -> Array:
    """(speeds + 1, probes): the log-likelihood of the coming stage in the probed bands, for each speed's a and W.

    The last row is for white noise of whatever power fits the first speed's errors.
    """
    (_, taps, samples), columns, mics, speeds = feed.shape, states.shape[2], len(weights), len(on_start)
    square, room = (samples, samples), 2 * max(samples, columns)
    result, diagonal, spare = np.zeros((speeds + 1, len(probes))), np.ones(samples), np.zeros((room, room), np.float32)
    unknown, predicted = np.zeros(square, np.complex128), np.zeros(square, np.complex128)
    root, weighted = np.zeros(square, np.complex128), np.zeros((taps, samples), np.complex64)
    errors, white = np.zeros((samples, mics), np.complex128), np.zeros((samples, mics), np.complex128)
    sounds, halves = (
        np.zeros((ORDER, samples, columns), np.complex128),
        np.zeros((ORDER**2 * taps, samples), np.complex64),
    )
    plain, doubts = np.zeros((ORDER**2, *square), np.complex128), np.zeros((samples, samples, ORDER**2), np.complex128)
    for index, band in enumerate(probes):
        # The speed only mixes the states, so the sums over the taps are taken once: X M Xᴴ for each pair of states.
        multiply(1, covariances[band].reshape(-1, taps), feed[band].view(np.float32), 0, halves.view(np.float32))
        for pair in range(ORDER**2):
            inner(feed[band], halves[pair * taps : (pair + 1) * taps], spare, plain[pair])
        for one in range(ORDER):
            inner(feed[band], states[band, one * taps : (one + 1) * taps], spare, sounds[one])
            for other in range(ORDER):
                for row in range(samples):
                    for column in range(row + 1):
                        both = plain[other * ORDER + one, row, column], plain[one * ORDER + other, column, row]
                        doubts[row, column, one * ORDER + other] = (0.5 + 0.5j) * (both[0] - 1j * both[1].conjugate())
        _unknown(feed[band], variances[band], weighted, spare, unknown)
        for sample in range(samples):
            diagonal[sample] = noise[band, sample] + ROUNDING_SHARE * unknown[sample, sample].real
        for speed in range(speeds):
            mix = on_start[speed, index]
            for row in range(samples):
                for column in range(row + 1):
                    share = among[speed, index, row, column]
                    real, imaginary = share * unknown[row, column].real, share * unknown[row, column].imag
                    for one in range(ORDER):
                        for other in range(ORDER):
                            share, doubt = mix[row, one] * mix[column, other], doubts[row, column, one * ORDER + other]
                            real, imaginary = real + share * doubt.real, imaginary + share * doubt.imag
                    predicted[row, column] = complex(real, imaginary)
                for each in range(mics):
                    errors[row, each] = mic[band, each, row]
                    for one in range(ORDER):
                        errors[row, each] -= mix[row, one] * sounds[one, row, each]
            determinant = factor(predicted, diagonal, root)
            whiten(root, errors, white)
            result[speed, index] = 2 * np.log(determinant) - energy(white, weights)
            if speed == 0:
                power = energy(errors, weights) / samples
                for sample in range(samples):
                    result[speeds, index] -= np.log(power + diagonal[sample]) + power / (power + diagonal[sample])
    return result
