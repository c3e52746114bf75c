"""Learn how fast each part of the RIR moves.

The delay rate of tap n is u(n) = Σₖ θₖ φₖ(n): triangles on evenly spaced knots, plus the route's own
rates as one more φ, so that a route which is too slow, reversed or foreign just gets another weight.
One more θ is a change of gain, as when someone turns the volume.

θ is the second stage of a two-stage Kalman filter (Friedland, 1969). U = ∂h/∂θ goes through the
first stage like any error in h. With M = L⁻¹ X U and the whitened errors w:

    Σ = (Σ⁻¹ + Mᵀ M)⁻¹        δθ = Σ Mᵀ w        h += U δθ

Only this small stage belongs to one microphone, which is why several can share P.
U is most of the work that a microphone adds. A local one keeps, in each of P's tiles, only the knots that lie there.
"""

import numpy as np

from streamrir.basics.machine.algebra import copy, dot, gather, invert
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
from streamrir.basics.signals import TINY, Array, Channels

KNOT_SPACING_S = 0.00075  # about the closest that two reflections can be and still be told apart
MOST_KNOTS = 30  # for one loudspeaker; their cost grows with the square
START_RATE = 4e-4  # standard deviation; 0.14 m/s along the sound's path
MAX_RATE = 5e-3  # 1.7 m/s
# The variance added a block is a share of the squared rates: what moves fast may change its speed fast.
# At rest it falls to the floor, or the rates would wander and warp a good estimate away during a pause.
RATE_NOISE_SHARE = 0.006
RATE_NOISE_FLOOR = 3e-12
COMMON_SHARE = 0.3  # of each variance, shared by all taps, as with clock drift
RATE_MEMORY = 0.992  # a block; unobserved motion dies away in 2 s
HOLD_BACK_BLOCKS = 20  # in which rates that cannot be seen shrink to the share that can
ROUTE_SPREAD = 0.3  # how far a route's pace is expected to be off
ROUTE_NOISE = 1e-4  # variance added to the route's weight a block
GAIN_NOISE = 2.5e-3  # the variance of a block's change in gain; follows a volume step within a few blocks


GAIN, ROUTE, FIRST_KNOT = range(3)  # the parts of θ
KNOTS = slice(FIRST_KNOT, None)


