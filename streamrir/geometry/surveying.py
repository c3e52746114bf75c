"""The sources of a take, and the part of its path that they are found from; or why the sound does not tell."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import power
from streamrir.geometry.adjustment import matches_of
from streamrir.geometry.frames import Frames
from streamrir.geometry.lock import Lock, Parts
from streamrir.geometry.matching import Band
from streamrir.geometry.reconstruction import TOP_HZ, explained_ratio, first_scene, mended, reconstructed
from streamrir.geometry.refinement import LEAST_LOSS, THIN, refined
from streamrir.geometry.scene import SPANNING_M, Guide, Scene, flattened, principal_axes, turned
from streamrir.geometry.sketch import Sketch
from streamrir.geometry.slip import Slip
from streamrir.geometry.symmetry import TOSS_UP, Twin, on_better_sides
from streamrir.geometry.tracing import Survey
from streamrir.geometry.uncertainty import errors_of, path_errors_m
from streamrir.motion.log import Log, are_waypoints
from streamrir.motion.path import MicPath
from streamrir.report.findings import PathUnknown

SKETCH_FRAMES = 1.5  # over which its corners are rounded
CORNER_S = np.linspace(-0.15, 0.15, 11).tolist()  # likewise, those of a log's waypoints
LEAST_EXTENT_M = 0.015  # RMS; a smaller path gives no direction, even in the treble
SKETCH_BLUR_M = 0.015  # RMS, by which a sketch may be too thick
FEWEST_SOURCES = 4  # three fit any path
LEAST_LOCKED = 0.7  # of the survey's sound
MOST_ERROR = 0.1  # of the path's RMS extent
FAST_M_S = 0.6  # on average
NARROW_HZ = 2000.0  # the RMS frequency of the sources' sound over the noise
PATCHY = 0.4  # the mean weight of the frames' bins, below which the feed is a sweep, or speech
DRY = 0.7  # of all sources' sound, that the direct one has
FEW_SOURCES = 12
RECONSTRUCTING = 0.7  # of the work


def guide_of(sketch: Sketch, frames: Frames) -> Guide:
    places_m = gaussian_filter1d(MicPath(sketch.times_s, sketch.places_m).at(frames.times_s), SKETCH_FRAMES, axis=0)
    return Guide(places_m, np.zeros(len(places_m), bool))


def logged_guide(log: Log, times_s: Array) -> Guide:
    """Between waypoints the legs are straight, but a microphone does not turn on the spot."""
    shifts_s = CORNER_S if are_waypoints(log.rows.times_s) else [0]
    return Guide(np.mean([log.at(times_s + each) for each in shifts_s], axis=0), log.covers(times_s))


def surveyed(frames: Frames, guide: Guide, slip: Slip, on_progress: Callable[[float], None]) -> Survey | PathUnknown:
    if principal_axes(guide.places_m)[0][0] < LEAST_EXTENT_M:
        return PathUnknown("still")
    guide = guide._replace(places_m=guide.places_m - guide.places_m.mean(axis=0))
    scene = turned(first_scene(frames, guide, slip), principal_axes(guide.places_m)[1].T)
    scene = _line_or_free(scene, frames, lambda done: on_progress(RECONSTRUCTING * done))
    if _count(scene) >= FEWEST_SOURCES:
        scene = refined(scene, frames)
        matches = matches_of(scene, frames, TOP_HZ)
        errors = errors_of(scene, frames, matches)
        lock = Lock.of(scene, matches)
        errors_m = np.linalg.norm(path_errors_m(scene, frames, matches, errors), axis=1)
        is_good = lock.is_locked & (errors_m < MOST_ERROR * np.linalg.norm(principal_axes(scene.path_m)[0]))
        if lock.shares @ (is_good & Twin.of(scene, frames).are_over(TOSS_UP)) > 1 - LEAST_LOCKED:
            return PathUnknown("symmetric")
        if lock.shares @ is_good > LEAST_LOCKED and not Parts.of(scene, matches).is_broken:
            return Survey(scene, frames, errors)
    return PathUnknown(_cause(scene, frames))


def _line_or_free(scene: Scene, frames: Frames, on_progress: Callable[[float], None]) -> Scene:
    """Left free, a line bends to fit whatever the sources do not model. So a thin guide is also tried as a line."""
    extents_m = scene.path_m.std(axis=0)
    free = reconstructed(scene, frames, on_progress)
    thickest_m = SPANNING_M if scene.guide.is_logged.any() else max(THIN * extents_m[0], SKETCH_BLUR_M)
    if extents_m[1] > thickest_m:
        return _unfolded(free, frames)
    line = _unfolded(reconstructed(flattened(scene, 1), frames, lambda done: None), frames)
    return line if explained_ratio(line, free, frames) > 1 - LEAST_LOSS else _unfolded(free, frames)


def _unfolded(scene: Scene, frames: Frames) -> Scene:
    return on_better_sides(mended(scene, frames), frames)


def _count(scene: Scene) -> int:
    """Each microphone hears the same ones."""
    counts = np.zeros(len(scene.latencies_m), int)
    for channel in scene.channels:
        counts[channel.loudspeaker] = max(counts[channel.loudspeaker], channel.sources.size)
    return int(counts.sum())


def _cause(scene: Scene, frames: Frames) -> str:
    steps_m = np.linalg.norm(np.diff(scene.guide.places_m, axis=0), axis=1)
    if np.median(steps_m) > FAST_M_S * frames.hop_s:
        return "fast"
    bands = [Band(frames, each, TOP_HZ) for each in scene.channels]
    spectrum = sum(
        each.precisions * each.weights.mean(axis=1) * power(each.channel.sources.spectra[:, each.bins]).sum(axis=0)
        for each in bands
    )
    rms_hz = np.sqrt(np.average(bands[0].wavenumbers ** 2, weights=spectrum + TINY)) * SOUND_SPEED_M_S / (2 * np.pi)
    if rms_hz < NARROW_HZ or max(each.weights.mean() for each in bands) < PATCHY:
        return "narrow"
    energies = np.concatenate([each.sources.energies for each in scene.channels])
    is_dry = energies.max(initial=0) > DRY * energies.sum()
    return "dead" if is_dry or _count(scene) < FEW_SOURCES else "unclear"
