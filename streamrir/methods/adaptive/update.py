"""The adaptive tracker's measurement update, from which the rates, Q and R learn as well.

Each microphone's correction Δh, and its sensitivities ψ (to Q's weights) and U (to the rates), are rows of
one matrix, and go through the same Kalman gain. Δh and ψ are in the balanced scale that P has.
"""

import numpy as np

from streamrir.basics.machine.algebra import dot, gather
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply, room
from streamrir.basics.signals import TINY, Array
from streamrir.methods.adaptive.measurement_noise import MeasurementNoise, surprise
from streamrir.methods.adaptive.process_noise import SHAPES, ProcessNoise
from streamrir.methods.adaptive.rates import FIRST_KNOT, RateLearner
from streamrir.methods.adaptive.regressors import REGRESSORS, Regressors, combine, fill
from streamrir.methods.kalman import Covariance, inverse_root

CORRECTION, RATES = 0, slice(1 + SHAPES, None)  # each has a row for every microphone
EVERYWHERE = 1 + SHAPES + FIRST_KNOT  # of those are in every tile; the knots' are only in some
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
        carried = self._process_noise.sensitivities, self._rates.members, self._rates.sensitivities
        noise = self._noise.variance(errors, self._chunk)
        corrections, whitened = _filter(self._covariance.tiles, *carried, *rows, errors, *noise, roots, noises)
        self._rates.correct(whitened[RATES], whitened[CORRECTION], corrections, balance)
        solved, evidence = np.empty_like(errors), np.empty(SHAPES)
        likeliest_noise, innovation_ratio, freedom = _judge(whitened, roots, noises, solved, evidence)
        self._noise.learn(likeliest_noise)
        self._process_noise.weigh(evidence, innovation_ratio, freedom / (freedom + HALF_INFORMATIVE))
        self._process_noise.remember(corrections, combine(*rows, solved))
        return corrections / balance


_VIEW, _F2, _F3 = "f4[:, :]", "f4[:, ::1]", "f4[:, :, ::1]"


@compiled(f"void({_VIEW}, {_VIEW}, {_VIEW}, i8, i8, {_VIEW})")
def _observe(columns: Array, tile: Array, rows: Array, common: int, skipped: int, sums: Array) -> None:
    """With one tile's Xᵀ in `columns`: C into the first `rows`, and all of them times Xᵀ added to their `sums`."""
    multiply(1, columns.T, tile, 0, rows[: columns.shape[1]])
    multiply(1, rows[:common], columns, 1, sums[:common])
    multiply(1, rows[common:], columns, 1, sums[common + skipped : len(rows) + skipped])


@compiled(f"void({_VIEW}, {_VIEW}, {_VIEW}, {_VIEW})")
def _narrow(root: Array, crosses: Array, gains: Array, tile: Array) -> None:
    """G from one tile's C, and P less Gᵀ G."""
    for first in range(0, len(root), TRIANGLE_ROWS):
        stop = min(first + TRIANGLE_ROWS, len(root))
        multiply(1, root[first:stop, :stop], crosses[:stop], 0, gains[first:stop])
    multiply(-1, gains.T, gains, 1, tile)


@compiled(f"void({_F2}, {_F2}, i8, f8, f8, {_F2}, f8[::1], {_F2}, {_VIEW})")
def _whiten(
    sums: Array,
    errors: Array,
    first: int,
    noise: float,
    surprise_share: float,
    root: Array,
    raised: Array,
    turned: Array,
    whitened: Array,
) -> None:
    """From one chunk's `sums`, X P Xᵀ and then X times each row: its L⁻¹, its R, and each row's errors whitened."""
    chunk, used, mics = len(root), whitened.shape[1], len(errors)
    misses, error_power, explained_power = sums[chunk:], 0.0, 0.0
    for at in range(used):
        explained_power += sums[at, at] / used
        for mic in range(mics):
            misses[mic, at] -= errors[mic, first + at]
            error_power += np.float64(misses[mic, at]) ** 2 / (mics * used)
    sums[used:chunk] = 0
    raised[0] = inverse_root(sums, max(noise, surprise_share * surprise(error_power, explained_power)), root)
    gather(root.T, turned[:, :chunk])
    multiply(-1, misses[:, :used], turned[:used, :used], 0, whitened)