class RateLearner:
    def __init__(self, tiles: int, size: int, channels: Channels, samplerate: int, is_local: bool) -> None:
        """For so many tiles of `size` taps for each loudspeaker. Each has knots of its own, but the more, the fewer."""
        (mics, loudspeakers), taps = channels, tiles * size
        self._taps, self._loudspeakers, most_knots = taps, loudspeakers, 2 * MOST_KNOTS // (loudspeakers + 1)
        knots = int(np.clip(round(taps / (KNOT_SPACING_S * samplerate)) + 1, 2, most_knots))
        distance = np.linspace(0, knots - 1, taps) - np.arange(knots)[:, None]
        knots, tiles = knots * loudspeakers, tiles * loudspeakers
        triangles = np.kron(np.eye(loudspeakers), np.maximum(0, 1 - np.abs(distance))).reshape(knots, tiles, size)
        own = triangles.any(axis=2)
        near = own.sum(axis=0).max() if is_local else knots
        nearby = np.minimum(own.argmax(axis=0), knots - near)[:, None] + np.arange(near)
        # Which parts of θ each tile has rows for: the gain, the route and a run of knots.
        self.members = np.hstack([np.tile([GAIN, ROUTE], (tiles, 1)), FIRST_KNOT + nearby]).astype(np.int64)
        self._basis = np.zeros((*self.members.shape, mics, size), np.float32)  # φ
        self._basis[:, KNOTS] = triangles[nearby, np.arange(tiles)[:, None], None]
        knot_shape = np.pad(np.eye(knots) + COMMON_SHARE, (FIRST_KNOT, 0))
        others = np.zeros(knots)
        self._start_covariance = START_RATE**2 * knot_shape + np.diag([GAIN_NOISE, ROUTE_SPREAD**2, *others])
        self._noises = np.array([knot_shape, np.diag([GAIN_NOISE, ROUTE_NOISE, *others])])
        self._memory = np.array([0, 1, *others + RATE_MEMORY])
        self._weights = np.zeros((mics, FIRST_KNOT + knots))  # θ
        self._weights[:, ROUTE] = 1
        self._covariance = np.tile(self._start_covariance, (mics, 1, 1))  # Σ
        self._information = np.linalg.inv(self._covariance)
        self._sensitivities = np.zeros_like(self._basis)

    @property
    def rates(self) -> Array:
        """u, as (mics, taps)."""
        return np.asarray(_rates(self._weights, self.members, self._basis))

    @property
    def sensitivities(self) -> Array:
        """Uᵀ, as (tiles, members, mics, size). The first stage updates it in place."""
        return self._sensitivities

    def move(self, transition: Array) -> None:
        """Take U through the tiles of Aᵀ, as P has just gone."""
        _move(self._sensitivities, transition)

    def follow_route(self, rates: Array) -> None:
        self._basis[:, ROUTE] = rates.reshape(len(rates), len(self._basis), -1).swapaxes(0, 1)

    def trust_route(self) -> None:
        """Let the route's rates stand in for the learned ones."""
        self._weights[:, ROUTE] = 1
        self.turn_corner()

    def restart(self, which: Array) -> None:
        self._weights[which, KNOTS] = self._sensitivities[:, :, which] = 0
        self._covariance[which] = self._start_covariance
        self._information[which] = np.linalg.inv(self._start_covariance)

    def turn_corner(self) -> None:
        """At a waypoint the motion may change at once; what was learned is kept as far as the route failed."""
        trust = self._weights[:, ROUTE, None].clip(0, 1)
        self._weights[:, KNOTS] *= 1 - trust
        self._sensitivities[:] = 0  # the new doubt about θ is no doubt about the way here
        self._covariance += trust[:, :, None] * self._start_covariance

    def slide(self, taps: int) -> None:
        weights = self._weights[:, KNOTS].reshape(len(self._weights) * self._loudspeakers, -1)
        places = np.linspace(0, self._taps - 1, weights.shape[1])
        moved = [np.interp(places - taps, places, each) for each in weights]
        self._weights[:, KNOTS] = np.reshape(moved, (len(self._weights), -1))
        self._sensitivities[:] = 0

    def predict(self, rirs: Array, rates: Array, slopes: Array, samples: int) -> None:
        """Account for a warp of `samples` by rates that are not known exactly."""
        _predict(*self._state, self._basis, self._memory, self._noises, rirs, rates, slopes, samples)

    def hold_back(self, share: float) -> None:
        """Only this share of any motion can be seen, so learn as little, and let the rates die away."""
        self._sensitivities *= share
        self._weights[:, KNOTS] *= share ** (1 / HOLD_BACK_BLOCKS)

    def correct(self, effects: Array, innovations: Array, corrections: Array, balance: Array) -> None:
        """Take −Mᵀ (rates, mics, observations), w (mics, observations) and Δh after the first stage's update.

        The last two are in the scale of the (mics, 1) `balance`, and are corrected in place for δθ.
        """
        _correct(*self._state, effects, innovations, corrections, balance)

    def error_energy(self) -> Array:
        """tr(U Σ Uᵀ): what the uncertain rates add to each RIR's error."""
        return np.asarray(_error_energy(self._covariance, self.members, self._sensitivities))

    @property
    def _state(self) -> tuple[Array, ...]:
        return self._weights, self._covariance, self._information, self.members, self._sensitivities


_F2, _U, _D3, _MEMBERS = "f4[:, ::1]", "f4[:, :, :, ::1]", "f8[:, :, ::1]", "i8[:, ::1]"
_STATE = f"f8[:, ::1], {_D3}, {_D3}, {_MEMBERS}, {_U}"  # θ, Σ, Σ⁻¹, and Uᵀ with its members


@compiled(f"void(f8[:, ::1], i8[::1], {_F2})")
def _among(matrix: Array, members: Array, part: Array) -> None:
    for row in range(len(members)):
        for column in range(len(members)):
            part[row, column] = matrix[members[row], members[column]]


@compiled(f"{_F2}(f8[:, ::1], {_MEMBERS}, {_U})", allocates=True)
def _rates(weights: Array, members: Array, basis: Array) -> Array:
    tiles, count, mics, size = basis.shape
    rates = np.zeros((mics, tiles * size), np.float32)
    for mic in range(mics):
        for tile in range(tiles):
            own = rates[mic, tile * size :]
            for row in range(count):
                weight = np.float32(weights[mic, members[tile, row]])
                for tap in range(size):
                    own[tap] += weight * basis[tile, row, mic, tap]
        for tap in range(tiles * size):
            rates[mic, tap] = min(max(rates[mic, tap], np.float32(-MAX_RATE)), np.float32(MAX_RATE))
    return rates


