"""Bundle adjustment (Triggs et al. 2000): Gauss–Newton steps for the path and all that it is measured against.

    [ P   C ] [ path  ]   [ p ]        P is banded, as only the path's smoothness joins its frames,
    [ Cᵀ  S ] [ others] = [ s ]        so it is eliminated first

The others are each source's place and lag, then each loudspeaker's latency, and last the clocks' `slip`.
"""

from enum import Flag, auto
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from streamrir.dsp.signals import Array
from streamrir.geometry.frames import HOP_S, LAGS_M, Frames
from streamrir.geometry.matching import Band, Match, matched
from streamrir.geometry.scene import Channel, Scene

JERK_M, JERK_DEGREES = 1.5e-4, 4.0  # Student's t for the path's third difference: a hand is smooth, but a motor stops
UNLOGGED_JERK_M = 1e-3  # where a log's course is a guess
RANGE_SPREAD_M = 0.012  # of an image source about its lag, as a wall's filter delays a little
# A weak source's range is set free where the wavefront's curvature says so by this many standard errors: furniture
# scatters from nearer than its lag.
FREE_RANGE, WEAK = 3.5, 0.3
THINNEST_M = 1e-3  # see `_occam_precision`
LINE_SCALE = 0.03  # the spread that it is held by; less than the sketch's error, as real wavefronts mislead
FLAT = 1e14  # the precision of an axis that the path keeps out of
STEP_FRACTIONS = (1, 0.4, 0.1)


class Free(Flag):
    """What is adjusted."""

    PATH = auto()
    OTHERS = auto()
    ALL = PATH | OTHERS


class Effort(NamedTuple):
    free: Free = Free.ALL
    steps: int = 4  # at most
    least_gain: float = 30.0  # of log-likelihood, for which another step is worth it


class Trust(NamedTuple):
    """How far things are expected to lie from where they are now."""

    guide_m: float  # the path from its guide, over a second
    direction_radians: float
    latency_m: float


STEPPING = Trust(0.03, 0.18, 0.3)  # within which a step is about linear


class Layout(NamedTuple):
    """Where each of the others stands among them."""

    sources: list[Array]  # (sources, 4) for each channel
    latencies: Array
    slip: Array

    @classmethod
    def of(cls, scene: Scene) -> Self:
        sizes = [*(4 * each.sources.size for each in scene.channels), len(scene.latencies_m), len(scene.slip.values)]
        *sources, latencies, slip = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        return cls([each.reshape(-1, 4) for each in sources], latencies, slip)

    @property
    def size(self) -> int:
        return int(self.slip[-1]) + 1


