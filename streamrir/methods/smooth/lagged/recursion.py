"""The Kalman filter and smoother of every band, a stage of a few band samples at a time. Compiled.

A band's state z holds `ORDER` numbers for each tap, the taps running fastest. The taps have variances K = diag(k).
With the feed's rows X, and a, V, W and F from `prior`:

    H = a ⊗ X                                    S = H P Hᴴ + W ∘ (X K Xᴴ) + R = L Lᴴ
    G = (F P Hᴴ + V ⊗ K Xᴴ) L⁻ᴴ                  w = L⁻¹ (y − H z)
    z′ = F z + G w                               P′ = F P Fᵀ + (I − F Fᵀ) ⊗ K − G Gᴴ

Going back needs no matrix products (Bryson and Frazier). With λ′ = 0 at the newest stage:

    u = L⁻ᴴ (w − Gᴴ λ′)        λ = Fᵀ λ′ + Hᴴ u        smoothed z = z + P λ        smoothed noise = R u

P does not depend on y, so each microphone is only one more row of z. Every array has the bands first.
"""

import numpy as np

from streamrir.basics.compiled import compiled
from streamrir.basics.signals import Array
from streamrir.methods.smooth.lagged.matrices import add_product, factor, inner, invert, mix_threes, surprise
from streamrir.methods.smooth.prior import ORDER

ROUNDING_SHARE = 1e-6  # of a variance with nothing known, added to R and P so that float32 keeps them positive
SYMMETRY_EVERY = 8  # stages; rounding makes P less Hermitian, but slowly

_C2, _C3, _Z2, _Z3 = "c8[:, ::1]", "c8[:, :, ::1]", "c16[:, ::1]", "c16[:, :, ::1]"
_F1, _F2, _F3, _F4 = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]", "f8[:, :, :, ::1]"
_FILTER = f"{_C3}, {_C3}, {_C3}, {_C3}, {_F1}, {_F2}, {_F2}"  # P, z, X, y, the weights, k and R


@compiled(f"void({_F2}, {_C2}, {_C2})")
def _move(transition: Array, rows: Array, moved: Array) -> None:
    """F applied to each row."""
    shape = len(rows), ORDER, 2 * rows.shape[1] // ORDER
    mix_threes(transition, rows.view(np.float32).reshape(shape), moved.view(np.float32).reshape(shape))


@compiled(f"void({_F2}, {_C2}, f4, {_C2})")
def _spread(shares: Array, feed: Array, keep: float, rows: Array) -> None:
    """rows = keep · rows + shares ⊗ feed."""
    taps = feed.shape[1]
    for sample in range(len(feed)):
        source = feed[sample].view(np.float32)
        for state in range(ORDER):
            share, target = np.float32(shares[sample, state]), rows[sample, state * taps :].view(np.float32)
            for at in range(2 * taps):
                target[at] = keep * target[at] + share * source[at]


@compiled(f"void({_C2}, {_F1}, {_C2}, {_Z2})")
def _unknown(feed: Array, variances: Array, weighted: Array, covariance: Array) -> None:
    """X K, and X K Xᴴ."""
    for sample in range(len(feed)):
        for tap in range(len(variances)):
            weighted[sample, tap] = np.float32(variances[tap]) * feed[sample, tap]
    inner(weighted, feed, -1, covariance)


@compiled(f"void({_C2}, {_C2}, f4[:, ::1], f4[:, ::1], {_C2})")
def _times(rows: Array, covariance: Array, parts: Array, products: Array, result: Array) -> None:
    """rows @ covariance, by one real product, which BLAS does faster at this size."""
    count = len(rows)
    for row in range(count):
        for at in range(rows.shape[1]):
            parts[row, at], parts[count + row, at] = rows[row, at].real, rows[row, at].imag
    np.dot(parts, covariance.view(np.float32), products)
    for row in range(count):
        real, imaginary = products[row], products[count + row]
        for at in range(result.shape[1]):
            result[row, at] = complex(real[2 * at] - imaginary[2 * at + 1], real[2 * at + 1] + imaginary[2 * at])


@compiled(f"void({_C2}, {_F2}, {_F1}, {_C2}, f4[:, ::1], f4[:, ::1], {_C2}, b1)")
def _renew(
    covariance: Array,
    transition: Array,
    variances: Array,
    gains: Array,
    parts: Array,
    turned: Array,
    spare: Array,
    tidy: bool,
) -> None:
    """P′ in place."""
    count, size, taps = len(gains), len(covariance), len(variances)
    _move(transition, covariance.reshape(1, -1), spare.reshape(1, -1))
    _move(transition, spare, covariance)
    for row in range(count):
        for at in range(size):
            real, imaginary = gains[row, at].real, gains[row, at].imag
            parts[row, at], parts[count + row, at] = real, imaginary
            turned[row, 2 * at], turned[row, 2 * at + 1] = real, imaginary
            turned[count + row, 2 * at], turned[count + row, 2 * at + 1] = imaginary, -real
    np.dot(parts.T, turned, spare.view(np.float32))
    values, spent = covariance.view(np.float32).reshape(-1), spare.view(np.float32).reshape(-1)
    for at in range(len(values)):
        values[at] -= spent[at]
    for one in range(ORDER):
        for other in range(ORDER):
            renewed = (one == other) * (1 + ROUNDING_SHARE / 10)
            for state in range(ORDER):
                renewed -= transition[one, state] * transition[other, state]
            for tap in range(taps):
                covariance[one * taps + tap, other * taps + tap] += renewed * variances[tap]
    for row in range(size * tidy):
        covariance[row, row] = covariance[row, row].real
        for column in range(row):
            covariance[column, row] = covariance[row, column].conjugate()


