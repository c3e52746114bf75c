"""The adaptive tracker's measurement update, from which the rates, Q and R learn as well.

Each microphone's correction Δh, and its sensitivities ψ (to Q's weights) and U (to the rates), are rows of
one matrix, and go through the same Kalman gain. Δh and ψ are in the balanced scale that P has.
"""

import numpy as np

from streamrir.basics.machine.algebra import dot, gather
from streamrir.basics.machine.products import multiply, room
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array
from streamrir.methods.adaptive.measurement_noise import MeasurementNoise, surprise
from streamrir.methods.adaptive.process_noise import SHAPES, ProcessNoise
from streamrir.methods.adaptive.rates import RateLearner
from streamrir.methods.adaptive.regressors import REGRESSORS, Regressors, combine, fill
from streamrir.methods.kalman import Covariance, inverse_root

CORRECTION, WEIGHTS, RATES = 0, slice(1, 1 + SHAPES), slice(1 + SHAPES, None)  # a microphone's rows
# A block that pins down this many degrees of freedom counts half in tuning Q; a pause counts nothing.
HALF_INFORMATIVE = 1.0
TRIANGLE_ROWS = 16  # of L⁻¹ multiplied at once, each time with only the columns that are not zero


class Update:
    def __init__(
        self,
        covariance: Covariance,
        rates: RateLearner,
        process_noise: ProcessNoise,
        noise: MeasurementNoise,
        chunk: int,
    ) -> None:
        self._covariance, self._rates, self._process_noise, self._noise = covariance, rates, process_noise, noise
        self._chunk = chunk

    def __call__(self, rows: Regressors, errors: Array) -> Array:
        """Take whitened regressors and (mics, observations) errors; return Δh (mics, taps)."""
        chunks, balance = -(-errors.shape[1] // self._chunk), self._noise.balance
        roots, noises = np.empty((chunks, self._chunk, self._chunk), np.float32), np.empty(chunks)
        carried = self._process_noise.sensitivities, self._rates.sensitivities
        noise = self._noise.variance(errors, self._chunk)
        corrections, whitened = _filter(self._covariance.tiles, *carried, *rows, errors, *noise, roots, noises)
        self._rates.correct(whitened[:, RATES], whitened[:, CORRECTION], corrections, balance)
        solved, evidence = np.empty_like(errors), np.empty(SHAPES)
        likeliest_noise, innovation_ratio, freedom = _judge(whitened, roots, noises, solved, evidence)
        self._noise.learn(likeliest_noise)
        self._process_noise.weigh(evidence, innovation_ratio, freedom / (freedom + HALF_INFORMATIVE))
        self._process_noise.remember(corrections, combine(*rows, solved))
        return corrections / balance


_F2, _F3 = "f4[:, ::1]", "f4[:, :, ::1]"


@compiled("void(f4[:, :], f4[:, :], f4[:, :], f4[:, :])")
def _observe(columns: Array, tile: Array, rows: Array, sums: Array) -> None:
    """For one tile, with Xᵀ in `columns`: C into the first `rows`, and all of them times Xᵀ added to the `sums`."""
    multiply(1, columns.T, tile, 0, rows[: columns.shape[1]])
    multiply(1, rows, columns, 1, sums)


@compiled("void(f4[:, :], f4[:, :], f4[:, :], f4[:, :], f4[:, :])")
def _learn(root: Array, white: Array, gains: Array, tile: Array, rows: Array) -> None:
    """For one tile, with C in the first `rows`: G into `gains`, and P and the other rows corrected."""
    for first in range(0, len(root), TRIANGLE_ROWS):
        stop = min(first + TRIANGLE_ROWS, len(root))
        multiply(1, root[first:stop, :stop], rows[:stop], 0, gains[first:stop])
    multiply(1, white, gains, 1, rows[len(rows) - len(white) :])
    multiply(-1, gains.T, gains, 1, tile)


@compiled(f"Tuple(({_F2}, {_F3}))({_F3}, {_F3}, {_F3}, {REGRESSORS}, {_F2}, f8, f8, {_F3}, f8[::1])", allocates=True)
def _filter(
    covariance: Array,
    by_weight: Array,
    by_rate: Array,
    feed: Array,
    first_observed: int,
    step: int,
    shapes: Array,
    rumble: Array,
    errors: Array,
    noise: float,
    surprise_share: float,
    roots: Array,
    noises: Array,
) -> tuple[Array, Array]:
    """The equations of `kalman`, a chunk of observations at a time, on P, ψ and U in place.

    Returns Δh, and each microphone's rows whitened: w, −L⁻¹ X ψ and −Mᵀ. `roots` and `noises` get each chunk's L⁻¹ and R.
    """
    (mics, observations), (count, size, _), chunk = errors.shape, covariance.shape, roots.shape[1]
    per_mic = 1 + SHAPES + by_rate.shape[1]
    height = chunk + mics * per_mic
    # A tile's P, C and rows lie together, so that one visit to the cache serves the last chunk and the next.
    work = room(count * (size + height), size).reshape(count, size + height, -1)[:, :, :size]
    tiles, rows = work[:, :size], work[:, size:]
    for tile in range(count):
        taps = slice(tile * size, (tile + 1) * size)
        gather(covariance[tile], tiles[tile])
        for mic in range(mics):
            own = rows[tile, chunk + mic * per_mic :][:per_mic]
            gather(by_weight[mic, :, taps], own[WEIGHTS])
            gather(by_rate[mic, :, taps], own[RATES])

    whitened = np.zeros((mics * per_mic, observations), np.float32)
    columns, gains, sums, turned = room(size, chunk), room(chunk, size)[:, :size], room(height, chunk), room(chunk, chunk)
    for index in range(len(roots) + 1):
        first, last = index * chunk, max(index - 1, 0)
        used, before = min(chunk, observations - first), min(first, observations) - last * chunk
        sums[:] = 0
        for tile in range(count):
            if before:
                white = whitened[:, last * chunk : last * chunk + before]
                _learn(roots[last, :before], white, gains[:before], tiles[tile], rows[tile])
            if used > 0:
                fill(feed, first_observed, step, shapes, rumble, (tile * size, first), columns[:, :used])
                _observe(columns[:, :used], tiles[tile], rows[tile], sums[:, :used])
        if used > 0:
            misses, error_power, explained_power = sums[chunk:], 0.0, 0.0  # X times each row, less the errors
            for at in range(used):
                explained_power += sums[at, at] / used
                for mic in range(mics):
                    misses[mic * per_mic, at] -= errors[mic, first + at]
                    error_power += np.float64(misses[mic * per_mic, at]) ** 2 / (mics * used)
            sums[used:chunk] = 0
            raised = max(noise, surprise_share * surprise(error_power, explained_power))
            noises[index] = inverse_root(sums, raised, roots[index])
            gather(roots[index].T, turned[:, :chunk])
            multiply(-1, misses[:, :used], turned[:used, :used], 0, whitened[:, first : first + used])

    corrections = np.zeros((mics, count * size), np.float32)
    for tile in range(count):
        taps = slice(tile * size, (tile + 1) * size)
        gather(tiles[tile], covariance[tile])
        for mic in range(mics):
            own = rows[tile, chunk + mic * per_mic :][:per_mic]
            gather(own[:1], corrections[mic : mic + 1, taps])
            gather(own[WEIGHTS], by_weight[mic, :, taps])
            gather(own[RATES], by_rate[mic, :, taps])
    return corrections, whitened.reshape(mics, per_mic, observations)


@compiled(f"UniTuple(f8, 3)({_F3}, {_F3}, f8[::1], f4[:, ::1], f8[::1])")
def _judge(whitened: Array, roots: Array, noises: Array, solved: Array, evidence: Array) -> tuple[float, float, float]:
    """Split the innovations' energy and degrees of freedom between the noise and the state.

    Fills in S⁻¹ e and the evidence for each of Q's weights. Returns the likeliest R, the ratio of the state's energy
    to its degrees of freedom, and those.
    """
    (mics, observations), chunk = solved.shape, roots.shape[1]
    noise_energy, noise_freedom, mean_noise, energy = 0.0, TINY, 0.0, 0.0
    for index in range(len(roots)):
        first, used = index * chunk, min(chunk, observations - index * chunk)
        part = slice(first, first + used)
        multiply(1, whitened[:, CORRECTION, part], roots[index, :used, :used], 0, solved[:, part])
        mean_noise += noises[index] / len(roots)
        for mic in range(mics):
            noise_energy += (
                noises[index] * dot(solved[mic, first : first + used], solved[mic, first : first + used]) / mics
            )
        for row in range(used):
            noise_freedom += noises[index] * dot(roots[index, row], roots[index, row])
    for mic in range(mics):
        energy += dot(whitened[mic, CORRECTION], whitened[mic, CORRECTION]) / mics
    for shape in range(SHAPES):
        agreement = spread = 0.0
        for mic in range(mics):
            agreement -= dot(whitened[mic, 1 + shape], whitened[mic, CORRECTION])
            spread += dot(whitened[mic, 1 + shape], whitened[mic, 1 + shape])
        evidence[shape] = agreement / np.sqrt(spread * max(1, energy / observations) + TINY)
    freedom = max(observations - noise_freedom, 0)
    return mean_noise * noise_energy / noise_freedom, (energy - noise_energy + 1) / (freedom + 1), freedom
