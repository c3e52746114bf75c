"""The Kalman filter of every band, a stage of a few band samples at a time. Compiled.

A band's state z holds `ORDER` numbers for each tap, the taps running fastest. The taps have variances K = diag(k).
With the feed's rows X, and a, V, W and F from `prior`:

    H = a ⊗ X                                    S = H P Hᴴ + W ∘ (X K Xᴴ) + R = L Lᴴ
    G = (F P Hᴴ + V ⊗ K Xᴴ) L⁻ᴴ                  w = L⁻¹ (y − H z)
    z′ = F z + G w                               P′ = F P Fᵀ + (I − F Fᵀ) ⊗ K − G Gᴴ

P does not depend on y, so each microphone is only one more column of z. Every array has the bands first, and the
feed comes as Xᴴ.
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply, room
from streamrir.basics.signals import Array
from streamrir.methods.smooth.lagged.covariance import RUNS, Runs, renew, reweigh, tap_variances, times
from streamrir.methods.smooth.lagged.matrices import energy, factor, inner, invert_adjoint, product, solve, whiten
from streamrir.methods.smooth.prior import ORDER

ROUNDING_SHARE = 1e-6  # of a sample's variance with nothing known, added to R so that float32 keeps S positive

_C2, _C3, _Z2, _Z3 = "c8[:, ::1]", "c8[:, :, ::1]", "c16[:, ::1]", "c16[:, :, ::1]"
_F1, _F2, _F3, _P = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]", "f4[:, :, :, ::1]"
FILTER = f"{_F1}, {_P}, {_C3}, {_F2}, {_F2}, {_C3}, {_C3}, {_F2}, {_F2}"  # from `weights` to `noise` below
_MODEL = f"{_F3}, {_F3}, {_F3}, f4[:, :, ::1], {_C3}"
_RESULTS = f"{_P}, {_C3}, {_C3}, {_Z3}, {_Z3}, {_C3}, {_C3}, {_F2}, {_F1}, {_F2}"


@compiled(f"{_C2}(i8, i8)", allocates=True)
def _tall(taps: int, samples: int) -> Array:
    return room(1, 2 * ORDER * taps * samples)[0, : 2 * ORDER * taps * samples].view(np.complex64).reshape(-1, samples)


@compiled(f"void(f4[:, :], {_C2}, {_C2})")
def move(transition: Array, columns: Array, moved: Array) -> None:
    """F applied to each column."""
    multiply(1, transition, columns.view(np.float32).reshape(ORDER, -1), 0, moved.view(np.float32).reshape(ORDER, -1))


@compiled(f"void({_F2}, {_C2}, f4, f4[:, ::1], {_C2})")
def _spread(shares: Array, feed: Array, keep: float, spare: Array, columns: Array) -> None:
    """columns = keep · columns + shares ⊗ feed, sample by sample."""
    (taps, samples), diagonal = feed.shape, spare[: 2 * len(shares), : 2 * len(shares)]
    for at in range(2 * samples):
        spare[at] = 0
    for state in range(ORDER):
        for at in range(2 * samples):
            diagonal[at, at] = shares[at // 2, state]
        multiply(1, feed.view(np.float32), diagonal, keep, columns.view(np.float32)[state * taps : (state + 1) * taps])


@compiled(f"void({_C2}, {_F1}, {_C2}, f4[:, ::1], {_Z2})")
def unknown_sound(feed: Array, variances: Array, weighted: Array, spare: Array, covariance: Array) -> None:
    """K Xᴴ, and X K Xᴴ."""
    for tap in range(len(feed)):
        variance = np.float32(variances[tap])
        for sample in range(feed.shape[1]):
            weighted[tap, sample] = complex(variance * feed[tap, sample].real, variance * feed[tap, sample].imag)
    inner(feed, weighted, spare, covariance)


@compiled(f"void({_C3}, {_C3}, {_F3}, {_C3})", allocates=True)
def predict(states: Array, feed: Array, on_start: Array, sounds: Array) -> None:
    """H z, as (bands, mics, samples)."""
    (bands, taps, samples), mics = feed.shape, sounds.shape[1]
    seen, found = _tall(taps, samples), np.empty((samples, mics), np.complex128)
    spare = room(2 * max(samples, mics), 2 * samples)
    for band in range(bands):
        _spread(on_start[band], feed[band], 0, spare, seen)
        inner(seen, states[band], spare, found)
        for mic in range(mics):
            for sample in range(samples):
                sounds[band, mic, sample] = found[sample, mic]


@compiled(f"void({_C2}, {_F1}, {_C2})")
def _outputs(states: Array, output: Array, taps: Array) -> None:
    """cᵀ z of the first columns."""
    source, target = states.view(np.float32), taps.view(np.float32)
    for tap in range(len(target)):
        for column in range(target.shape[1]):
            total = np.float32(0)
            for state in range(ORDER):
                total += np.float32(output[state]) * source[state * len(target) + tap, column]
            target[tap, column] = total


@compiled(f"f8({_Z2}, {_F1}, f8)")
def _passed_energy(values: Array, weights: Array, side: float) -> float:
    """The weighted energy of the first columns, after the filter (side, 1, side)."""
    total = 0.0
    for column in range(len(weights)):
        for row in range(1, len(values) - 1):
            passed = values[row, column] + side * (values[row - 1, column] + values[row + 1, column])
            total += weights[column] * (passed.real**2 + passed.imag**2)
    return total


@compiled(f"void(f8, {_F1}, i8, {RUNS}, {FILTER}, {_MODEL}, {_RESULTS})", allocates=True)
def advance(
    outlier_ratio: float,
    output: Array,
    probe_column: int,
    probed_taps: Runs,
    weights: Array,
    covariances: Array,
    states: Array,
    factors: Array,
    added: Array,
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
    next_taps: Array,
    gradients: Array,
    doubts: Array,
    probe_doubts: Array,
    evidence: Array,
) -> None:
    """One stage. Reweighs P and z and updates R, in place. Fills in P′, z′, G, L⁻ᴴ, w, the taps cᵀ z′, the gradients
    Xᴴ S⁻¹ e, each tap's variance, and evidence about R.

    Columns of z beyond the microphones' observe zeros, and one of them starts as P times the `probe`, whose variance
    is given too. `weights` bring the microphones to P's scale, and average them.
    Where the innovations are `outlier_ratio` times their variance, R rises until they are not. The evidence is
    |S⁻¹ e|² and tr S⁻¹ without the band's edges, which hold no noise to judge by.
    """
    (bands, taps, samples), columns, mics = feed.shape, states.shape[2], len(weights)
    square, side_room, every_tap = (samples, samples), 2 * max(samples, columns), (taps, taps)
    seen, cross, moved = _tall(taps, samples), _tall(taps, samples), _tall(taps, samples)
    unknown, predicted = np.zeros(square, np.complex128), np.zeros(square, np.complex128)
    root, weighted = np.zeros(square, np.complex128), np.zeros((taps, samples), np.complex64)
    errors, solved = np.zeros((samples, columns), np.complex128), np.zeros((samples, mics), np.complex128)
    spare, flipped = room(side_room, side_room), np.zeros((2 * samples, ORDER * taps), np.float32)
    pairs, ones = np.zeros((ORDER**2, ORDER**2), np.float32), np.ones(samples)
    probed, scales = np.zeros((2, ORDER * taps, 1), np.complex64), np.zeros((taps + 1, taps), np.float32)
    for band in range(bands):
        whitener, white = whiteners[band], innovations[band]
        reweigh(covariances[band], states[band], factors[band], added[band], scales)
        _spread(on_start[band], feed[band], 0, spare, seen)
        times(covariances[band], every_tap, every_tap, seen, moved, cross)
        times(covariances[band], every_tap, probed_taps, probe[band], probed[1], probed[0])
        probe_doubts[band] = 0
        for at in range(ORDER * taps):
            states[band, at, probe_column] = probed[0, at, 0]
            probe_doubts[band] += (probe[band, at, 0].conjugate() * probed[0, at, 0]).real
        unknown_sound(feed[band], variances[band], weighted, spare, unknown)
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
            solve(whitener, white, solved)
            ratio = energy(white, weights) / samples
            if attempt == 3 or not ratio > outlier_ratio * (1 if attempt == 0 else 0.6):
                break
            step = (ratio / (outlier_ratio / 2) - 1) * ratio * samples / energy(solved, weights)  # Newton's
            for sample in range(samples):
                noise[band, sample] += step
        side = -0.5 if band % 2 else 0.5  # an odd band's carrier alternates
        evidence[band, 0] = _passed_energy(solved, weights, side)
        evidence[band, 1] = _passed_energy(whitener, ones, side)
        move(transitions[band], cross, moved)
        _spread(on_end[band], weighted, 1, spare, moved)
        product(moved, whitener, 0, spare, gains[band])
        move(transitions[band], states[band], next_states[band])
        product(gains[band], white, 1, spare, next_states[band])
        _outputs(next_states[band], output, next_taps[band])
        product(feed[band], solved, 0, spare, gradients[band])
        renewed = next_covariances[band]
        renew(covariances[band], transitions[band], variances[band], gains[band], moved, flipped, pairs, renewed)
        tap_variances(renewed, output, doubts[band])
