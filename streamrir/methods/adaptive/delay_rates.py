"""How fast each part of the RIR moves: the second stage of a two-stage Kalman filter (Friedland 1969).

The delay rate of tap n is u(n) = Σₖ θₖ φₖ(n): triangles on evenly spaced knots, plus the route's own rates as one more
φ, so that a route which is too slow, reversed or foreign just gets another weight. One more θ is a change of gain, as
when someone turns the volume. θ has the covariance Σ, and the sensitivity U = ∂h/∂θ goes through the first stage like
any error in h. Over a block of B samples, with the RIR's slope h′, the whitened errors w and M = L⁻¹ X U:

    time update          θ = D θ        Σ′ = D Σ D + noise        Uᵀ = Σ′⁻¹ D Σ (U + B h′ φ)ᵀ
    measurement update   Σ = (Σ⁻¹ + Mᵀ M)⁻¹        δθ = Σ Mᵀ w        h += U δθ

Only this small stage belongs to one microphone, which is why several can share P. U is most of the work that a
microphone adds. So in each of P's tiles it keeps only the knots that lie there, and a `reach` of more on each side.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.cholesky import invert
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.jit import compiled, copy, dot, empty, gather, multiply, subroutine, zeros
from streamrir.jit.layouts import Double, Integer, Matrices, Matrix, MatrixGrid, Scalar, Vector

KNOT_SPACING_S = 0.00075  # about the closest that two reflections can be and still be told apart
MOST_KNOTS = 30  # for one loudspeaker; their cost grows with the square
START_RATE = 4e-4  # standard deviation; 0.14 m/s along the sound's path
MAX_RATE = 5e-3  # 1.7 m/s
# The variance added a block is a fraction of the squared rates: what moves fast may change its speed fast.
# At rest it falls to the floor, or the rates would wander and warp a good estimate away during a pause.
RATE_NOISE_FRACTION = 0.006
RATE_NOISE_FLOOR = 3e-12
COMMON_FRACTION = 0.3  # of each variance, common to all taps, as with clock drift
RATE_FORGETTING = 0.992  # a block; unobserved motion dies away in 2 s
ROUTE_SPREAD = 0.3  # how far a route's pace is expected to be off
GAIN_NOISE = 2.5e-3  # the variance of a block's change in gain; follows a volume step within a few blocks

GAIN, ROUTE, FIRST_KNOT = range(3)  # the parts of θ
KNOTS = slice(FIRST_KNOT, None)


class _State(NamedTuple):
    parameters: Double[Matrix]  # θ, (mics, parameters)
    covariances: Double[Matrices]  # Σ
    informations: Double[Matrices]  # Σ⁻¹
    members: Integer[Matrix]  # the parts of θ that each tile has rows for: the gain, the route and a run of knots
    sensitivities: MatrixGrid  # Uᵀ, (tiles, members, mics, taps of a tile)


class _Model(NamedTuple):
    basis: MatrixGrid  # φ, shaped like Uᵀ
    forgetting: Double[Vector]  # D's diagonal
    knot_noise: Double[Matrix]  # the shape of the noise that grows with the rates
    fixed_noise: Double[Matrix]


class DelayRates:
    def __init__(self, tiles: int, size: int, channels: Channels, samplerate: int, reach: int) -> None:
        """For so many tiles of `size` taps for each loudspeaker. Each has knots of its own, but the more, the fewer."""
        mics, loudspeakers = channels
        taps = tiles * size
        self._taps = taps
        self._loudspeakers = loudspeakers
        most_knots = 2 * MOST_KNOTS // (loudspeakers + 1)
        knots = int(np.clip(round(taps / (KNOT_SPACING_S * samplerate)) + 1, 2, most_knots))
        distance = np.linspace(0, knots - 1, taps) - np.arange(knots)[:, None]
        knots, tiles = knots * loudspeakers, tiles * loudspeakers
        triangles = np.kron(np.eye(loudspeakers), np.maximum(0, 1 - np.abs(distance))).reshape(knots, tiles, size)
        own = triangles.any(axis=2)
        near = min(own.sum(axis=0).max() + 2 * reach, knots)
        nearby = np.clip(own.argmax(axis=0) - reach, 0, knots - near)[:, None] + np.arange(near)
        self.members = np.hstack([np.tile([GAIN, ROUTE], (tiles, 1)), FIRST_KNOT + nearby]).astype(np.int64)
        basis = np.zeros((*self.members.shape, mics, size), np.float32)
        basis[:, KNOTS] = triangles[nearby, np.arange(tiles)[:, None], None]

        knot_noise = np.pad(np.eye(knots) + COMMON_FRACTION, (FIRST_KNOT, 0))
        others = np.zeros(knots)
        forgetting = np.array([0, 1, *others + RATE_FORGETTING])
        fixed_noise = np.diag([GAIN_NOISE, 0, *others])
        self._model = _Model(basis, forgetting, knot_noise, fixed_noise)
        self._start_covariance = START_RATE**2 * knot_noise + np.diag([GAIN_NOISE, ROUTE_SPREAD**2, *others])
        parameters = np.zeros((mics, FIRST_KNOT + knots))
        covariances = np.tile(self._start_covariance, (mics, 1, 1))
        parameters[:, ROUTE] = 1
        self.sensitivities = np.zeros_like(basis)  # the first stage updates them in place
        self._state = _State(parameters, covariances, np.linalg.inv(covariances), self.members, self.sensitivities)

    @property
    def rates(self) -> Array:
        """u, as (mics, taps)."""
        return np.asarray(_rates(self._state.parameters, self.members, self._model.basis))

    def move(self, transition: Array) -> None:
        """Take U through the tiles of Aᵀ, as P has just gone."""
        _move(self.sensitivities, transition)

    def follow_route(self, rates: Array) -> None:
        self._model.basis[:, ROUTE] = rates.reshape(len(rates), len(self.members), -1).swapaxes(0, 1)

    def adopt_route(self) -> None:
        """Let the route's rates stand in for the learned ones."""
        self._state.parameters[:, ROUTE] = 1
        self.turn_corner()

    def restart(self, which: Array) -> None:
        self._state.parameters[which, KNOTS] = self.sensitivities[:, :, which] = 0
        self._state.covariances[which] = self._start_covariance
        self._state.informations[which] = np.linalg.inv(self._start_covariance)

    def turn_corner(self) -> None:
        """At a waypoint the motion may change at once; what was learned is kept as far as the route failed."""
        route_weight = self._state.parameters[:, ROUTE, None].clip(0, 1)
        self._state.parameters[:, KNOTS] *= 1 - route_weight
        self.sensitivities[:] = 0  # the new variance of θ says nothing of the path so far
        self._state.covariances[:] += route_weight[:, :, None] * self._start_covariance

    def slide(self, taps: int) -> None:
        knots = self._state.parameters[:, KNOTS]
        by_loudspeaker = knots.reshape(len(knots) * self._loudspeakers, -1)
        places = np.linspace(0, self._taps - 1, by_loudspeaker.shape[1])
        knots[:] = np.reshape([np.interp(places - taps, places, each) for each in by_loudspeaker], knots.shape)
        self.sensitivities[:] = 0

    def predict(self, rirs: Array, rates: Array, slopes: Array, samples: int) -> None:
        """The time update, for (mics, taps) that have been warped by `samples` at rates that are not known exactly."""
        _predict(self._state, self._model, rirs, rates, slopes, samples)

    def hold_back(self, observability: float) -> None:
        """Only this fraction of any motion can be seen, so learn as little."""
        self.sensitivities *= observability

    def correct(self, effects: Array, innovations: Array, corrections: Array, balance: Array) -> None:
        """The measurement update, from −Mᵀ (parameters, mics, observations), w (mics, observations) and Δh.

        The last two are the first stage's, in the scale of the (mics, 1) `balance`, and are corrected in place for δθ.
        """
        _correct(self._state, effects, innovations, corrections, balance)

    def error_energy(self) -> Array:
        """tr(U Σ Uᵀ): what the uncertain rates add to each RIR's error."""
        return np.asarray(_error_energy(self._state.covariances, self.members, self.sensitivities))


