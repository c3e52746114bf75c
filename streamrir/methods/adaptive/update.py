"""The adaptive tracker's measurement update, from which the delay rates, Q and R learn as well.

It is the update of `kalman`, a chunk of observations at a time. Each microphone's correction Δh, and its sensitivities
ψ (to Q's weights) and U (to the rates), are rows Z of one matrix, and go through the same gain:

    observe    C = X P        X P Xᵀ        Z Xᵀ
    whiten     S = X P Xᵀ + R I = L Lᵀ        W = (E − Z Xᵀ) L⁻ᵀ        E is the errors in Δh's rows, and else 0
    correct    G = L⁻¹ C        P −= Gᵀ G        Z += W G

Δh and ψ are in the balanced scale that P has.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, dot, empty, gather, multiply, padded_zeros, subroutine
from streamrir.jit.layouts import Double, Integer, Matrices, Matrix, MatrixGrid, Strided, Vector
from streamrir.methods.adaptive.delay_rates import FIRST_KNOT, DelayRates
from streamrir.methods.adaptive.measurement_noise import MeasurementNoise, NoiseLevel, raised_variance
from streamrir.methods.adaptive.process_noise import SHAPES, ProcessNoise
from streamrir.methods.adaptive.regressors import Regressors, combine, fill
from streamrir.methods.evidence import evidence_update
from streamrir.methods.kalman import Covariance, innovation_whitener

CORRECTION, RATES = 0, slice(1 + SHAPES, None)  # of Z; each has a row for every microphone
EVERYWHERE = 1 + SHAPES + FIRST_KNOT  # of those are in every tile; the knots' are only in some
PANEL_COLUMNS = 32  # a narrower product is no quicker
TRIANGLE_ROWS = 16  # of L⁻¹ multiplied at once, each time with only the columns that are not zero


class State(NamedTuple):
    """What the update changes in place."""

    covariance: Matrices  # P's tiles
    by_weight: Matrices  # ψ, (shapes, mics, taps)
    by_rate: MatrixGrid  # Uᵀ, (tiles, members, mics, taps of a tile)
    members: Integer[Matrix]  # see `delay_rates`


class Update:
    def __init__(
        self, covariance: Covariance, rates: DelayRates, process_noise: ProcessNoise, noise: MeasurementNoise
    ) -> None:
        self._rates = rates
        self._process_noise = process_noise
        self._noise = noise
        self._state = State(covariance.tiles, process_noise.sensitivities, rates.sensitivities, rates.members)

    def __call__(self, rows: Regressors, errors: Array, chunk: int) -> Array:
        """Take whitened regressors and (mics, observations) errors; return Δh (mics, taps)."""
        noise = self._noise.level(errors, chunk)
        balance = self._noise.balance
        corrections, whitened, whiteners, noises = run_filter(self._state, rows, errors, noise, chunk)
        self._rates.correct(whitened[RATES], whitened[CORRECTION], corrections, balance)

        innovations = whitened[CORRECTION]
        solved = np.empty_like(errors)
        energy, noise_energy, noise_degrees, mean_noise = _split_innovations(innovations, whiteners, noises, solved)
        present = np.count_nonzero(self._noise.is_present) / len(errors)
        energy, noise_energy = energy / present, noise_energy / present
        state_degrees = max(errors.shape[1] - noise_degrees, 0)
        self._noise.learn(mean_noise * evidence_update(noise_energy, noise_degrees, prior=0))
        innovation_ratio = evidence_update(energy - noise_energy, state_degrees, prior_weight=1)
        self._process_noise.tune(_standard_scores(whitened, energy / errors.shape[1]), innovation_ratio)
        self._process_noise.learn(corrections, combine(rows, solved))
        return corrections / balance


@subroutine
def _observe(
    columns: Strided[Matrix],
    tile: Strided[Matrix],
    rows: Strided[Matrix],
    common: int,
    skipped: int,
    sums: Strided[Matrix],
) -> None:
    """With one tile's Xᵀ in `columns`: C into the first `rows`, and all of them times Xᵀ added to their `sums`."""
    multiply(1, columns.T, tile, 0, rows[: columns.shape[1]])
    used = columns.shape[1]
    half = columns.shape[1] // (2 * PANEL_COLUMNS) * PANEL_COLUMNS
    multiply(1, rows[:half], columns, 1, sums[:half])
    multiply(1, rows[half:used], columns[:, half:], 1, sums[half:used, half:])  # only the upper triangle is read
    multiply(1, rows[used:common], columns, 1, sums[used:common])
    multiply(1, rows[common:], columns, 1, sums[common + skipped : len(rows) + skipped])


