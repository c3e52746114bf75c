"""A scene's unknowns in one vector, and how each source's lag changes with them.

Beside the path there are the others: each source's place and lag, each loudspeaker's latency, and the clocks' `slip`.
"""

from typing import NamedTuple, Self

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.geometry.matching import Match
from streamrir.geometry.scene import Channel, Scene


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


def own_equations(slopes: Slopes, match: Match) -> tuple[Array, Array]:
    """(sources, 4, 4) and (sources, 4), for a path that is fixed."""
    by_source = slopes.by_source.transpose(1, 2, 0)
    return (by_source * match.precisions.T[:, None]) @ by_source.mT, np.vecdot(by_source, match.pulls.T[:, None])


def path_precisions(slopes: Slopes, precisions: Array) -> Array:
    """(frames, 3, 3), from those of the lags."""
    return np.asarray((slopes.by_path.mT * precisions[:, None]) @ slopes.by_path)


def range_misses_m(scene: Scene, channel: Channel) -> Array:
    """By how much each source is further away than an image source with its lag."""
    return np.asarray(channel.sources.ranges_m - channel.sources.lags_m + scene.latencies_m[channel.loudspeaker])


def slopes_of_misses(channel: Channel) -> Array:
    """(sources, 4), of `range_misses_m`."""
    directions = channel.sources.places_m / channel.sources.ranges_m[:, None]
    return np.pad(directions, ((0, 0), (0, 1)), constant_values=-1)
