"""The room as users get it: its sources, the walls among them, and axes that follow those."""

from itertools import combinations

import numpy as np

from streamrir.dsp.signals import Array, ratio_db
from streamrir.files.sources import Source
from streamrir.geometry.registration import Registration
from streamrir.geometry.tracing import Survey
from streamrir.geometry.walls import SQUARE, Wall, are_scatterers, are_square, direct_of, levels_of, walls_of

LOWEST_CEILING_M = 2.0
WORST_WALL_M = 0.35  # of its image's error; one that is known less well is no wall that anyone could use


def sources_of(survey: Survey, registration: Registration) -> list[Source]:
    """As the first microphone that is heard has them, the loudest first."""
    scene, frames, errors = survey
    listed = []
    for channel, samples_m in zip(scene.channels, errors.of_sources(scene), strict=True):
        if channel.mic != scene.first_mic or not (sources := channel.sources).size:
            continue
        places_m = sources.places_m.copy()
        beside_m = np.linalg.norm(places_m[:, scene.spanned :], axis=1)  # on which side is not known
        if scene.spanned < 3:
            places_m[:, scene.spanned :] = np.outer(beside_m, np.eye(3 - scene.spanned)[-1])
        errors_m = np.sqrt(np.square(samples_m).sum(axis=1).mean(axis=1) + 2 * beside_m**2)
        levels_db = ratio_db(levels_of(sources, frames.hertz) ** 2)
        kinds = np.where(are_scatterers(sources), "scatterer", "image").tolist()
        kinds[direct_of(sources)] = "loudspeaker"
        columns = registration.applied(places_m).round(4).tolist(), errors_m.tolist(), levels_db.tolist(), kinds
        own = [
            Source(tuple(place), error, level, channel.loudspeaker + 1, kind)
            for place, error, level, kind in zip(*columns, strict=True)
        ]
        for wall in walls_of(sources, frames.hertz) if scene.spanned == 3 else ():
            if errors_m[wall.source] > WORST_WALL_M:
                continue
            distance_m = float(wall.distance_m * registration.scale)
            own[wall.source] = own[wall.source]._replace(kind="wall", wall_m=distance_m, reflection=wall.reflection)
        listed += own
    loudest_db = max((each.level_db for each in listed), default=0)
    return sorted(
        (each._replace(level_db=each.level_db - loudest_db) for each in listed), key=lambda each: -each.level_db
    )


def own_axes(survey: Survey) -> Registration:
    """Along two walls that are square, if there are such. Otherwise the path's own, the widest first."""
    scene = survey.scene
    sources = next(each.sources for each in scene.channels if each.sources.size)
    walls = walls_of(sources, survey.frames.hertz) if scene.spanned == 3 else []
    square = [pair for pair in combinations(walls, 2) if are_square(*pair)]
    axes = np.eye(3)
    if square:
        first, second = max(square, key=lambda pair: min(each.reflection * each.distance_m for each in pair))
        axes = np.linalg.qr(np.transpose([first.normal, second.normal]), "complete")[0]
        reaches_m = [[_reach_m(walls, sign * axis) for sign in (-1, 1)] for axis in axes.T]
        axes = _upright(axes, np.array(reaches_m), np.std(scene.path_m @ axes, axis=0))
    return Registration(axes, -scene.path_m.mean(axis=0) @ axes)


def _reach_m(walls: list[Wall], direction: Array) -> float:
    """From the loudspeaker to the wall that lies that way."""
    return min((each.distance_m for each in walls if each.normal @ direction > 1 - SQUARE), default=np.inf)


def _upright(axes: Array, reaches_m: Array, extents_m: Array) -> Array:
    """Most rooms are lower than they are wide, and most loudspeakers are nearer to the floor than to the ceiling."""
    sizes_m = np.where(reaches_m.sum(axis=1) < LOWEST_CEILING_M, np.inf, reaches_m.sum(axis=1))
    order = np.lexsort((extents_m, sizes_m))[::-1]
    return np.asarray((axes * np.where(reaches_m[:, 0] <= reaches_m[:, 1], 1, -1))[:, order])
