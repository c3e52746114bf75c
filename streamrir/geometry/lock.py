"""Whether the sources are really there in each frame, which is what tells a right path from one that merely fits.

A wrong path is mostly right in parts. They are turned or mirrored against each other, each part has its own copies of
the weaker sources, and the lock breaks where they meet.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.geometry.linearisation import path_precisions, slopes_of
from streamrir.geometry.matching import Match
from streamrir.geometry.scene import Scene, Sources

FRAMES = 7  # over which that is judged
LEAST_PRESENCE = 0.6  # of the curvature that is expected, in the direction that has least
LEAST_EVIDENCE = 5.0  # log-likelihood a frame, likewise; a path that is free to follow the noise gains up to 3
LEAP_M = 0.02  # a change of the step from one frame to the next, at twice gravity; no hand does that
MASKED_M, MASKED_RATIO = 0.35, 5.0  # of lag, and of energy
ABSENT = 0.5  # of what is expected of a source, in one part of the path
# A path is in doubt if so large a share of its sound is astray, or so many of its sources are absent from one part.
# It is broken if both hold, or if far more are absent. Real walls end, so some images do come and go.
ASTRAY_SHARE, SOME_ABSENT, MANY_ABSENT = 0.01, 0.1, 0.3


class Lock(NamedTuple):
    """For each frame."""

    has_evidence: Array  # enough to place it in every direction
    is_locked: Array  # and the sources are there. A path that has slipped may fit the direct sound, but not every side
    shares: Array  # of the sources' sound

    @classmethod
    def of(cls, scene: Scene, matches: list[Match]) -> Self:
        expected, observed = np.zeros((2, len(scene.path_m), 3, 3))
        for channel, match in zip(scene.channels, matches, strict=True):
            slopes = slopes_of(scene, channel)
            own_expected, own_observed = _smoothed(match) * ~_are_masked(channel.sources)
            expected += path_precisions(slopes, own_expected)
            observed += path_precisions(slopes, np.minimum(own_observed, own_expected))  # none stands in for another
        sounds = np.sum([each.precisions.sum(axis=1) for each in matches], axis=0) + TINY
        energy = sum(each.sources.energies.sum() for each in scene.channels)
        has_evidence = np.linalg.eigvalsh(expected)[:, 0] * energy > LEAST_EVIDENCE * sounds.sum()
        is_present = np.linalg.eigvalsh(observed - LEAST_PRESENCE * expected)[:, 0] > 0
        leaps = np.linalg.norm(np.diff(scene.path_m - scene.guide.course_m, 2, axis=0), axis=1) > LEAP_M
        is_steady = ~maximum_filter1d(np.pad(leaps, 1), FRAMES)
        return cls(has_evidence, has_evidence & is_present & is_steady, sounds / sounds.sum())


class Parts(NamedTuple):
    """The frames in two groups, by which sources are present."""

    is_larger: Array  # for each frame: whether it is in the group that has more sound
    absent_fraction: float  # of the sources, from either group
    astray_share: float

    @classmethod
    def of(cls, scene: Scene, matches: list[Match]) -> Self:
        lock = Lock.of(scene, matches)
        expected, observed = np.concatenate([_smoothed(each) for each in matches], axis=2)
        surpluses = (observed - expected) / np.sqrt(expected.mean(axis=0) + TINY)
        is_first = np.linalg.svd(surpluses, full_matrices=False)[0][:, 0] > 0
        groups = np.array([is_first, ~is_first])
        is_absent = np.any(groups @ observed < ABSENT * (groups @ expected), axis=0)
        astray_share = float(lock.shares @ (lock.has_evidence & ~lock.is_locked))
        return cls(groups[np.argmax(groups @ lock.shares)], float(is_absent.mean()), astray_share)

    @property
    def is_in_doubt(self) -> bool:
        return self.astray_share > ASTRAY_SHARE or self.absent_fraction > SOME_ABSENT

    @property
    def is_broken(self) -> bool:
        return self.absent_fraction > (SOME_ABSENT if self.astray_share > ASTRAY_SHARE else MANY_ABSENT)


def _are_masked(sources: Sources) -> Array:
    """These may be no more than what a wrong path leaves of a far stronger source, and so prove nothing."""
    is_near = np.abs(sources.lags_m[:, None] - sources.lags_m) < MASKED_M
    return np.asarray(np.any(is_near & (MASKED_RATIO * sources.energies[:, None] < sources.energies), axis=1))


def _smoothed(match: Match) -> Array:
    return np.asarray(uniform_filter1d([match.precisions, match.observed], FRAMES, axis=1))
