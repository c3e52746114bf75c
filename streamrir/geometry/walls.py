"""The walls that image sources imply. Each is the plane halfway between the loudspeaker and its first image in it."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.geometry.scene import Normal, Sources

LEVEL_HZ = (500, 2500)  # lower, the sources overlap; higher, loudspeakers beam
DIRECT = 0.1  # of the strongest source's energy, that the direct sound has at least
LEAST_REFLECTION = 0.3  # of a wall; what is weaker is furniture, ...
PLAIN_REFLECTION = 0.5  # ... and so is what is weaker than this and askew to the other walls
DETOUR_M = 0.2  # beyond which a source is no image
SQUARE = 0.1  # the cosine within which two walls are roughly square
NEAREST_M = 0.05  # of a wall to the loudspeaker
# An image is of a higher order if it lies this fraction of the way to a wall's image or more, with so much slack
# for each metre from the loudspeaker (Dokmanić et al. 2013).
BEHIND, SLACK = 0.8, 0.05
SQUARE_RADIANS = 0.009  # builders keep to about half a degree
PLACE_M, DIRECTION_RADIANS = 0.015, 0.003  # by which an image's place is uncertain, but for the latency
ASKEW = 0.02  # the likelihood of a pair of walls that are neither square nor parallel, beside one that is just so
TRIED_M = np.arange(-2, 2, 0.005)  # changes of the latency


class Wall(NamedTuple):
    source: int  # its image
    normal: Array  # from the loudspeaker towards it
    distance_m: float  # likewise
    reflection: float  # of the pressure, times what the loudspeaker's directivity takes away


def direct_of(sources: Sources) -> int:
    """The one that is the loudspeaker."""
    return int(np.where(sources.energies >= DIRECT * sources.energies.max(), sources.lags_m, np.inf).argmin())


def levels_of(sources: Sources, hertz: Array) -> Array:
    """Of each one's pressure at the origin."""
    return np.sqrt(power(sources.spectra[:, slice(*np.searchsorted(hertz, LEVEL_HZ))]).mean(axis=1))


def walls_of(sources: Sources, hertz: Array) -> list[Wall]:
    """The loudest first, as a wall's image is louder than those behind it. No wall may hide another."""
    direct = direct_of(sources)
    levels = levels_of(sources, hertz)
    reflections = levels * sources.ranges_m / (levels[direct] * sources.ranges_m[direct] + TINY)
    offsets_m = sources.places_m - sources.places_m[direct]
    apart_m = np.linalg.norm(offsets_m, axis=1)
    is_candidate = (reflections > LEAST_REFLECTION) & (apart_m > 2 * NEAREST_M) & ~are_scatterers(sources)
    is_candidate &= sources.lags_m > sources.lags_m[direct]
    loudest_first = sorted(np.flatnonzero(is_candidate).tolist(), key=lambda each: -sources.energies[each])
    candidates = [
        Wall(at, offsets_m[at] / apart_m[at], apart_m[at] / 2, float(reflections[at])) for at in loudest_first
    ]
    first_plain = [each for each in candidates if each.reflection > PLAIN_REFLECTION][:1]
    walls = list[Wall]()
    for wall in candidates if first_plain else ():
        is_aligned = all(
            are_square(wall, each) or abs(wall.normal @ each.normal) > 1 - SQUARE**2 for each in walls or first_plain
        )
        is_plain = is_aligned or wall.reflection > PLAIN_REFLECTION
        if is_plain and not any(_hides(wall, each) or _hides(each, wall) for each in walls):
            walls.append(wall)
    return walls


def are_scatterers(sources: Sources) -> Array:
    """They lie nearer than their lags imply, as the sound has come to them from the loudspeaker."""
    detours_m = sources.lags_m - sources.ranges_m
    return np.asarray(detours_m > detours_m[direct_of(sources)] + DETOUR_M)


def are_square(first: Wall, second: Wall) -> bool:
    return bool(abs(first.normal @ second.normal) < SQUARE)


def _hides(wall: Wall, other: Wall) -> bool:
    return bool(other.distance_m * (other.normal @ wall.normal - SLACK) > BEHIND * wall.distance_m)


def squaring_change_m(sources: Sources, hertz: Array, spread_m: float) -> Normal:
    """By how much further all sources should lie, given that most walls are square or parallel to each other.

    The wavefronts' curvature has given their ranges to `spread_m`. A room that is askew leaves it at that.
    """
    if not sources.size:
        return Normal(np.array(0.0), np.array(spread_m))
    chosen = [direct_of(sources), *(each.source for each in walls_of(sources, hertz))]
    ranges_m = sources.ranges_m[chosen]
    changes_m = TRIED_M[ranges_m[0] + TRIED_M > NEAREST_M]
    places_m = sources.places_m[chosen] * (1 + changes_m[:, None] / ranges_m)[..., None]
    offsets_m = places_m[:, 1:] - places_m[:, :1]
    apart_m = np.linalg.norm(offsets_m, axis=2)
    normals = offsets_m / apart_m[..., None]
    variances = (PLACE_M**2 + (DIRECTION_RADIANS * ranges_m[1:]) ** 2) / apart_m**2
    first, second = np.triu_indices(len(chosen) - 1, 1)
    angles = np.arccos(np.vecdot(normals[:, first], normals[:, second]).clip(-1, 1))
    misses = np.minimum(np.abs(angles - np.pi / 2), np.pi - angles)
    spreads = np.sqrt(SQUARE_RADIANS**2 + variances[:, first] + variances[:, second])
    likelihoods = ASKEW + SQUARE_RADIANS / spreads * np.exp(-np.square(misses / spreads) / 2)
    # Student's t with 3 degrees of freedom, as furniture can mislead the curvature badly.
    chances = softmax(np.log(likelihoods).sum(axis=1) - 2 * np.log1p(np.square(changes_m / spread_m) / 3))
    mean_m = chances @ changes_m
    return Normal(mean_m, np.sqrt(chances @ (changes_m - mean_m) ** 2))
