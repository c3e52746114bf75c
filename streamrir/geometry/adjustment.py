"""Bundle adjustment (Triggs et al. 2000): Gauss–Newton steps for the path and all that it is measured against.

    [ P   C ] [ path  ]   [ p ]        P is banded, as only the path's smoothness joins its frames,
    [ Cᵀ  S ] [ others] = [ s ]        so it is eliminated first

`linearisation` says what the others are.
"""

from enum import Flag, auto
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from streamrir.dsp.signals import Array
from streamrir.geometry.frames import Frames
from streamrir.geometry.linearisation import Layout, moved, own_equations, slopes_of
from streamrir.geometry.matching import Band, Match, matched
from streamrir.geometry.priors import Priors, Trust, prior_equations, priors_of, with_scale
from streamrir.geometry.scene import Scene

FLAT = 1e14  # the precision of an axis that the path keeps out of
STEP_FRACTIONS = (1, 0.4, 0.1)
STEPPING = Trust(guide_m=0.03, direction_radians=0.18, latency_m=0.3)  # within which a step is about linear


class Free(Flag):
    """What is adjusted."""

    PATH = auto()
    OTHERS = auto()
    ALL = PATH | OTHERS


class Effort(NamedTuple):
    free: Free = Free.ALL
    steps: int = 4  # at most
    least_gain: float = 30.0  # of log-likelihood, for which another step is worth it


ON_PATH = Effort(Free.PATH)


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


def matches_of(scene: Scene, frames: Frames, top_hz: float) -> list[Match]:
    return [matched(scene, Band(frames, each, top_hz)) for each in scene.channels]


def adjusted(scene: Scene, frames: Frames, top_hz: float, effort: Effort) -> Scene:
    matches = matches_of(scene, frames, top_hz)
    for _ in range(effort.steps):
        priors = priors_of(scene, frames, matches, STEPPING)
        if effort.free is Free.ALL and not scene.guide.is_logged.any():
            priors = with_scale(scene, priors)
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


def system_of(scene: Scene, frames: Frames, matches: list[Match], priors: Priors, trust: Trust) -> System:
    layout = Layout.of(scene)
    count = len(scene.path_m)
    by_frame = np.tile(priors.guide_precision * np.eye(3) + priors.occam_precision, (count, 1, 1))
    by_frame += np.diag(FLAT * (np.arange(3) >= scene.dimensions))
    path_pulls = priors.guide_precision * (scene.guide.places_m - scene.path_m) - scene.path_m @ priors.occam_precision
    path_pulls -= priors.jerks.T @ (priors.jerks @ (scene.path_m - priors.course_m))
    coupling = np.zeros((count, 3, layout.size))
    precision, pulls = prior_equations(scene, priors, trust)
    basis = scene.slip.basis(frames.times_s)
    for channel, match, own in zip(scene.channels, matches, layout.sources, strict=True):
        slopes = slopes_of(scene, channel)
        weighted = slopes.by_path.mT * match.precisions[:, None]
        by_frame += weighted @ slopes.by_path
        path_pulls += np.vecdot(slopes.by_path.mT, match.pulls[:, None])

        own_precisions, own_pulls = own_equations(slopes, match)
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


def _diagonals(by_frame: Array, smoothness: sparse.csr_array) -> Array:
    """P as LAPACK takes it, with each frame's axes side by side."""
    whole = sparse.kron(smoothness, sparse.eye_array(3), "csr")
    whole += sparse.bsr_array((by_frame, np.arange(len(by_frame)), np.arange(len(by_frame) + 1))).tocsr()
    return np.array([np.pad(whole.diagonal(each), (each, 0)) for each in range(9, -1, -1)])