@subroutine
def _submatrix(matrix: Double[Matrix], members: Integer[Vector], part: Matrix) -> None:
    for row in range(len(members)):
        for column in range(len(members)):
            part[row, column] = matrix[members[row], members[column]]


@compiled(allocates=True)
def _rates(parameters: Double[Matrix], members: Integer[Matrix], basis: MatrixGrid) -> Array:
    """u = Σₖ θₖ φₖ"""
    tiles, count, mics, size = basis.shape
    rates = zeros((mics, tiles * size), np.float32)
    for mic in range(mics):
        for tile in range(tiles):
            own = rates[mic, tile * size :]
            for row in range(count):
                weight = np.float32(parameters[mic, members[tile, row]])
                for tap in range(size):
                    own[tap] += weight * basis[tile, row, mic, tap]
        for tap in range(tiles * size):
            rates[mic, tap] = min(max(rates[mic, tap], np.float32(-MAX_RATE)), np.float32(MAX_RATE))
    return rates


@compiled(allocates=True)
def _move(sensitivities: MatrixGrid, transition: Matrices) -> None:
    tiles, count, mics, size = sensitivities.shape
    before = empty((count * mics, size), np.float32)
    for tile in range(tiles):
        rows = sensitivities[tile].reshape(before.shape)
        gather(rows, before)
        multiply(1, before, transition[tile], 0, rows)


@subroutine
def _knot_variance(rates: Vector, slopes: Vector) -> float:
    """Of the noise on the knots, from the mean square rate of the taps that hold sound."""
    change_energy = 0.0
    for tap in range(len(rates)):
        change_energy += np.float64(rates[tap] * slopes[tap]) ** 2
    return RATE_NOISE_FRACTION * change_energy / (dot(slopes, slopes) + TINY) + RATE_NOISE_FLOOR