@subroutine
def _whiten(
    sums: Matrix,
    errors: Strided[Matrix],
    noise: NoiseLevel,
    whitener: Matrix,
    scratch: Matrix,
    whitened: Strided[Matrix],
) -> float:
    """L⁻¹ and W from one chunk's `sums`, which are X P Xᵀ and then Z Xᵀ. Returns the chunk's R."""
    chunk = len(whitener)
    mics, used = errors.shape
    excesses = sums[chunk:]  # Z Xᵀ − E
    error_power = 0.0
    explained_power = 0.0
    for at in range(used):
        explained_power += sums[at, at] / used
        for mic in range(mics):
            excesses[mic, at] -= errors[mic, at]
            error_power += np.float64(excesses[mic, at]) ** 2 / (mics * used)
    sums[used:chunk] = 0
    variance = innovation_whitener(sums, raised_variance(noise, error_power, explained_power), whitener)
    gather(whitener.T, scratch[:, :chunk])
    multiply(-1, excesses[:, :used], scratch[:used, :used], 0, whitened)
    return variance


@subroutine
def _correct_covariance(
    whitener: Strided[Matrix], crosses: Strided[Matrix], gains: Strided[Matrix], tile: Strided[Matrix]
) -> None:
    """G = L⁻¹ C and P −= Gᵀ G, in one tile."""
    for first in range(0, len(whitener), TRIANGLE_ROWS):
        stop = min(first + TRIANGLE_ROWS, len(whitener))
        multiply(1, whitener[first:stop, :stop], crosses[:stop], 0, gains[first:stop])
    multiply(-1, gains.T, gains, 1, tile)


@subroutine
def _correct_rows(
    whitened: Strided[Matrix], gains: Strided[Matrix], common: int, skipped: int, rows: Strided[Matrix]
) -> None:
    """Z += W G, in one tile."""
    multiply(1, whitened, gains, 1, rows[:common])
    multiply(1, whitened[common + skipped :], gains, 1, rows[common:])


@subroutine
def _load(state: State, covariance: Strided[Matrices], rows: Strided[Matrices]) -> None:
    """Copy P and Z into the workspace, tile by tile. Δh starts at zero."""
    mics, size = state.by_rate.shape[2:]
    for tile in range(len(covariance)):
        gather(state.covariance[tile], covariance[tile])
        gather(state.by_weight.reshape(SHAPES * mics, -1)[:, tile * size :], rows[tile, mics : (1 + SHAPES) * mics])
        gather(state.by_rate[tile].reshape(-1, size), rows[tile, (1 + SHAPES) * mics :])


@subroutine
def _store(covariance: Strided[Matrices], rows: Strided[Matrices], state: State, corrections: Matrix) -> None:
    mics, size = state.by_rate.shape[2:]
    for tile in range(len(covariance)):
        taps = slice(tile * size, (tile + 1) * size)
        gather(covariance[tile], state.covariance[tile])
        gather(rows[tile], corrections[:, taps])
        gather(rows[tile, mics:], state.by_weight.reshape(SHAPES * mics, -1)[:, taps])
        gather(rows[tile, (1 + SHAPES) * mics :], state.by_rate[tile].reshape(-1, size))


