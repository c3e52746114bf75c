"""The last steps of a reconstruction, each of which takes away freedom that the path does not need."""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.geometry.adjustment import Effort, matches_of
from streamrir.geometry.frames import Frames
from streamrir.geometry.linearisation import Layout, moved
from streamrir.geometry.reconstruction import TOP_HZ, explained_ratio, readapted, settled
from streamrir.geometry.scene import Normal, Scene, flattened, principal_axes, turned
from streamrir.geometry.slip import KNOWN
from streamrir.geometry.uncertainty import SOURCE_MARGIN, errors_of, path_errors_m
from streamrir.geometry.walls import squaring_change_m

PLAIN = 2.5  # times its error, at which a wobble or a drift is real
THIN = 0.25  # of the path's length; only a thinner axis may be one that the path does not have
BEND_DEGREE = 3  # of a polynomial in the wider axes, beyond which a thin one wobbles
LEAST_LOSS = 0.03  # of the explained sound, that a real bend is worth; a false one fits what is not modelled
FLAT_ROUNDS = 3
POLISH_ROUNDS, POLISH = 3, Effort(steps=8, least_gain=0.5)  # the scale of a line or a plane lies in a shallow valley


def refined(scene: Scene, frames: Frames) -> Scene:
    if scene.dimensions == 3:
        scene = turned(scene, principal_axes(scene.path_m)[1].T)
    scene = scene._replace(has_scatterers=True)
    matches = matches_of(scene, frames, TOP_HZ)
    errors = errors_of(scene, frames, matches)
    if abs(scene.slip.values[0]) < PLAIN * errors.of_drift(scene):
        scene = _without_drift(scene, frames)
    noise_m = np.median(path_errors_m(scene, frames, matches, errors.none), axis=0)
    while scene.dimensions > 1 and (flatter := _flatter(scene, frames, noise_m)):
        scene = flatter
    if scene.spanned == 3:
        scene = _squared(scene, frames, errors.of_latencies(scene))
    for _ in range(POLISH_ROUNDS):
        scene = settled(scene, frames, TOP_HZ, POLISH)
    return scene


def _without_drift(scene: Scene, frames: Frames) -> Scene:
    drift_m_s, *steps_m = scene.slip.values
    slip = scene.slip._replace(values=np.r_[0, steps_m], spreads=np.r_[KNOWN, scene.slip.spreads[1:]])
    return scene.sooner(-drift_m_s * frames.times_s.mean())._replace(slip=slip)


def _flatter(scene: Scene, frames: Frames, noise_m: Array) -> Scene | None:
    """With one dimension less, if the path does not have it."""
    axis = scene.dimensions - 1
    extents_m = scene.path_m.std(axis=0)
    if extents_m[axis] > THIN * extents_m[0] or _wobble_m(scene.path_m, axis) > PLAIN * noise_m[axis]:
        return None
    is_noise = extents_m[axis] < PLAIN * noise_m[axis]
    if scene.guide.is_logged.any() and scene.guide.places_m[:, axis].std() > PLAIN * noise_m[axis] and not is_noise:
        return None
    flat = flattened(scene, axis)
    if is_noise:
        return flat
    for _ in range(FLAT_ROUNDS):
        flat = readapted(flat, frames)
    return flat if explained_ratio(flat, scene, frames) > 1 - LEAST_LOSS else None


def _wobble_m(path_m: Array, axis: int) -> float:
    """What is left of an axis beyond a smooth function of the wider ones."""
    first, second = (path_m[:, :2] / (path_m[:, :2].std(axis=0) + TINY)).T
    basis = np.polynomial.polynomial.polyvander2d(first, second, [BEND_DEGREE, BEND_DEGREE * (axis - 1)])
    return float(np.std(path_m[:, axis] - basis @ np.linalg.lstsq(basis, path_m[:, axis])[0]))


def _squared(scene: Scene, frames: Frames, spreads_m: Array) -> Scene:
    """With the latencies at which the walls are square. The path's curvature follows, and with it the walls."""
    firsts = [each for each in scene.channels if each.mic == scene.first_mic]
    changes = [squaring_change_m(each.sources, frames.hertz, spreads_m[each.loudspeaker]) for each in firsts]
    further_m, spreads_m = np.transpose(changes)
    layout = Layout.of(scene)
    steps = np.zeros(layout.size)
    steps[layout.latencies] = -further_m
    for channel, own in zip(scene.channels, layout.sources, strict=True):
        directions = channel.sources.places_m / channel.sources.ranges_m[:, None]
        steps[own[:, :3]] = further_m[channel.loudspeaker] * directions
    scene = moved(scene, np.zeros_like(scene.path_m), steps)
    return scene._replace(known_latencies_m=Normal(scene.latencies_m, spreads_m / SOURCE_MARGIN))