@compiled(f"f8({_Z2}, {_Z2}, {_F1}, f8)")
def _pull(whitener: Array, white: Array, weights: Array, side: float) -> float:
    """The weighted energy of L⁻ᴴ times each row, after the filter (side, 1, side)."""
    total = 0.0
    for row in range(len(weights)):
        before = last = 0j
        for sample in range(len(whitener)):
            solved = 0j
            for term in range(sample, len(whitener)):
                solved += whitener[term, sample].conjugate() * white[row, term]
            passed = last + side * (before + solved) if side else solved
            if sample > 1 or not side:
                total += weights[row] * (passed.real**2 + passed.imag**2)
            before, last = last, solved
    return total


@compiled(f"void({_Z2}, {_Z2}, {_Z2})")
def _whiten(whitener: Array, errors: Array, white: Array) -> None:
    for row in range(len(errors)):
        for sample in range(len(whitener)):
            white[row, sample] = 0
            for term in range(sample + 1):
                white[row, sample] += whitener[sample, term] * errors[row, term]


@compiled(f"void({_FILTER}, {_F3}, {_F3}, {_F3}, {_F3}, i8, f8, {_C3}, {_Z3}, {_Z3}, {_F2})")
def advance(
    covariances: Array,
    states: Array,
    feed: Array,
    mic: Array,
    weights: Array,
    variances: Array,
    noise: Array,
    on_start: Array,
    on_end: Array,
    among: Array,
    transitions: Array,
    turn: int,
    outlier_ratio: float,
    gains: Array,
    whiteners: Array,
    innovations: Array,
    evidence: Array,
) -> None:
    """One stage. Updates P, the rows z and R in place. Fills zeros with Gᴴ, L⁻¹, the rows w, and evidence about R.

    Rows of z beyond the microphones' observe zeros. `weights` bring the microphones to P's scale, and average them.
    Where the innovations are `outlier_ratio` times their variance, R rises until they are not. The evidence is
    |S⁻¹ e|² and tr S⁻¹ without the band's edges, which hold no noise to judge by.
    """
    bands, samples, taps = feed.shape
    size, square = ORDER * taps, (samples, samples)
    rows, cross = np.zeros((samples, size), np.complex64), np.zeros((samples, size), np.complex64)
    moved, moved_states = np.zeros((samples, size), np.complex64), np.zeros((states.shape[1], size), np.complex64)
    weighted, spare = np.zeros((samples, taps), np.complex64), np.zeros((size, size), np.complex64)
    unknown, predicted, root = (
        np.zeros(square, np.complex128),
        np.zeros(square, np.complex128),
        np.zeros(square, np.complex128),
    )
    errors, identity = np.zeros((states.shape[1], samples), np.complex128), np.zeros(square, np.complex128)
    parts, products = np.zeros((2 * samples, size), np.float32), np.zeros((2 * samples, 2 * size), np.float32)
    ones = np.ones(samples)
    for sample in range(samples):
        identity[sample, sample] = 1
    for band in range(bands):
        whitener, white = whiteners[band], innovations[band]
        _spread(on_start[band], feed[band], 0, rows)
        _times(rows, covariances[band], parts, products, cross)
        _unknown(feed[band], variances[band], weighted, unknown)
        inner(cross, rows, -1, predicted)
        inner(states[band], rows, 1, errors)
        for sample in range(samples):
            noise[band, sample] += ROUNDING_SHARE * unknown[sample, sample].real
            for other in range(samples):
                predicted[sample, other] += among[band, sample, other] * unknown[sample, other]
            for row in range(len(errors)):
                errors[row, sample] = (mic[band, row, sample] if row < len(weights) else 0j) - errors[row, sample]

        for attempt in range(4):
            factor(predicted, noise[band], root)
            invert(root, whitener)
            _whiten(whitener, errors, white)
            ratio = surprise(root, errors, weights) / samples
            if attempt == 3 or not ratio > outlier_ratio * (1 if attempt == 0 else 0.6):
                break
            step = (ratio / (outlier_ratio / 2) - 1) * ratio * samples / _pull(whitener, white, weights, 0)  # Newton's
            for sample in range(samples):
                noise[band, sample] += step
        side = -0.5 if band % 2 else 0.5  # an odd band's carrier alternates
        evidence[band, 0], evidence[band, 1] = (
            _pull(whitener, white, weights, side),
            _pull(whitener, identity, ones, side),
        )

        _move(transitions[band], cross, moved)
        _spread(on_end[band], weighted, 1, moved)
        add_product(whitener, moved, 1, gains[band])
        _move(transitions[band], states[band], moved_states)
        add_product(white, gains[band], -1, moved_states)
        for row in range(len(moved_states)):
            for at in range(size):
                states[band, row, at] = moved_states[row, at]
        tidy = (band + turn) % SYMMETRY_EVERY == 0
        _renew(covariances[band], transitions[band], variances[band], gains[band], parts, products, spare, tidy)


