"""The path and the image sources together, from a rough guide.

Each early reflection is a loudspeaker somewhere else (Allen and Berkley 1979), so one loudspeaker in a room places the
microphone in three dimensions, as in structure from sound (Thrun 2005). No arrival has to be picked out of an RIR:

    `frames` ─┬─ `beamformer` ─ `matching` ─ `adjustment` ─┬─ `uncertainty` ─ `tracing`
    `sketch`, │   new sources    their filters   all places │
    or a log ─┘└──────────── the top frequency rises ───────┘

`scene` has the model. A low band finds what is centimetres off, and makes the path good enough for the next.
`follower` mends the stretches that have gone astray, `symmetry` those that are mirrored, and `walls` pins the latency.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.geometry.adjustment import Effort, Free, adjusted, matches_of
from streamrir.geometry.beamformer import new_sources
from streamrir.geometry.follower import followed
from streamrir.geometry.frames import LAGS_M, Frames
from streamrir.geometry.lock import Parts
from streamrir.geometry.matching import NOISE_BINS, Band, frame_precisions, matched, refitted
from streamrir.geometry.scene import Channel, Guide, Normal, Scene, Sources, along, spread_around
from streamrir.geometry.slip import Slip


class Stage(NamedTuple):
    top_hz: float
    most_sources: int  # of a channel
    follows: bool


TOP_HZ = 7500.0  # above it real walls are rough, and real loudspeakers and microphones are no points
STAGES = (Stage(2000, 16, False), Stage(3300, 32, True), Stage(5000, 48, True), Stage(TOP_HZ, 60, False))
ROUNDS, NEW_SOURCES = 3, 10  # of a stage; and of a channel in each
ALL_CHANNELS_WORTH, FEWEST_SOURCES = 3, 6  # more channels share the sources of so many, which bounds the cost
USUAL_RANGE_M, RANGE_SPREAD_M = 2.0, 1.5  # of the loudspeaker, before the sound has told it
ONSET_FRACTION = 0.25
MENDINGS, LEAST_MENDED = 3, 1.003  # tries at a path that is in doubt, each of which must explain so much more


def first_scene(frames: Frames, guide: Guide, slip: Slip) -> Scene:
    """With no sources. The guide's middle is at the origin."""
    mics, loudspeakers, bins, _ = frames.spectra.shape
    usual_ratios = frames.usual_ratios
    channels = []
    onsets_m = np.zeros((mics, loudspeakers))
    for index in product(range(mics), range(loudspeakers)):
        weights = np.minimum(frames.ratios[index] / usual_ratios[index][:, None], 1)
        precisions = frame_precisions(np.sum(power(frames.spectra[index]) * weights, axis=1), weights)
        sources = Sources.unheard(np.zeros((0, 3)), np.zeros(0), bins)
        colour = _first_colour(frames.spectra[index], weights)
        channels.append(Channel(*index, sources, colour, usual_ratios[index], precisions))
        onsets_m[index] = _onset_m(frames.spectra[index] * weights * precisions[:, None] * colour[:, None])
    latencies_m = np.median(onsets_m, axis=0) - USUAL_RANGE_M
    known = Normal(latencies_m, np.full(loudspeakers, RANGE_SPREAD_M))
    return Scene(guide.places_m, guide, channels, latencies_m, known, slip)


def widened(scene: Scene, frames: Frames) -> Scene:
    """For frames that have more bins."""
    channels = []
    for old, new in zip(scene.channels, first_scene(frames, scene.guide, scene.slip).channels, strict=True):
        known = len(old.colour) - 1
        spectra = np.pad(old.sources.spectra, ((0, 0), (0, len(new.colour) - len(old.colour))))
        sources = old.sources._replace(spectra=spectra)
        turn = old.colour[known - 1] / abs(old.colour[known - 1])
        channels.append(new._replace(sources=sources, colour=np.r_[old.colour[:known], turn * new.colour[known:]]))
    return scene._replace(channels=channels)


def _first_colour(spectra: Array, weights: Array) -> Array:
    """From what neighbouring frames have in common, which little of their noise is. Its phase is yet to be found."""
    products = np.sum(spectra[:, 1:] * spectra[:, :-1].conj() * weights[:, 1:] * weights[:, :-1], axis=1).real
    counts = np.sum(weights[:, 1:] * weights[:, :-1], axis=1)
    powers = gaussian_filter1d(products, NOISE_BINS) / (gaussian_filter1d(counts, NOISE_BINS) + TINY)
    return np.sqrt(np.abs(powers) + TINY).astype(np.complex64)


