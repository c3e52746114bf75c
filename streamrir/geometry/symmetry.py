"""A loudspeaker that stands about midway between two walls sounds nearly the same on both sides of the room's middle.

A stroke across that plane may then be found mirrored in it, and keep its lock. What tells is the path's twin: its
mirror image among the same sources.
"""

from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from streamrir.dsp.signals import TINY, Array
from streamrir.geometry.adjustment import ON_PATH, adjusted
from streamrir.geometry.frames import Frames
from streamrir.geometry.lock import FRAMES, LEAST_EVIDENCE
from streamrir.geometry.reconstruction import STAGES, TOP_HZ, explained_by_frame, explained_ratio, readapted
from streamrir.geometry.scene import Scene, along

STRONGEST = 12  # sources, among which the two walls' images are sought
LEAST_APART_M, MOST_ENERGY_RATIO = 1.0, 4.0  # of those two
TOUCH_M = 0.04  # a path that stays further from the plane cannot have crossed it
LOW_HZ = STAGES[0].top_hz  # up to which the planes are compared, as a twin is at first centimetres off
NEAR_M = 0.2  # to the twin, within which they are compared
SAME_M = 0.01  # a twin that is nearer than this has only found the path again
# Of what a stroke explains, that its twin does. In simulated rooms it is over 0.88 for a wrong stroke, as the sources
# adapt to that; and hardly ever over 0.8 if the loudspeaker is 30 cm off the middle.
TOSS_UP = 0.85
TRIED_RATIOS, ROUNDS = (1.0, 0.93), 3  # strokes beyond each in turn are tried on the other side


class Twin(NamedTuple):
    """For each frame."""

    path_m: Array
    apart_m: Array  # from the path
    ratios: Array  # of the sound that it explains to that of the path, over the stroke from one touch to the next

    @classmethod
    def of(cls, scene: Scene, frames: Frames) -> Self:
        """In the likeliest plane that the path touches. With none, or a log that tells the sides, it is the path."""
        if scene.guide.is_logged.any() or not (twins := _mirrored(scene)):
            return cls(scene.path_m, *np.zeros((2, len(scene.path_m))))
        twin = _likeliest(twins, scene, frames)
        for top_hz in (LOW_HZ, STAGES[1].top_hz, TOP_HZ):
            twin = adjusted(twin, frames, top_hz, ON_PATH)
        apart_m = np.linalg.norm(twin.path_m - scene.path_m, axis=1)
        touches = find_peaks(-apart_m, -2 * TOUCH_M, prominence=SAME_M)[0]
        strokes = np.searchsorted(touches, np.arange(len(apart_m)), "right")
        explained = np.array([explained_by_frame(each, frames) for each in (twin, scene)])
        by_twin, by_path = (np.bincount(strokes, apart_m * each)[strokes] for each in explained)
        # A path may also leap to the wrong side amid a stroke.
        is_better = uniform_filter1d(explained[0] - explained[1], FRAMES) > LEAST_EVIDENCE
        return cls(twin.path_m, apart_m, np.maximum(by_twin / (np.abs(by_path) + TINY), is_better))

    def are_over(self, ratio: float) -> Array:
        return np.asarray((self.ratios >= ratio) & (self.apart_m > SAME_M))

    @property
    def errors_m(self) -> Array:
        """The expected distance from the truth, where either side is as likely."""
        return np.asarray(self.apart_m / 2 * self.are_over(TOSS_UP))


def on_better_sides(scene: Scene, frames: Frames) -> Scene:
    for _ in range(ROUNDS):
        if not (better := _with_strokes_mirrored(scene, frames)):
            break
        scene = better
    return scene


def _with_strokes_mirrored(scene: Scene, frames: Frames) -> Scene | None:
    """If that explains more, once the sources have adapted."""
    twin = Twin.of(scene, frames)
    if not (tries := list(filter(np.any, map(twin.are_over, TRIED_RATIOS)))):
        return None
    unmirrored = readapted(scene, frames)
    for is_tried in tries:
        rival = readapted(along(scene, np.where(is_tried[:, None], twin.path_m, scene.path_m)), frames)
        if explained_ratio(rival, unmirrored, frames) > 1:
            return rival
    return None


def _mirrored(scene: Scene) -> list[Scene]:
    """In each plane that lies midway between two like sources."""
    sources = max((each.sources for each in scene.channels), key=lambda each: each.energies.sum())
    sources = sources.only(np.argsort(-sources.energies)[:STRONGEST])
    twins = []
    for first, second in combinations(range(sources.size), 2):
        across_m = (sources.places_m[first] - sources.places_m[second]) * (np.arange(3) < scene.spanned)
        apart_m = np.linalg.norm(across_m)
        if apart_m < LEAST_APART_M or sources.energies[first] > MOST_ENERGY_RATIO * sources.energies[second]:
            continue
        normal = across_m / apart_m
        later_m = sources.lags_m[first] - sources.lags_m[second]
        heights_m = scene.path_m @ normal - later_m * sources.ranges_m[[first, second]].mean() / apart_m
        if np.abs(heights_m).min() < TOUCH_M:
            twins.append(along(scene, scene.path_m - 2 * np.outer(heights_m, normal)))
    return twins


def _likeliest(twins: list[Scene], scene: Scene, frames: Frames) -> Scene:
    """Near its plane, as a room that is not quite symmetric tells the sides apart further out."""
    by_path = explained_by_frame(scene, frames, LOW_HZ)

    def ratio(twin: Scene) -> float:
        apart_m = np.linalg.norm(twin.path_m - scene.path_m, axis=1)
        weights = apart_m * (apart_m < NEAR_M)
        return float(weights @ explained_by_frame(twin, frames, LOW_HZ) / (abs(weights @ by_path) + TINY))

    return max(twins, key=ratio)
