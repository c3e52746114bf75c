"""The path through a whole take, a piece at a time, among the sources that its survey gave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from streamrir.dsp.signals import Array
from streamrir.geometry.adjustment import ON_PATH, adjusted, matches_of
from streamrir.geometry.follower import followed
from streamrir.geometry.frames import Frames, frame_count
from streamrir.geometry.lock import Lock
from streamrir.geometry.reconstruction import TOP_HZ
from streamrir.geometry.scene import Guide, Scene, along
from streamrir.geometry.symmetry import Twin
from streamrir.geometry.take import Take
from streamrir.geometry.uncertainty import Errors, path_errors_m
from streamrir.motion.path import MicPath

PIECE_FRAMES, OVERLAP_FRAMES = 400, 30  # a piece's ends lack the smoothness from beyond them
FIRST_HZ = 3300.0  # after the follower, whose places are rough
EDGE_FRAMES = 1  # beside a stretch that is lost, which may be lost too
STROKE_FRAMES = 2.0  # over which the path is smoothed for its acceleration
BRIDGE_FRACTION = 0.7  # of the error of a straight bridge, that a curved one has

GuideAt = Callable[[Array], Guide]  # at times


class Survey(NamedTuple):
    """The sources, and the part of the path that they were found from."""

    scene: Scene
    frames: Frames
    errors: Errors


class Trace(NamedTuple):
    """For each frame of a take."""

    times_s: Array
    places_m: Array
    errors_m: Array  # the expected distance from the truth
    is_locked: Array  # onto the sources; elsewhere the path is bridged


def traced(take: Take, survey: Survey, log_at: GuideAt | None, on_progress: Callable[[float], None]) -> Trace:
    """`log_at` gives a log in the survey's axes."""
    count = frame_count(take)
    times_s = np.arange(count) * survey.frames.hop_s
    trace = Trace(times_s, MicPath(survey.frames.times_s, survey.scene.path_m).at(times_s), *np.zeros((2, count)))
    is_guessed = np.isin(np.arange(count), survey.frames.numbers)
    for kept in np.array_split(np.arange(count), -(-count // PIECE_FRAMES)):
        numbers = np.arange(max(kept[0] - OVERLAP_FRAMES, 0), min(kept[-1] + 1 + OVERLAP_FRAMES, count))
        frames = Frames.of(take, numbers, survey.frames.hertz[-1])
        guess_m = trace.places_m[numbers]
        guide = log_at(frames.times_s) if log_at else Guide(guess_m, np.zeros(len(numbers), bool))
        scene = survey.scene._replace(path_m=guess_m, guide=guide)
        if not is_guessed[numbers].all():
            scene = _sought(scene, frames, is_guessed[numbers], survey.scene.path_m)
        for whole, own in zip(trace[1:], _piece(scene, frames, survey.errors), strict=True):
            whole[kept] = own[kept - numbers[0]]
        is_guessed[kept] = True
        on_progress((kept[-1] + 1) / count)
    trace = trace._replace(is_locked=trace.is_locked > 0)
    is_bridged = ~trace.is_locked & ~log_at(times_s).is_logged if log_at else ~trace.is_locked
    return trace._replace(errors_m=np.maximum(trace.errors_m, _bridging_errors_m(trace, is_bridged)))


def _bridging_errors_m(trace: Trace, is_bridged: Array) -> Array:
    """A hand goes on accelerating for longer than the adjustment's smoothness expects. It stays within its region."""
    known_s = trace.times_s[~is_bridged]
    if len(known_s) < 3:
        return np.zeros(len(is_bridged))
    velocities = np.gradient(gaussian_filter1d(trace.places_m, STROKE_FRAMES, axis=0), trace.times_s, axis=0)
    accelerations = np.gradient(velocities, trace.times_s, axis=0)[~is_bridged]
    afters = np.searchsorted(known_s, trace.times_s)
    spans_s = np.abs(known_s.take([afters - 1, afters], mode="clip") - trace.times_s)
    errors_m = BRIDGE_FRACTION * np.linalg.norm(accelerations) / np.sqrt(len(known_s)) * spans_s.prod(axis=0) / 2
    return np.asarray(np.minimum(errors_m, np.sqrt(2) * np.linalg.norm(trace.places_m[~is_bridged].std(axis=0))))


def _sought(scene: Scene, frames: Frames, is_guessed: Array, region_m: Array) -> Scene:
    is_logged = scene.guide.is_logged
    guess_m = np.where((is_logged & ~is_guessed)[:, None], scene.guide.places_m, scene.path_m)
    path_m = followed(scene._replace(path_m=guess_m), frames, is_guessed | is_logged, region_m)
    return adjusted(along(scene, path_m), frames, FIRST_HZ, ON_PATH)


def _piece(scene: Scene, frames: Frames, errors: Errors) -> tuple[Array, Array, Array]:
    """The last three of `Trace`. Where the sources are not there, the sound is set aside.

    A bridge is often good enough for the sound to lock on again, so that is tried once.
    """
    for is_last in (False, True):
        scene = adjusted(scene, frames, TOP_HZ, ON_PATH)
        is_locked = Lock.of(scene, matches_of(scene, frames, TOP_HZ)).is_locked
        is_locked = minimum_filter1d(is_locked, 2 * EDGE_FRAMES + 1)
        heard = frames._replace(ratios=frames.ratios * is_locked)
        if is_locked.all():
            break
        scene = adjusted(_bridged(scene, frames.times_s, is_locked), heard, TOP_HZ, ON_PATH)
        if not is_last:
            scene = adjusted(scene, frames, FIRST_HZ, ON_PATH)
    errors_m = np.linalg.norm(path_errors_m(scene, heard, matches_of(scene, heard, TOP_HZ), errors), axis=1)
    twin_errors_m = Twin.of(scene, frames).errors_m
    return scene.path_m, np.hypot(errors_m, twin_errors_m), is_locked & (twin_errors_m == 0)


def _bridged(scene: Scene, times_s: Array, is_locked: Array) -> Scene:
    """Straight from each locked frame to the next, or alongside the log."""
    if not is_locked.any():
        return scene
    course_m = scene.guide.course_m
    path_m = course_m + MicPath(times_s[is_locked], (scene.path_m - course_m)[is_locked]).at(times_s)
    return along(scene, path_m)
