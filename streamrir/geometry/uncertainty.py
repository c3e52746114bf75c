"""How far a scene can be trusted, by samples of the Gaussian that the adjustment's equations describe.

That holds only near the right minimum. So each frame is first asked whether it has a `lock`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_banded, solve_triangular

from streamrir.dsp.signals import Array
from streamrir.geometry.adjustment import System, system_of
from streamrir.geometry.frames import Frames
from streamrir.geometry.linearisation import Layout
from streamrir.geometry.matching import Match
from streamrir.geometry.priors import Trust, priors_of
from streamrir.geometry.scene import Scene

SAMPLES = 48
UNKNOWN = Trust(guide_m=0.5, direction_radians=1.0, latency_m=np.inf)  # no guide may stand in for the sound
# Arrivals that are not modelled bend those that are, and alike on every pass. In simulated rooms with furniture, the
# sources' errors are so many times what noise alone gives, and those of single frames so many.
SOURCE_MARGIN, FRAME_MARGIN = 2.5, 1.3
GRAZING = {1: 3.0, 2: 0.7, 3: 1.0}  # over the number of sources: how far the scale may be off, by the path's dimensions
LINE_ERROR = 0.02  # of a line's length, that its sketch leaves in it
FLAT_FRACTION = 1e-3  # of the path's extent, that counts as none


class Errors(NamedTuple):
    """Samples of them, with the last axis for the samples."""

    others: Array  # of the sources, the latencies and the slip, as `adjustment` orders them
    gauges: Array  # (12, samples): the change of axes that brings each sample's path back onto the scene's

    def of_sources(self, scene: Scene) -> list[Array]:
        """Each channel's (sources, 3, samples)."""
        pairs = zip(scene.channels, Layout.of(scene).sources, strict=True)
        return [self.others[own[:, :3]] - _affine_basis(each.sources.places_m) @ self.gauges for each, own in pairs]

    def of_latencies(self, scene: Scene) -> Array:
        return np.asarray(np.std(self.others[Layout.of(scene).latencies], axis=1))

    @property
    def none(self) -> "Errors":
        """As if the sources were known exactly."""
        return Errors(0 * self.others, 0 * self.gauges)

    def of_drift(self, scene: Scene) -> float:
        return float(np.std(self.others[Layout.of(scene).slip[0]]))


def errors_of(scene: Scene, frames: Frames, matches: list[Match]) -> Errors:
    system = _open_system(scene, frames, matches)
    root = cholesky(system.reduced_precision)
    random = np.random.default_rng(0)
    others = SOURCE_MARGIN * solve_triangular(root, random.standard_normal((len(root), SAMPLES)))
    basis = _affine_basis(scene.path_m).reshape(-1, 12)
    paths_m = -system.path_for(system.coupling @ others)
    rigid = _RIGID @ np.linalg.lstsq(basis @ _RIGID, paths_m, FLAT_FRACTION)[0]
    stretches = np.linalg.lstsq(basis, paths_m - basis @ rigid, FLAT_FRACTION)[0]
    stretch = np.sqrt(np.square(basis @ stretches).sum(axis=0).mean()) / np.linalg.norm(scene.path_m)
    most = 0 if scene.guide.is_logged.any() else _bound_on_stretch(scene)  # a log gives the scale
    gauges = rigid + stretches * (1 - most / np.hypot(most, stretch))
    if most and scene.spanned == 1:
        gauges[0] += LINE_ERROR * random.standard_normal(SAMPLES)
    return Errors(others, gauges)


def _bound_on_stretch(scene: Scene) -> float:
    """No ray is flatter than a line or a plane, and among many a few come close. The Gaussian knows no such bound."""
    return GRAZING[scene.spanned] / max(each.sources.size for each in scene.channels)


def path_errors_m(scene: Scene, frames: Frames, matches: list[Match], errors: Errors) -> Array:
    """(frames, 3): the RMS error along each axis. The frames need not be those that gave the sources' errors."""
    system = _open_system(scene, frames, matches)
    noise = np.random.default_rng(1).standard_normal((len(system.path_pulls), SAMPLES))
    own = FRAME_MARGIN * solve_banded((0, len(system.path_factor) - 1), system.path_factor, noise)
    shared = -system.path_for(system.coupling @ errors.others)
    shared -= _affine_basis(scene.path_m).reshape(-1, 12) @ errors.gauges
    return np.sqrt(np.mean(own**2 + shared**2, axis=1)).reshape(-1, 3)


def _open_system(scene: Scene, frames: Frames, matches: list[Match]) -> System:
    """In three dimensions, as a path is a line only if the sound would have shown it leave that."""
    scene = scene._replace(dimensions=3)
    return system_of(scene, frames, matches, priors_of(scene, frames, matches, UNKNOWN), UNKNOWN)


def _affine_basis(places_m: Array) -> Array:
    """(places, 3, 12): how each moves with each entry of a (3, 4) affine map."""
    return np.einsum("ab,pc->pabc", np.eye(3), np.pad(places_m, ((0, 0), (0, 1)), constant_values=1)).reshape(-1, 3, 12)


# (12, 6): the affine maps that are small turns, and shifts.
_RIGID = np.transpose([np.column_stack([np.cross(each[:3], np.eye(3)), each[3:]]).ravel() for each in np.eye(6)])