class System(NamedTuple):
    path_factor: Array  # P's Cholesky factor, as its upper diagonals
    path_pulls: Array  # p
    coupling: Array  # C
    precision: Array  # S
    pulls: Array  # s

    def path_for(self, pulls: Array) -> Array:
        return np.asarray(cho_solve_banded((self.path_factor, False), pulls))

    @property
    def reduced_precision(self) -> Array:
        """The Schur complement of P."""
        return np.asarray(self.precision - self.coupling.T @ self.path_for(self.coupling))

    def step(self, free: Free) -> tuple[Array, Array]:
        """Of the (frames, 3) path, and of the others."""
        if free is Free.OTHERS:
            return np.zeros((len(self.path_pulls) // 3, 3)), np.linalg.solve(self.precision, self.pulls)
        others = np.zeros(len(self.pulls))
        if free is Free.ALL:
            pulls = self.pulls - self.coupling.T @ self.path_for(self.path_pulls)
            others = np.linalg.solve(self.reduced_precision, pulls)
        return self.path_for(self.path_pulls - self.coupling @ others).reshape(-1, 3), others


class Priors(NamedTuple):
    """They are weighed once for each step, so that its cost is a sum of squares."""

    jerks: sparse.csr_array  # the third differences, over their spreads
    course_m: Array  # (frames, 3): whose jerks cost nothing
    guide_precision: float
    occam_precision: Array  # (3, 3)
    range_precisions: list[Array]  # of each channel's sources

    def cost(self, scene: Scene) -> float:
        known = scene.known_latencies_m
        ranges = zip(scene.channels, self.range_precisions, strict=True)
        squares = (
            np.square(self.jerks @ (scene.path_m - self.course_m)).sum(),
            self.guide_precision * np.square(scene.path_m - scene.guide.places_m).sum(),
            np.vdot(scene.path_m @ self.occam_precision, scene.path_m),
            sum(precisions @ range_misses_m(scene, each) ** 2 for each, precisions in ranges),
            np.square((scene.latencies_m - known.mean) / known.spread).sum(),
            np.square(scene.slip.values / scene.slip.spreads).sum(),
        )
        return float(sum(squares)) / 2


def matches_of(scene: Scene, frames: Frames, top_hz: float) -> list[Match]:
    return [matched(scene, Band(frames, each, top_hz)) for each in scene.channels]


def adjusted(scene: Scene, frames: Frames, top_hz: float, effort: Effort) -> Scene:
    matches = matches_of(scene, frames, top_hz)
    for _ in range(effort.steps):
        priors = priors_of(scene, frames, matches, STEPPING)
        if effort.free is Free.ALL and not scene.guide.is_logged.any():
            priors = _with_scale(scene, priors)
        system = system_of(scene, frames, matches, priors, STEPPING)
        path_m, others = system.step(effort.free)
        cost = priors.cost(scene) + sum(each.cost for each in matches)
        for fraction in STEP_FRACTIONS:
            tried = moved(scene, fraction * path_m, fraction * others)
            tried_matches = matches_of(tried, frames, top_hz)
            if (gain := cost - priors.cost(tried) - sum(each.cost for each in tried_matches)) > 0:
                scene, matches = tried, tried_matches
                break
        if gain < effort.least_gain:
            break
    return scene


def moved(scene: Scene, path_m: Array, others: Array) -> Scene:
    """A source that steps sideways keeps its range."""
    layout = Layout.of(scene)
    channels = []
    for channel, own in zip(scene.channels, layout.sources, strict=True):
        steps = others[own]
        sources = channel.sources
        further_m = np.vecdot(steps[:, :3], sources.places_m) / sources.ranges_m
        ranges_m = np.maximum(sources.ranges_m + further_m, sources.ranges_m / 2)
        places_m = sources.places_m + steps[:, :3]
        places_m *= (ranges_m / np.linalg.norm(places_m, axis=1))[:, None]
        channels.append(
            channel._replace(sources=sources._replace(places_m=places_m, lags_m=sources.lags_m + steps[:, 3]))
        )
    return scene._replace(
        path_m=scene.path_m + path_m,
        channels=channels,
        latencies_m=scene.latencies_m + others[layout.latencies],
        slip=scene.slip._replace(values=scene.slip.values + others[layout.slip]),
    )


def range_misses_m(scene: Scene, channel: Channel) -> Array:
    """By how much each source is further away than an image source with its lag."""
    return np.asarray(channel.sources.ranges_m - channel.sources.lags_m + scene.latencies_m[channel.loudspeaker])


class Slopes(NamedTuple):
    """Of each source's lag in each frame."""

    by_path: Array  # (frames, sources, 3)
    by_source: Array  # (frames, sources, 4)


def slopes_of(scene: Scene, channel: Channel) -> Slopes:
    sources = channel.sources
    away = scene.path_m[:, None] - sources.places_m
    away /= np.linalg.norm(away, axis=2, keepdims=True)
    directions = sources.places_m / sources.ranges_m[:, None]
    by_source = np.pad(-away - directions, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    return Slopes(away, by_source)


def _slopes_of_misses(channel: Channel) -> Array:
    """(sources, 4), of `range_misses_m`."""
    directions = channel.sources.places_m / channel.sources.ranges_m[:, None]
    return np.pad(directions, ((0, 0), (0, 1)), constant_values=-1)


def priors_of(scene: Scene, frames: Frames, matches: list[Match], trust: Trust) -> Priors:
    differences = sparse.eye_array(len(frames.numbers), format="csr")
    for _ in range(3):
        differences = differences[1:] - differences[:-1]
    is_logged = scene.guide.is_logged
    course_m = scene.guide.course_m
    is_guess = (abs(differences) @ ~is_logged > 0) & is_logged.any()
    variances = np.where(is_guess, UNLOGGED_JERK_M, JERK_M) ** 2
    squares = np.square(differences @ (scene.path_m - course_m)).sum(axis=1)
    precisions = (JERK_DEGREES + 3) / (JERK_DEGREES * variances + squares)
    is_one_run = frames.numbers[3:] - frames.numbers[:-3] == 3
    jerks = sparse.diags_array(np.sqrt(precisions) * is_one_run) @ differences
    ranges = [_range_precisions(scene, *each) for each in zip(scene.channels, matches, strict=True)]
    return Priors(jerks, course_m, HOP_S / trust.guide_m**2, np.zeros((3, 3)), ranges)


def _with_scale(scene: Scene, priors: Priors) -> Priors:
    """Along a line the arrivals hardly tell the scale, so it is held near what the reverberation gave the sketch."""
    priors = priors._replace(occam_precision=_occam_precision(scene))
    if scene.dimensions > 1:
        return priors
    return priors._replace(guide_precision=1 / (LINE_SCALE**2 * np.square(scene.guide.places_m).sum()))


def _occam_precision(scene: Scene) -> Array:
    """On a line or a plane, a wider path with steeper rays sounds nearly the same, but needs a narrower cone of them.

    Integrating the directions out gives each source the factor 1 / √det(covariance) (MacKay 1992). This is its tangent.
    """
    covariance = scene.path_m.T @ scene.path_m + len(scene.path_m) * THINNEST_M**2 * np.eye(3)
    return np.asarray(sum(each.sources.size for each in scene.channels) * np.linalg.inv(covariance))


def _range_precisions(scene: Scene, channel: Channel, match: Match) -> Array:
    precisions, pulls = _own_equations(slopes_of(scene, channel), match)
    of_misses = _slopes_of_misses(channel)
    by_miss = np.linalg.solve(precisions + np.eye(4) / LAGS_M**2, of_misses[..., None])[..., 0]
    free_misses_m = range_misses_m(scene, channel) + np.vecdot(by_miss, pulls)
    beyond_chance = np.maximum(free_misses_m**2 - FREE_RANGE**2 * np.vecdot(by_miss, of_misses), 0)
    energies = channel.sources.energies
    may_scatter = (energies < WEAK * energies.max(initial=0)) & (free_misses_m < 0) & scene.has_scatterers
    return np.asarray(1 / (RANGE_SPREAD_M**2 + beyond_chance * may_scatter))


def _own_equations(slopes: Slopes, match: Match) -> tuple[Array, Array]:
    """(sources, 4, 4) and (sources, 4), for a path that is fixed."""
    by_source = slopes.by_source.transpose(1, 2, 0)
    return (by_source * match.precisions.T[:, None]) @ by_source.mT, np.vecdot(by_source, match.pulls.T[:, None])


def path_precisions(slopes: Slopes, precisions: Array) -> Array:
    """(frames, 3, 3), from those of the lags."""
    return np.asarray((slopes.by_path.mT * precisions[:, None]) @ slopes.by_path)


def system_of(scene: Scene, frames: Frames, matches: list[Match], priors: Priors, trust: Trust) -> System:
    layout = Layout.of(scene)
    count = len(scene.path_m)
    by_frame = np.tile(priors.guide_precision * np.eye(3) + priors.occam_precision, (count, 1, 1))
    by_frame += np.diag(FLAT * (np.arange(3) >= scene.dimensions))
    path_pulls = priors.guide_precision * (scene.guide.places_m - scene.path_m) - scene.path_m @ priors.occam_precision
    path_pulls -= priors.jerks.T @ (priors.jerks @ (scene.path_m - priors.course_m))
    coupling = np.zeros((count, 3, layout.size))
    precision, pulls = _prior_equations(scene, priors, trust)
    basis = scene.slip.basis(frames.times_s)
    for channel, match, own in zip(scene.channels, matches, layout.sources, strict=True):
        slopes = slopes_of(scene, channel)
        weighted = slopes.by_path.mT * match.precisions[:, None]
        by_frame += weighted @ slopes.by_path
        path_pulls += np.vecdot(slopes.by_path.mT, match.pulls[:, None])

        own_precisions, own_pulls = _own_equations(slopes, match)
        coupling[:, :, own] = weighted[..., None] * slopes.by_source[:, None]
        precision[own[:, :, None], own[:, None]] += own_precisions
        pulls[own] += own_pulls

        with_slip = np.tensordot(slopes.by_source * match.precisions[..., None], basis, (0, 0))
        coupling[:, :, layout.slip] += weighted.sum(axis=2)[..., None] * basis[:, None]
        precision[own[..., None], layout.slip] = precision[layout.slip, own[..., None]] = with_slip
        precision[np.ix_(layout.slip, layout.slip)] += basis.T * match.precisions.sum(axis=1) @ basis
        pulls[layout.slip] += basis.T @ match.pulls.sum(axis=1)
    factor = cholesky_banded(_diagonals(by_frame, priors.jerks.T @ priors.jerks))
    return System(factor, path_pulls.ravel(), coupling.reshape(-1, layout.size), precision, pulls)


def _prior_equations(scene: Scene, priors: Priors, trust: Trust) -> tuple[Array, Array]:
    """S and s without the sound."""
    layout = Layout.of(scene)
    known = scene.known_latencies_m
    diagonal, pulls = np.zeros((2, layout.size))
    diagonal[layout.latencies] = known.spread**-2.0 + trust.latency_m**-2
    pulls[layout.latencies] = (known.mean - scene.latencies_m) / known.spread**2
    diagonal[layout.slip] = scene.slip.spreads**-2.0
    pulls[layout.slip] = -scene.slip.values / scene.slip.spreads**2
    precision = np.zeros((layout.size, layout.size))
    for channel, ranges, own in zip(scene.channels, priors.range_precisions, layout.sources, strict=True):
        diagonal[own[:, :3]] = (trust.direction_radians * channel.sources.ranges_m[:, None]) ** -2
        diagonal[own[:, 3]] = LAGS_M**-2
        of_misses = np.zeros((len(own), layout.size))
        np.put_along_axis(of_misses, own, _slopes_of_misses(channel), axis=1)
        of_misses[:, layout.latencies[channel.loudspeaker]] = 1
        precision += of_misses.T * ranges @ of_misses
        pulls -= of_misses.T @ (ranges * range_misses_m(scene, channel))
    return precision + np.diag(diagonal), pulls


def _diagonals(by_frame: Array, smoothness: sparse.csr_array) -> Array:
    """P as LAPACK takes it, with each frame's axes side by side."""
    whole = sparse.kron(smoothness, sparse.eye_array(3), "csr")
    whole += sparse.bsr_array((by_frame, np.arange(len(by_frame)), np.arange(len(by_frame) + 1))).tocsr()
    return np.array([np.pad(whole.diagonal(each), (each, 0)) for each in range(9, -1, -1)])