@compiled(allocates=True)
def run_filter(
    state: State, regressors: Regressors, errors: Matrix, noise: NoiseLevel, chunk: int
) -> tuple[Array, Array, Array, Array]:
    """Returns Δh; W, whose rows are w, −L⁻¹ X ψ and −Mᵀ; and each chunk's L⁻¹ and R."""
    mics, observations = errors.shape
    tiles, size, _ = state.covariance.shape
    members = state.members
    chunks = -(-observations // chunk)
    common = EVERYWHERE * mics
    total = (2 + SHAPES + members[-1, -1]) * mics
    # A tile's P, C and Z lie together, so that one visit to the cache serves the last chunk and the next.
    height = size + chunk + (1 + SHAPES + members.shape[1]) * mics
    workspace = padded_zeros(tiles * height, size).reshape(tiles, height, -1)[:, :, :size]
    covariance = workspace[:, :size]
    crosses = workspace[:, size:]
    rows = workspace[:, size + chunk :]
    columns = padded_zeros(size, chunk)
    gains = padded_zeros(chunk, size)[:, :size]
    sums, scratch = padded_zeros(chunk + total, chunk), padded_zeros(chunk, chunk)
    corrections = empty((mics, tiles * size), np.float32)
    whitened = empty((total, observations), np.float32)
    samples = empty(size + chunk, np.float32)
    whiteners, noises = empty((chunks, chunk, chunk), np.float32), empty(chunks, np.float64)

    _load(state, covariance, rows)
    for index in range(chunks + 1):
        first = index * chunk
        last = max(index - 1, 0)
        white = whitened[:, last * chunk : first]
        used = min(chunk, observations - first)
        sums[:] = 0
        for tile in range(tiles):
            skipped = (members[tile, FIRST_KNOT] - FIRST_KNOT) * mics
            gain = gains[: white.shape[1]]
            if index:
                _correct_covariance(whiteners[last, : len(gain)], crosses[tile], gain, covariance[tile])
                _correct_rows(white, gain, common, skipped, rows[tile])
            if used > 0:
                fill(regressors, tile * size, first, samples, columns[:, :used])
                _observe(columns[:, :used], covariance[tile], crosses[tile], chunk + common, skipped, sums[:, :used])
        if used > 0:
            part = slice(first, first + used)
            noises[index] = _whiten(sums, errors[:, part], noise, whiteners[index], scratch, whitened[:, part])
    _store(covariance, rows, state, corrections)
    return corrections, whitened.reshape(-1, mics, observations), whiteners, noises


@compiled
def _split_innovations(
    innovations: Matrix, whiteners: Matrices, noises: Double[Vector], solved: Matrix
) -> tuple[float, float, float, float]:
    """Fills in S⁻¹ e. Returns |w|², the noise's part R |S⁻¹ e|², its degrees of freedom R tr S⁻¹, and the mean R."""
    mics, observations = solved.shape
    chunk = whiteners.shape[1]
    energy = noise_energy = noise_degrees = mean_noise = 0.0
    for index in range(len(whiteners)):
        first = index * chunk
        used = min(chunk, observations - index * chunk)
        part = slice(first, first + used)
        multiply(1, innovations[:, part], whiteners[index, :used, :used], 0, solved[:, part])
        mean_noise += noises[index] / len(whiteners)
        for mic in range(mics):
            own = solved[mic, first : first + used]
            noise_energy += noises[index] * dot(own, own) / mics
        for row in range(used):
            noise_degrees += noises[index] * dot(whiteners[index, row], whiteners[index, row])
    for mic in range(mics):
        energy += dot(innovations[mic], innovations[mic]) / mics
    return energy, noise_energy, noise_degrees, mean_noise


@compiled(allocates=True)
def _standard_scores(whitened: Matrices, innovation_power: float) -> Array:
    """(L⁻¹ X ψ)ᵀ w over its standard deviation, for each of Q's weights."""
    scores = empty(SHAPES, np.float64)
    for shape in range(SHAPES):
        score = variance = 0.0
        for mic in range(whitened.shape[1]):
            score -= dot(whitened[1 + shape, mic], whitened[CORRECTION, mic])
            variance += dot(whitened[1 + shape, mic], whitened[1 + shape, mic])
        scores[shape] = score / np.sqrt(variance * max(1, innovation_power) + TINY)
    return scores