@compiled(f"void({_C3}, {_C3}, {_F3}, {_F3}, {_C3}, {_Z3}, {_Z3}, {_Z3}, {_C3})")
def retreat(
    at_end: Array,
    feed: Array,
    on_start: Array,
    reversed_transitions: Array,
    gains: Array,
    whiteners: Array,
    innovations: Array,
    pulls: Array,
    at_start: Array,
) -> None:
    """From the rows λ′, fill the rows u and λ. Takes Fᵀ."""
    bands, mics, samples = pulls.shape
    rows, seen = np.zeros(gains.shape[1:], np.complex64), np.zeros((mics, samples), np.complex128)
    for band in range(bands):
        inner(at_end[band], gains[band], 1, seen)
        for mic in range(mics):
            for sample in range(samples):
                pull = 0j
                for term in range(sample, samples):
                    pull += whiteners[band, term, sample].conjugate() * (innovations[band, mic, term] - seen[mic, term])
                pulls[band, mic, sample] = pull
        _move(reversed_transitions[band], at_end[band], at_start[band])
        _spread(on_start[band], feed[band], 0, rows)
        add_product(pulls[band], rows, -1, at_start[band])


@compiled(f"{_F2}({_FILTER}, i8[::1], {_F4}, {_F4})")
def likelihoods(
    covariances: Array,
    states: Array,
    feed: Array,
    mic: Array,
    weights: Array,
    variances: Array,
    noise: Array,
    probes: Array,
    on_start: Array,
    among: Array,
) -> Array:
    """(speeds + 1, probes): the log-likelihood of the coming stage in the probed bands, for each speed's a and W.

    The last row is for white noise of whatever power fits the first speed's errors.
    """
    _, samples, taps = feed.shape
    mics, speeds, size, square = len(weights), len(on_start), ORDER * taps, (samples, samples)
    result, diagonal = np.zeros((speeds + 1, len(probes))), np.ones(samples)
    unknown, predicted, root = (
        np.zeros(square, np.complex128),
        np.zeros(square, np.complex128),
        np.zeros(square, np.complex128),
    )
    errors, sounds = np.zeros((mics, samples), np.complex128), np.zeros((mics * ORDER, samples), np.complex128)
    parts, products = np.zeros((2 * samples, taps), np.float32), np.zeros((2 * samples, 2 * size), np.float32)
    weighted, half = np.zeros((samples, taps), np.complex64), np.zeros((samples, size), np.complex64)
    doubts = np.zeros((ORDER, samples * ORDER, samples), np.complex128)
    for index, band in enumerate(probes):
        # The speed only mixes the states, so the sums over the taps are taken once.
        for state in range(ORDER):
            _times(feed[band], covariances[band, state * taps : (state + 1) * taps], parts, products, half)
            inner(half.reshape(-1, taps), feed[band], -1, doubts[state])
        inner(states[band, :mics].reshape(-1, taps), feed[band], 1, sounds)
        _unknown(feed[band], variances[band], weighted, unknown)
        for sample in range(samples):
            diagonal[sample] = noise[band, sample] + ROUNDING_SHARE * unknown[sample, sample].real
        for speed in range(speeds):
            mix, power = on_start[speed, index], 0.0
            for row in range(samples):
                for column in range(row + 1):
                    total = among[speed, index, row, column] * unknown[row, column]
                    for one in range(ORDER):
                        for other in range(ORDER):
                            total += mix[row, one] * mix[column, other] * doubts[one, row * ORDER + other, column]
                    predicted[row, column] = total
                for each in range(mics):
                    error = complex(mic[band, each, row])
                    for one in range(ORDER):
                        error -= mix[row, one] * sounds[each * ORDER + one, row]
                    errors[each, row] = error
                    power += weights[each] * (error.real**2 + error.imag**2) / samples
            result[speed, index] = -factor(predicted, diagonal, root) - surprise(root, errors, weights)
            for sample in range(samples * (speed == 0)):
                result[speeds, index] -= np.log(power + diagonal[sample]) + power / (power + diagonal[sample])
    return result
