"""The adaptive tracker's measurement update, from which the rates, Q and R learn as well.

Each microphone's correction Δh, and its sensitivities ψ (to Q's weights) and U (to the rates), are rows of
one matrix, and go through the same Kalman gain. All of it is in the balanced scale that P has.
"""

import numpy as np

from streamrir.basics.machine.algebra import dot, multiply
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array
from streamrir.methods.adaptive.measurement_noise import MeasurementNoise, surprise
from streamrir.methods.adaptive.process_noise import SHAPES, ProcessNoise
from streamrir.methods.adaptive.rates import RateLearner
from streamrir.methods.adaptive.regressors import REGRESSORS, Regressors, fill
from streamrir.methods.kalman import Covariance, inverse_root

CORRECTION, WEIGHTS, RATES = 0, slice(1, 1 + SHAPES), slice(1 + SHAPES, None)  # a microphone's rows
# A block that pins down this many degrees of freedom counts half in tuning Q; a pause counts nothing.
HALF_INFORMATIVE = 1.0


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
        (mics, observations), balance, chunk = errors.shape, self._noise.balance[:, None], self._chunk
        by_weight, by_rate = self._process_noise.sensitivities, balance * self._rates.sensitivities
        states = np.concatenate([np.zeros((mics, 1, by_rate.shape[2]), np.float32), by_weight, by_rate], axis=1)
        whitened = np.zeros((*states.shape[:2], observations), np.float32)
        whitened[:, CORRECTION] = errors
        chunks = -(-observations // chunk)
        roots, noises = np.empty((chunks, chunk, chunk), np.float32), np.empty(chunks)
        _filter(self._covariance.tiles, states, *rows, whitened, *self._noise.variance(errors, chunk), roots, noises)
        # The rows of `whitened` are now w, −L⁻¹ X ψ and −Mᵀ.
        rate_change = self._rates.correct(-whitened[:, RATES], whitened[:, CORRECTION], states[:, RATES] / balance)
        corrections = states[:, CORRECTION] + (rate_change @ states[:, RATES])[:, 0]
        whitened[:, CORRECTION] += (rate_change @ whitened[:, RATES])[:, 0]
        solved, evidence = np.empty_like(errors), np.empty(SHAPES)
        likeliest_noise, innovation_ratio, freedom = _judge(whitened, roots, noises, solved, evidence)
        self._noise.learn(likeliest_noise)
        self._process_noise.weigh(evidence, innovation_ratio, freedom / (freedom + HALF_INFORMATIVE))
        self._process_noise.remember(corrections, rows.combine(solved), states[:, WEIGHTS].copy())
        return corrections / self._noise.balance


_F3 = "f4[:, :, ::1]"


@compiled(f"void({_F3}, {_F3}, {REGRESSORS}, {_F3}, f8, f8, {_F3}, f8[::1])", allocates=True)
def _filter(
    tiles: Array,
    states: Array,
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
) -> None:
    """The equations of `kalman`, a chunk of observations at a time, on P and every row of `states` in place.

    Each row's `errors` are whitened in place, and `roots` and `noises` get each chunk's L⁻¹ and R.
    """
    mics, per_mic, _ = states.shape
    count, size, chunk = mics * per_mic, tiles.shape[1], roots.shape[1]
    states, errors = states.reshape(count, -1), errors.reshape(count, -1)
    crosses, gains = np.zeros((len(tiles), chunk, size), np.float32), np.zeros((chunk, size), np.float32)
    predicted, misses = np.zeros((chunk, chunk), np.float32), np.zeros((count, chunk), np.float32)
    columns = np.zeros((size, chunk), np.float32)
    for index in range(len(roots)):
        first, used = index * chunk, min(chunk, errors.shape[1] - index * chunk)
        white, whiten = errors[:, first : first + used], roots[index, :used, :used]
        predicted[:] = 0
        for tile in range(len(tiles)):
            fill(feed, first_observed, step, shapes, rumble, (tile * size, first, used), columns)
            multiply(1, columns[:, :used].T, tiles[tile], 0, crosses[tile, :used])
            multiply(1, crosses[tile, :used], columns[:, :used], 1, predicted[:used, :used])
            multiply(-1, states[:, tile * size : (tile + 1) * size], columns[:, :used], 1, white)
        error_power = explained_power = 0.0
        for at in range(used):
            explained_power += predicted[at, at] / used
            for row in range(count):
                misses[row, at] = white[row, at]
            for mic in range(mics):
                error_power += np.float64(white[mic * per_mic, at]) ** 2 / (mics * used)
        raised = max(noise, surprise_share * surprise(error_power, explained_power))
        noises[index] = inverse_root(predicted, raised, roots[index])
        multiply(1, misses[:, :used], whiten.T, 0, white)
        for tile in range(len(tiles)):
            multiply(1, whiten, crosses[tile, :used], 0, gains[:used])
            multiply(1, white, gains[:used], 1, states[:, tile * size : (tile + 1) * size])
            multiply(-1, gains[:used].T, gains[:used], 1, tiles[tile])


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
