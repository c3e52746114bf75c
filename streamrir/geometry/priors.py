"""What is expected of a scene before the sound is heard: a smooth path, and sources as far as their lags imply."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamrir.dsp.signals import Array
from streamrir.geometry.frames import HOP_S, LAGS_M, Frames
from streamrir.geometry.linearisation import Layout, own_equations, range_misses_m, slopes_of, slopes_of_misses
from streamrir.geometry.matching import Match
from streamrir.geometry.scene import Channel, Scene

JERK_M, JERK_DEGREES = 1.5e-4, 4.0  # Student's t for the path's third difference: a hand is smooth, but a motor stops
UNLOGGED_JERK_M = 1e-3  # where a log's course is a guess
RANGE_SPREAD_M = 0.012  # of an image source about its lag, as a wall's filter delays a little
# A weak source's range is set free where the wavefront's curvature says so by this many standard errors: furniture
# scatters from nearer than its lag.
FREE_RANGE, WEAK = 3.5, 0.3
THINNEST_M = 1e-3  # see `_occam_precision`
LINE_SCALE = 0.03  # the spread that it is held by; less than the sketch's error, as real wavefronts mislead


class Trust(NamedTuple):
    """How far things are expected to lie from where they are now."""

    guide_m: float  # the path from its guide, over a second
    direction_radians: float
    latency_m: float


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


def with_scale(scene: Scene, priors: Priors) -> Priors:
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
    precisions, pulls = own_equations(slopes_of(scene, channel), match)
    of_misses = slopes_of_misses(channel)
    by_miss = np.linalg.solve(precisions + np.eye(4) / LAGS_M**2, of_misses[..., None])[..., 0]
    free_misses_m = range_misses_m(scene, channel) + np.vecdot(by_miss, pulls)
    beyond_chance = np.maximum(free_misses_m**2 - FREE_RANGE**2 * np.vecdot(by_miss, of_misses), 0)
    energies = channel.sources.energies
    may_scatter = (energies < WEAK * energies.max(initial=0)) & (free_misses_m < 0) & scene.has_scatterers
    return np.asarray(1 / (RANGE_SPREAD_M**2 + beyond_chance * may_scatter))


def prior_equations(scene: Scene, priors: Priors, trust: Trust) -> tuple[Array, Array]:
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
        np.put_along_axis(of_misses, own, slopes_of_misses(channel), axis=1)
        of_misses[:, layout.latencies[channel.loudspeaker]] = 1
        precision += of_misses.T * ranges @ of_misses
        pulls -= of_misses.T @ (ranges * range_misses_m(scene, channel))
    return precision + np.diag(diagonal), pulls