@compiled(f"void({_U}, f4[:, :, ::1])", allocates=True)
def _move(sensitivities: Array, transition: Array) -> None:
    tiles, count, mics, size = sensitivities.shape
    before = np.empty((count * mics, size), np.float32)
    for tile in range(tiles):
        rows = sensitivities[tile].reshape(before.shape)
        gather(rows, before)
        multiply(1, before, transition[tile], 0, rows)


@compiled(f"void({_STATE}, {_U}, f8[::1], {_D3}, {_F2}, {_F2}, {_F2}, f4)", allocates=True)
def _predict(
    weights: Array,
    covariances: Array,
    informations: Array,
    members: Array,
    sensitivities: Array,
    basis: Array,
    memory: Array,
    noises: Array,
    rirs: Array,
    rates: Array,
    slopes: Array,
    samples: float,
) -> None:
    """θ′ = D θ, Σ′ = D Σ D + noise, and U′ᵀ = Σ′⁻¹ D Σ (U + samples · slopes · φ)ᵀ."""
    (tiles, near, mics, size), count = sensitivities.shape, len(memory)
    carried, mix = np.empty((count, count)), np.empty((count, count))
    pushed, own_mix = np.empty((near, size), np.float32), np.empty((near, near), np.float32)
    for mic in range(mics):
        change_energy = 0.0
        for tap in range(tiles * size):
            change_energy += np.float64(rates[mic, tap] * slopes[mic, tap]) ** 2
        knot_noise = RATE_NOISE_SHARE * change_energy / (dot(slopes[mic], slopes[mic]) + TINY) + RATE_NOISE_FLOOR
        for row in range(count):
            weights[mic, row] *= memory[row]
            for column in range(count):
                carried[row, column] = memory[row] * covariances[mic, row, column]
                noise = knot_noise * noises[0, row, column] + noises[1, row, column]
                covariances[mic, row, column] = carried[row, column] * memory[column] + noise
        invert(covariances[mic], mix, informations[mic])
        multiply(1, informations[mic], carried, 0, mix)
        for tile in range(tiles):
            own, slope = sensitivities[tile, :, mic], slopes[mic, tile * size :]
            for row in range(near):
                for tap in range(size):
                    push = samples * slope[tap] * basis[tile, row, mic, tap]
                    pushed[row, tap] = sensitivities[tile, row, mic, tap] + push
            _among(mix, members[tile], own_mix)
            multiply(1, own_mix, pushed, 0, own)
            copy(rirs[mic, tile * size :], sensitivities[tile, GAIN, mic])


@compiled(f"void({_STATE}, f4[:, :, ::1], {_F2}, {_F2}, {_F2})", allocates=True)
def _correct(
    weights: Array,
    covariances: Array,
    informations: Array,
    members: Array,
    sensitivities: Array,
    effects: Array,
    innovations: Array,
    corrections: Array,
    balance: Array,
) -> None:
    (count, mics, observations), (tiles, near, _, size) = effects.shape, sensitivities.shape
    columns, white, pulls = np.empty((observations, count)), np.empty((1, observations)), np.empty((1, count))
    spare, changes = np.empty((count, count)), np.empty((1, count), np.float32)
    for mic in range(mics):
        own, scale = slice(mic, mic + 1), np.float64(balance[mic, 0])
        gather(effects[:, mic].T, columns)
        gather(innovations[own], white)
        multiply(scale**2, columns.T, columns, 1, informations[mic])
        multiply(-scale, white, columns, 0, pulls)
        invert(informations[mic], spare, covariances[mic])
        for row in range(count):
            change, limit = dot(covariances[mic, row], pulls[0]), MAX_RATE if row >= FIRST_KNOT else np.inf
            changes[0, row], weights[mic, row] = scale * change, min(max(weights[mic, row] + change, -limit), limit)
        multiply(1, changes, effects[:, mic], 1, innovations[own])
        for tile in range(tiles):
            target = corrections[mic, tile * size :]
            for row in range(near):
                amount = changes[0, members[tile, row]]
                for tap in range(size):
                    target[tap] += amount * sensitivities[tile, row, mic, tap]


@compiled(f"f8[::1]({_D3}, {_MEMBERS}, {_U})", allocates=True)
def _error_energy(covariances: Array, members: Array, sensitivities: Array) -> Array:
    tiles, near, mics, size = sensitivities.shape
    spread, own, energies = np.empty((near, size), np.float32), np.empty((near, near), np.float32), np.zeros(mics)
    for mic in range(mics):
        for tile in range(tiles):
            _among(covariances[mic], members[tile], own)
            multiply(1, own, sensitivities[tile, :, mic], 0, spread)
            for row in range(near):
                energies[mic] += dot(spread[row], sensitivities[tile, row, mic])
    return energies
