"""What is being fitted: a path, and the point sources that each microphone hears of each loudspeaker.

    H(f, t) = C(f) Σₛ aₛ(f) (|s| / |r(t) − s|) exp(−j k (|r(t) − s| − |s| + lagₛ + slip(t)))

Lags are in metres of sound, and the origin is the path's middle. C is the colour of the loudspeaker and the microphone,
and aₛ a smooth filter for the walls and the directivity. An image source's range |s| is its lag less the latency.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from streamrir.dsp.signals import Array
from streamrir.geometry.slip import Slip

GOLDEN_RADIANS = np.pi * (3 - np.sqrt(5))
MOST_LEAPS = 10  # from one run of frames to the next
SPANNING_M = 0.007  # RMS; a microphone that turns a little seems to wobble by a few millimetres


class Sources(NamedTuple):
    places_m: Array  # (sources, 3)
    lags_m: Array  # at the origin
    spectra: Array  # C aₛ, (sources, bins)
    energies: Array  # of each one's sound over the noise, in all frames

    @classmethod
    def unheard(cls, places_m: Array, lags_m: Array, bins: int) -> Self:
        return cls(places_m, lags_m, np.zeros((len(lags_m), bins), np.complex64), np.zeros(len(lags_m)))

    @property
    def size(self) -> int:
        return len(self.lags_m)

    @property
    def ranges_m(self) -> Array:
        return np.asarray(np.linalg.norm(self.places_m, axis=1))

    def only(self, chosen: Array) -> "Sources":
        return Sources(*(each[chosen] for each in self))

    def with_those(self, others: "Sources") -> "Sources":
        return Sources(*map(np.concatenate, zip(self, others, strict=True)))

    def lengths_m(self, places_m: Array) -> Array:
        """(places, sources): the lag of each at these places."""
        return np.asarray(cdist(places_m, self.places_m) - self.ranges_m + self.lags_m)


class Channel(NamedTuple):
    """One microphone and one loudspeaker. Its sources are shifted by the microphone's offset from the path."""

    mic: int
    loudspeaker: int
    sources: Sources
    colour: Array  # C, (bins,)
    usual_ratios: Array  # (bins,): a frame with this `Frames.ratios` or more ...
    precisions: Array  # ... has so much precision


class Normal(NamedTuple):
    mean: Array
    spread: Array


class Guide(NamedTuple):
    """A rough path, from the sketch or from a log."""

    places_m: Array  # (frames, 3)
    is_logged: Array  # (frames,): where its course from moment to moment can be trusted

    @property
    def course_m(self) -> Array:
        """What the path is expected to run alongside: a log, but no sketch."""
        return np.asarray(self.places_m * self.is_logged.any())


class Scene(NamedTuple):
    path_m: Array  # (frames, 3)
    guide: Guide
    channels: list[Channel]
    latencies_m: Array  # (loudspeakers,): the lag of a source with no range
    known_latencies_m: Normal
    slip: Slip
    dimensions: int = 3  # the path keeps to so many of the first axes
    has_scatterers: bool = False  # not until the path is right, as their free ranges would let a wrong one fit

    @property
    def spanned(self) -> int:
        """The dimensions in which the path is wide enough to tell on which side a source lies."""
        return max(int(np.sum(self.path_m.std(axis=0) > SPANNING_M)), 1)

    @property
    def first_mic(self) -> int:
        """That hears any source."""
        return next(each.mic for each in self.channels if each.sources.size)

    def sooner(self, by_m: float) -> "Scene":
        """With all lags so much shorter."""
        channels = [
            each._replace(sources=each.sources._replace(lags_m=each.sources.lags_m - by_m)) for each in self.channels
        ]
        known = self.known_latencies_m._replace(mean=self.known_latencies_m.mean - by_m)
        return self._replace(channels=channels, latencies_m=self.latencies_m - by_m, known_latencies_m=known)


def along(scene: Scene, path_m: Array) -> Scene:
    """The path is its own guide from now on, unless it has a log."""
    guide = scene.guide if scene.guide.is_logged.any() else scene.guide._replace(places_m=path_m)
    return scene._replace(path_m=path_m, guide=guide)


def principal_axes(places_m: Array) -> tuple[Array, Array]:
    """The RMS extent along each, widest first, and the axes as rows."""
    variances, axes = np.linalg.eigh(np.cov(places_m.T, bias=True))
    return np.sqrt(np.abs(variances[::-1])), axes.T[::-1]


def turned(scene: Scene, matrix: Array) -> Scene:
    """With each place, as a row, times this orthogonal matrix."""
    channels = [
        each._replace(sources=each.sources._replace(places_m=each.sources.places_m @ matrix)) for each in scene.channels
    ]
    guide = scene.guide._replace(places_m=scene.guide.places_m @ matrix)
    return scene._replace(path_m=scene.path_m @ matrix, guide=guide, channels=channels)


def evenly_along(path_m: Array, most: int) -> Array:
    """Rows that are evenly spaced in distance, so few of a rest. A leap from one run to the next is no distance."""
    steps_m = np.linalg.norm(np.diff(path_m, axis=0), axis=1)
    gone_m = np.r_[0, np.minimum(steps_m, np.sort(steps_m)[-min(MOST_LEAPS, len(steps_m))]).cumsum()]
    return np.unique(np.searchsorted(gone_m, np.linspace(0, gone_m[-1], most)))


def flattened(scene: Scene, dimensions: int) -> Scene:
    """Onto its first axes."""
    is_kept = np.arange(3) < dimensions
    guide = scene.guide._replace(places_m=scene.guide.places_m * is_kept)
    return scene._replace(path_m=scene.path_m * is_kept, guide=guide, dimensions=dimensions)


def spread_around(sources: Sources, dimensions: int) -> Sources:
    """Beside a line or a plane any side will do. On all sides alike, they show what leaving it would have done."""
    if dimensions == 3:
        return sources
    ranks = np.argsort(np.argsort(-sources.energies))
    sides = np.exp(1j * GOLDEN_RADIANS * ranks) if dimensions == 1 else 1j * (-1.0) ** ranks
    beside_m = sides * np.linalg.norm(sources.places_m[:, dimensions:], axis=1)
    places_m = np.column_stack([sources.places_m[:, :dimensions], *[beside_m.real, beside_m.imag][dimensions - 1 :]])
    return sources._replace(places_m=places_m)
