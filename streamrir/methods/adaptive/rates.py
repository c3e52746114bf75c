"""Learn how fast each part of the RIR moves.

The delay rate of tap n is u(n) = Σₖ θₖ φₖ(n): triangles on evenly spaced knots, plus the route's own
rates as one more φ, so that a route which is too slow, reversed or foreign just gets another weight.
One more θ is a change of gain, as when someone turns the volume.

θ is the second stage of a two-stage Kalman filter (Friedland, 1969). U = ∂h/∂θ goes through the
first stage like any error in h. With M = L⁻¹ X U and the whitened errors w:

    Σ = (Σ⁻¹ + Mᵀ M)⁻¹        δθ = Σ Mᵀ w        h += U δθ

Only this small stage belongs to one microphone, which is why several can share P.
"""

import numpy as np

from streamrir.basics.machine.algebra import copy, dot, gather, invert
from streamrir.basics.machine.products import multiply
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array, Channels

KNOT_SPACING_S = 0.00075  # about the closest that two reflections can be and still be told apart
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

KNOTS, GAIN, ROUTE = slice(-2), -2, -1  # the parts of θ


class RateLearner:
    def __init__(self, taps: int, channels: Channels, samplerate: int, most_knots: int) -> None:
        """The loudspeakers' `taps` lie end to end. Each has knots of its own, but the more there are, the fewer."""
        (mics, loudspeakers), self._taps = channels, taps
        most_knots = 2 * most_knots // (loudspeakers + 1)
        knots = int(np.clip(round(taps / (KNOT_SPACING_S * samplerate)) + 1, 2, most_knots))
        distance = np.linspace(0, knots - 1, taps) - np.arange(knots)[:, None]
        knots *= loudspeakers
        self._basis = np.zeros((mics, knots + 2, loudspeakers * taps), np.float32)  # φ: the knots, the gain, the route
        self._basis[:, KNOTS] = np.kron(np.eye(loudspeakers), np.maximum(0, 1 - np.abs(distance)))
        knot_shape = np.pad(np.eye(knots) + COMMON_SHARE, (0, 2))
        others = np.zeros(knots)
        self._start_covariance = START_RATE**2 * knot_shape + np.diag([*others, GAIN_NOISE, ROUTE_SPREAD**2])
        self._noises = np.array([knot_shape, np.diag([*others, GAIN_NOISE, ROUTE_NOISE])])
        self._memory = np.array([*others + RATE_MEMORY, 0, 1])
        self._weights = np.zeros((mics, knots + 2))  # θ
        self._weights[:, ROUTE] = 1
        self._covariance = np.tile(self._start_covariance, (mics, 1, 1))  # Σ
        self._information = np.linalg.inv(self._covariance)
        self._sensitivities = np.zeros_like(self._basis)

    @property
    def rates(self) -> Array:
        """u, as (mics, taps)."""
        return np.asarray(_rates(self._weights, self._basis))

    @property
    def sensitivities(self) -> Array:
        """Uᵀ, as (mics, rates, taps). The first stage updates it in place."""
        return self._sensitivities

    def move(self, transition: Array) -> None:
        """Take U through the tiles of Aᵀ, as P has just gone."""
        _move(self._sensitivities.reshape(-1, self._sensitivities.shape[2]), transition)

    def follow_route(self, rates: Array) -> None:
        self._basis[:, ROUTE] = rates.reshape(len(rates), -1)

    def trust_route(self) -> None:
        """Let the route's rates stand in for the learned ones."""
        self._weights[:, ROUTE] = 1
        self.turn_corner()

    def restart(self, which: Array) -> None:
        self._weights[which, KNOTS] = self._sensitivities[which] = 0
        self._covariance[which] = self._start_covariance
        self._information[which] = np.linalg.inv(self._start_covariance)

    def turn_corner(self) -> None:
        """At a waypoint the motion may change at once; what was learned is kept as far as the route failed."""
        trust = self._weights[:, ROUTE, None].clip(0, 1)
        self._weights[:, KNOTS] *= 1 - trust
        self._sensitivities[:] = 0  # the new doubt about θ is no doubt about the way here
        self._covariance += trust[:, :, None] * self._start_covariance

    def slide(self, taps: int) -> None:
        weights = self._weights[:, KNOTS].reshape(self._basis[:, 0].size // self._taps, -1)
        places = np.linspace(0, self._taps - 1, weights.shape[1])
        moved = [np.interp(places - taps, places, each) for each in weights]
        self._weights[:, KNOTS] = np.reshape(moved, (len(self._weights), -1))
        self._sensitivities[:] = 0

    def predict(self, rirs: Array, rates: Array, slopes: Array, samples: int) -> None:
        """Account for a warp of `samples` by rates that are not known exactly."""
        state = self._weights, self._covariance, self._information, self._sensitivities
        _predict(*state, self._basis, self._memory, self._noises, rirs, rates, slopes, samples)

    def hold_back(self, share: float) -> None:
        """Only this share of any motion can be seen, so learn as little, and let the rates die away."""
        self._sensitivities *= share
        self._weights[:, KNOTS] *= share ** (1 / HOLD_BACK_BLOCKS)

    def correct(self, effects: Array, innovations: Array, corrections: Array, balance: Array) -> None:
        """Take −Mᵀ (mics, rates, observations), w (mics, observations) and Δh after the first stage's update.

        The last two are in the scale of the (mics, 1) `balance`, and are corrected in place for δθ.
        """
        state = self._weights, self._covariance, self._information, self._sensitivities
        _correct(*state, effects, innovations, corrections, balance)

    def error_energy(self) -> Array:
        """tr(U Σ Uᵀ): what the uncertain rates add to each RIR's error."""
        return np.asarray(_error_energy(self._covariance, self._sensitivities))


_F2, _F3, _D3 = "f4[:, ::1]", "f4[:, :, ::1]", "f8[:, :, ::1]"
_STATE = f"f8[:, ::1], {_D3}, {_D3}, {_F3}"  # θ, Σ, Σ⁻¹ and Uᵀ


@compiled(f"{_F2}(f8[:, ::1], {_F3})", allocates=True)
def _rates(weights: Array, basis: Array) -> Array:
    rates, rounded = np.zeros((len(basis), basis.shape[2]), np.float32), weights.astype(np.float32)
    for mic in range(len(rates)):
        multiply(1, rounded[mic : mic + 1], basis[mic], 0, rates[mic : mic + 1])
        for tap in range(rates.shape[1]):
            rates[mic, tap] = min(max(rates[mic, tap], np.float32(-MAX_RATE)), np.float32(MAX_RATE))
    return rates


@compiled(f"void({_F2}, {_F3})", allocates=True)
def _move(rows: Array, transition: Array) -> None:
    size = transition.shape[1]
    before = np.zeros((len(rows), size), np.float32)
    for tile in range(len(transition)):
        gather(rows[:, tile * size : (tile + 1) * size], before)
        multiply(1, before, transition[tile], 0, rows[:, tile * size : (tile + 1) * size])


@compiled(f"void({_STATE}, {_F3}, f8[::1], {_D3}, {_F2}, {_F2}, {_F2}, f4)", allocates=True)
def _predict(
    weights: Array,
    covariances: Array,
    informations: Array,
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
    mics, count, taps = sensitivities.shape
    carried, spare, pushed = np.zeros((count, count)), np.zeros((count, count)), np.empty((count, taps), np.float32)
    for mic in range(mics):
        changes = rates[mic] * slopes[mic]
        mean_square = dot(changes, changes) / (dot(slopes[mic], slopes[mic]) + TINY)
        knot_noise = RATE_NOISE_SHARE * mean_square + RATE_NOISE_FLOOR
        for row in range(count):
            weights[mic, row] *= memory[row]
            for tap in range(taps):
                pushed[row, tap] = sensitivities[mic, row, tap] + samples * slopes[mic, tap] * basis[mic, row, tap]
            for column in range(count):
                carried[row, column] = memory[row] * covariances[mic, row, column]
                noise = knot_noise * noises[0, row, column] + noises[1, row, column]
                covariances[mic, row, column] = carried[row, column] * memory[column] + noise
        invert(covariances[mic], spare, informations[mic])
        multiply(1, informations[mic], carried, 0, spare)
        multiply(1, spare.astype(np.float32), pushed, 0, sensitivities[mic])
        copy(rirs[mic], sensitivities[mic, GAIN])


@compiled(f"void({_STATE}, f4[:, :, :], f4[:, :], {_F2}, {_F2})", allocates=True)
def _correct(
    weights: Array,
    covariances: Array,
    informations: Array,
    sensitivities: Array,
    effects: Array,
    innovations: Array,
    corrections: Array,
    balance: Array,
) -> None:
    mics, count, observations = effects.shape
    columns, pulls = np.empty((observations, count)), np.empty((1, count))
    information, spare, changes = np.empty((count, count)), np.empty((count, count)), np.empty((1, count), np.float32)
    white = np.empty((1, observations))
    for mic in range(mics):
        own, scale = slice(mic, mic + 1), np.float64(balance[mic, 0])
        gather(effects[mic].T, columns)
        gather(innovations[own], white)
        for row in range(count):
            for column in range(count):
                information[row, column] = informations[mic, row, column]
        multiply(scale**2, columns.T, columns, 1, information)
        multiply(-scale, white, columns, 0, pulls)
        invert(information, spare, covariances[mic])
        for row in range(count):
            change, limit = dot(covariances[mic, row], pulls[0]), MAX_RATE if row < count + GAIN else np.inf
            changes[0, row], weights[mic, row] = change, min(max(weights[mic, row] + change, -limit), limit)
        multiply(balance[mic, 0], changes, sensitivities[mic], 1, corrections[own])
        multiply(balance[mic, 0], changes, effects[mic], 1, innovations[own])


@compiled(f"f8[::1]({_D3}, {_F3})", allocates=True)
def _error_energy(covariances: Array, sensitivities: Array) -> Array:
    spread, energies = np.empty(sensitivities.shape[1:], np.float32), np.zeros(len(covariances))
    for mic in range(len(energies)):
        multiply(1, covariances[mic].astype(np.float32), sensitivities[mic], 0, spread)
        energies[mic] = dot(spread.reshape(-1), sensitivities[mic].reshape(-1))
    return energies