def _onset_m(spectra: Array) -> float:
    """Where the frames' mean envelope first rises well above its floor."""
    envelope = power(np.fft.ifft(spectra, axis=0)).sum(axis=1)
    envelope -= np.median(envelope)
    return float(np.argmax(envelope >= ONSET_FRACTION * envelope.max()) / len(envelope) * LAGS_M)


def reconstructed(scene: Scene, frames: Frames, on_progress: Callable[[float], None]) -> Scene:
    """`on_progress` takes the fraction that is done."""
    costs = np.cumsum([each.top_hz * each.most_sources for each in STAGES])
    for stage, cost in zip(STAGES, costs, strict=True):
        scene = _staged(scene, frames, stage)
        on_progress(cost / costs[-1])
    return scene


def mended(scene: Scene, frames: Frames) -> Scene:
    """For as long as its parts are in doubt, and that helps."""
    for _ in range(MENDINGS * any(each.sources.size for each in scene.channels)):
        if not (parts := Parts.of(scene, matches_of(scene, frames, TOP_HZ))).is_in_doubt:
            break
        rival = _from_part(scene, frames, parts.is_larger)
        if explained_ratio(rival, scene, frames) < LEAST_MENDED:
            break
        scene = rival
    return scene


def explained_ratio(rival: Scene, scene: Scene, frames: Frames) -> float:
    """Of the sound that each explains, with the scene's weights."""
    pairs = zip(rival.channels, scene.channels, strict=True)
    rival = rival._replace(channels=[own._replace(precisions=other.precisions) for own, other in pairs])
    return float(explained_by_frame(rival, frames).sum() / (explained_by_frame(scene, frames).sum() + TINY))


def explained_by_frame(scene: Scene, frames: Frames, top_hz: float = TOP_HZ) -> Array:
    """The log-likelihood that the sources gain."""
    bands = (Band(frames, each, top_hz) for each in scene.channels)
    gains = [each.precisions @ (power(each.spectra) * each.weights) - matched(scene, each).costs for each in bands]
    return np.asarray(np.sum(gains, axis=0))


def readapted(scene: Scene, frames: Frames) -> Scene:
    """With the sources that suit a path which has changed a little."""
    return settled(grown(settled(scene, frames, TOP_HZ), frames, TOP_HZ), frames, TOP_HZ)


def _staged(scene: Scene, frames: Frames, stage: Stage) -> Scene:
    for at in range(ROUNDS):
        scene = grown(scene, frames, stage.top_hz, stage.most_sources)
        if stage.follows and at == 1:
            scene = _followed(scene, frames)
        scene = settled(scene, frames, stage.top_hz)
    return scene


def _followed(scene: Scene, frames: Frames) -> Scene:
    return scene._replace(path_m=followed(scene, frames, np.ones(len(scene.path_m), bool), scene.path_m))


def _from_part(scene: Scene, frames: Frames, is_kept: Array) -> Scene:
    """With the rest of the path followed anew, among the sources of one part alone."""
    part = frames._replace(ratios=frames.ratios * is_kept)
    scene = _followed(settled(scene, part, TOP_HZ), frames)
    scene = settled(along(scene, scene.path_m), frames, STAGES[1].top_hz)
    for stage in STAGES[2:]:
        scene = _staged(scene, frames, stage)
    return scene


def settled(scene: Scene, frames: Frames, top_hz: float, effort: Effort = Effort()) -> Scene:  # noqa: B008
    scene = adjusted(scene, frames, top_hz, effort)
    channels = [refitted(scene, Band(frames, each, top_hz), prunes=True) for each in scene.channels]
    if effort.free is Free.ALL:
        channels = [each._replace(sources=spread_around(each.sources, scene.dimensions)) for each in channels]
    return scene._replace(channels=channels)


def grown(scene: Scene, frames: Frames, top_hz: float, most: int = STAGES[-1].most_sources) -> Scene:
    """With more sources."""
    most = max(round(most * min(ALL_CHANNELS_WORTH / len(scene.channels), 1)), FEWEST_SOURCES)
    channels = []
    for channel in scene.channels:
        if channel.sources.size and not channel.sources.spectra[:, Band(frames, channel, top_hz).bins.stop - 1].any():
            channel = refitted(scene, Band(frames, channel, top_hz))
        if (wanted := min(NEW_SOURCES, most - channel.sources.size)) > 0:
            found = new_sources(scene, Band(frames, channel, top_hz), wanted)
            channel = channel._replace(sources=channel.sources.with_those(found))
            channel = refitted(scene, Band(frames, channel, top_hz))
        channels.append(channel)
    return scene._replace(channels=channels)