@subroutine
def _predict_parameters(state: _State, model: _Model, mic: int, knot_variance: float, carried: Double[Matrix]) -> None:
    """θ = D θ and Σ′ = D Σ D + noise. `carried` gets D Σ."""
    parameters = state.parameters[mic]
    covariance = state.covariances[mic]
    forgetting = model.forgetting
    for row in range(len(parameters)):
        parameters[row] *= forgetting[row]
        for column in range(len(parameters)):
            carried[row, column] = forgetting[row] * covariance[row, column]
            noise = knot_variance * model.knot_noise[row, column] + model.fixed_noise[row, column]
            covariance[row, column] = carried[row, column] * forgetting[column] + noise


@subroutine(allocates=True)
def _predict_sensitivities(
    state: _State, basis: MatrixGrid, mic: int, mix: Double[Matrix], slopes: Vector, samples: Scalar
) -> None:
    """Uᵀ = mix (U + B h′ φ)ᵀ"""
    sensitivities = state.sensitivities
    tiles, near, _, size = basis.shape
    moved, own_mix = empty((near, size), np.float32), empty((near, near), np.float32)
    for tile in range(tiles):
        slope = slopes[tile * size :]
        for row in range(near):
            for tap in range(size):
                moved[row, tap] = sensitivities[tile, row, mic, tap] + samples * slope[tap] * basis[tile, row, mic, tap]
        _submatrix(mix, state.members[tile], own_mix)
        multiply(1, own_mix, moved, 0, sensitivities[tile, :, mic])


@compiled(allocates=True)
def _predict(state: _State, model: _Model, rirs: Matrix, rates: Matrix, slopes: Matrix, samples: Scalar) -> None:
    tiles, _, mics, size = model.basis.shape
    count = len(model.forgetting)
    carried, mix = empty((count, count), np.float64), empty((count, count), np.float64)
    for mic in range(mics):
        _predict_parameters(state, model, mic, _knot_variance(rates[mic], slopes[mic]), carried)
        invert(state.covariances[mic], mix, state.informations[mic])
        multiply(1, state.informations[mic], carried, 0, mix)
        _predict_sensitivities(state, model.basis, mic, mix, slopes[mic], samples)
        for tile in range(tiles):  # a change of gain scales the RIR itself
            copy(rirs[mic, tile * size :], state.sensitivities[tile, GAIN, mic])


@subroutine
def _correct_rir(state: _State, mic: int, changes: Vector, correction: Vector) -> None:
    """Δh += U δθ"""
    tiles, near, _, size = state.sensitivities.shape
    for tile in range(tiles):
        target = correction[tile * size :]
        for row in range(near):
            amount = changes[state.members[tile, row]]
            sensitivity = state.sensitivities[tile, row, mic]
            for tap in range(size):
                target[tap] += amount * sensitivity[tap]


@compiled(allocates=True)
def _correct(state: _State, effects: Matrices, innovations: Matrix, corrections: Matrix, balance: Matrix) -> None:
    count, mics, observations = effects.shape
    columns = empty((observations, count), np.float64)
    white = empty((1, observations), np.float64)
    gradient = empty((1, count), np.float64)
    scratch, changes = empty((count, count), np.float64), empty((1, count), np.float32)
    for mic in range(mics):
        own = slice(mic, mic + 1)
        scale = np.float64(balance[mic, 0])
        parameters = state.parameters[mic]
        gather(effects[:, mic].T, columns)
        gather(innovations[own], white)
        multiply(scale**2, columns.T, columns, 1, state.informations[mic])  # Σ⁻¹ += Mᵀ M
        invert(state.informations[mic], scratch, state.covariances[mic])
        multiply(-scale, white, columns, 0, gradient)  # Mᵀ w
        for row in range(count):  # δθ = Σ Mᵀ w
            change = dot(state.covariances[mic, row], gradient[0])
            limit = MAX_RATE if row >= FIRST_KNOT else np.inf
            changes[0, row] = scale * change
            parameters[row] = min(max(parameters[row] + change, -limit), limit)
        multiply(1, changes, effects[:, mic], 1, innovations[own])  # w −= M δθ
        _correct_rir(state, mic, changes[0], corrections[mic])


@compiled(allocates=True)
def _error_energy(covariances: Double[Matrices], members: Integer[Matrix], sensitivities: MatrixGrid) -> Array:
    tiles, near, mics, size = sensitivities.shape
    spread = empty((near, size), np.float32)
    own = empty((near, near), np.float32)
    energies = zeros(mics, np.float64)
    for mic in range(mics):
        for tile in range(tiles):
            _submatrix(covariances[mic], members[tile], own)
            multiply(1, own, sensitivities[tile, :, mic], 0, spread)
            for row in range(near):
                energies[mic] += dot(spread[row], sensitivities[tile, row, mic])
    return energies