@compiled(
    f"Tuple(({_F2}, {_F3}))({_F3}, {_F3}, i8[:, ::1], f4[:, :, :, ::1], {REGRESSORS}, {_F2}, f8, f8, {_F3}, f8[::1])",
    allocates=True,
)
def _filter(
    covariance: Array,
    by_weight: Array,
    members: Array,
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

    Returns Δh, and the rows' whitened errors: w, −L⁻¹ X ψ and −Mᵀ. `roots` and `noises` get each chunk's L⁻¹ and R.
    """
    (mics, observations), (tiles, size, _), chunk = errors.shape, covariance.shape, roots.shape[1]
    rates, common, total = (1 + SHAPES) * mics, EVERYWHERE * mics, (2 + SHAPES + members[-1, -1]) * mics
    # A tile's P, C and rows lie together, so that one visit to the cache serves the last chunk and the next.
    height = size + chunk + rates + members.shape[1] * mics
    work = room(tiles * height, size).reshape(tiles, height, -1)[:, :, :size]
    narrowed, observed, rows = work[:, :size], work[:, size:], work[:, size + chunk :]
    for tile in range(tiles):
        gather(covariance[tile], narrowed[tile])
        gather(by_weight.reshape(SHAPES * mics, -1)[:, tile * size :], rows[tile, mics:rates])
        gather(by_rate[tile].reshape(-1, size), rows[tile, rates:])

    whitened, sums, turned = np.empty((total, observations), np.float32), room(chunk + total, chunk), room(chunk, chunk)
    columns, gains = room(size, chunk), room(chunk, size)[:, :size]
    for index in range(len(roots) + 1):
        first, last = index * chunk, max(index - 1, 0)
        white, used = whitened[:, last * chunk : first], min(chunk, observations - first)
        sums[:] = 0
        for tile in range(tiles):
            skipped, gain = (members[tile, FIRST_KNOT] - FIRST_KNOT) * mics, gains[: white.shape[1]]
            if index:
                _narrow(roots[last, : len(gain)], observed[tile], gain, narrowed[tile])
                multiply(1, white, gain, 1, rows[tile, :common])
                multiply(1, white[common + skipped :], gain, 1, rows[tile, common:])
            if used > 0:
                fill(feed, first_observed, step, shapes, rumble, (tile * size, first), columns[:, :used])
                _observe(columns[:, :used], narrowed[tile], observed[tile], chunk + common, skipped, sums[:, :used])
        if used > 0:
            newest = whitened[:, first : first + used]
            _whiten(sums, errors, first, noise, surprise_share, roots[index], noises[index:], turned, newest)

    corrections = np.empty((mics, tiles * size), np.float32)
    for tile in range(tiles):
        taps = slice(tile * size, (tile + 1) * size)
        gather(narrowed[tile], covariance[tile])
        gather(rows[tile], corrections[:, taps])
        gather(rows[tile, mics:], by_weight.reshape(SHAPES * mics, -1)[:, taps])
        gather(rows[tile, rates:], by_rate[tile].reshape(-1, size))
    return corrections, whitened.reshape(-1, mics, observations)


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
        multiply(1, whitened[CORRECTION, :, part], roots[index, :used, :used], 0, solved[:, part])
        mean_noise += noises[index] / len(roots)
        for mic in range(mics):
            noise_energy += (
                noises[index] * dot(solved[mic, first : first + used], solved[mic, first : first + used]) / mics
            )
        for row in range(used):
            noise_freedom += noises[index] * dot(roots[index, row], roots[index, row])
    for mic in range(mics):
        energy += dot(whitened[CORRECTION, mic], whitened[CORRECTION, mic]) / mics
    for shape in range(SHAPES):
        agreement = spread = 0.0
        for mic in range(mics):
            agreement -= dot(whitened[1 + shape, mic], whitened[CORRECTION, mic])
            spread += dot(whitened[1 + shape, mic], whitened[1 + shape, mic])
        evidence[shape] = agreement / np.sqrt(spread * max(1, energy / observations) + TINY)
    freedom = max(observations - noise_freedom, 0)
    return mean_noise * noise_energy / noise_freedom, (energy - noise_energy + 1) / (freedom + 1), freedom
