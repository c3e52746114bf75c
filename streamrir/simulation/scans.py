"""The paths of simulated scans. Each rests at both ends, and starts and stops as gently as a motor does."""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.motion.log import on_circle
from streamrir.report.errors import InputError

RAMP_S, REST_S = 0.3, 0.5
SLOWER_SIDE = 0.732  # of a plane's two frequencies; an irrational ratio, near enough, so the loops do not repeat
LOG_RATE_HZ = 100
HAND_DEGREE = 5  # of its spline; a hand's jerk is smooth
HAND_REACH = 0.6  # of the way from the middle to each side of the box, that a stroke aims at least


class ScanPath(NamedTuple):
    positions_m: Array  # (frames, 3)
    azimuths_deg: Array | None = None  # (frames,), on a circle


def scan_path(shape: str, ends_m: Array, passes: float, speed_m_s: float, samplerate: int, seed: int = 0) -> ScanPath:
    """`ends_m` lie opposite each other: on a line, at the corners of a level plane or a box, or on a level circle."""
    start_m = ends_m[0]
    span_m = ends_m[1] - ends_m[0]
    if shape == "line":
        length_m = float(np.linalg.norm(span_m))
        fractions = (
            _travelled([length_m * (-1) ** each for each in range(round(passes))], speed_m_s, samplerate) / length_m
        )
        return ScanPath(start_m + np.outer(fractions, span_m))
    if shape == "wave":
        return ScanPath(start_m + _waved(span_m, passes * float(np.linalg.norm(span_m)), speed_m_s, samplerate, seed))
    if not (span_m[:2].all() if shape == "plane" else span_m[:2].any()):
        raise InputError(
            f"A {shape} lies level, so --start and --end must differ in x {'and' if shape == 'plane' else 'or'} y."
        )
    if shape == "plane":
        radii_m = span_m[:2] / 2
        way_m = float(np.hypot(*(radii_m * [1, SLOWER_SIDE])))  # for a radian, at the top speed
        radians = _travelled([passes * np.pi * way_m], speed_m_s, samplerate) / way_m
        in_plane_m = radii_m * (1 - np.cos(np.outer(radians, [1, SLOWER_SIDE])))
        return ScanPath(start_m + np.pad(in_plane_m, ((0, 0), (0, 1))))
    radius_m = float(np.hypot(*span_m[:2])) / 2
    first_deg = np.degrees(np.arctan2(-span_m[1], -span_m[0]))
    turned_deg = np.degrees(_travelled([passes * 2 * np.pi * radius_m], speed_m_s, samplerate) / radius_m)
    middle_m = start_m + span_m * [0.5, 0.5, 0]
    return ScanPath(middle_m + radius_m * on_circle(first_deg + turned_deg), (first_deg + turned_deg) % 360)


def _waved(span_m: Array, way_m: float, speed_m_s: float, samplerate: int, seed: int) -> Array:
    """By hand, in a box: strokes towards random corners, which slow down at the turns. The speed is the mean."""
    from scipy.interpolate import BSpline

    random = np.random.default_rng(seed)
    strokes = 2 * HAND_DEGREE + round(12 * way_m / np.linalg.norm(span_m))  # far more than the way needs
    sides = np.cumprod(random.choice([-1, 1], (strokes, 3), p=[0.6, 0.4]), axis=0)
    aims_m = span_m * (1 + sides * random.uniform(HAND_REACH, 1, (strokes, 3))) / 2
    curve = BSpline(np.arange(strokes + HAND_DEGREE + 1) - HAND_DEGREE, aims_m, HAND_DEGREE)
    tried = np.arange(0, strokes - HAND_DEGREE, 0.02)
    gone_m = np.r_[0, np.linalg.norm(np.diff(curve(tried), axis=0), axis=1).cumsum()]
    return np.asarray(curve(_travelled([way_m], speed_m_s, samplerate) / way_m * np.interp(way_m, gone_m, tried)))


def _travelled(legs_m: list[float], speed_m_s: float, samplerate: int) -> Array:
    """At each sample. The ramps are a raised cosine, which is the average over a window of the sharp corners."""
    rest = [np.zeros(round((REST_S + RAMP_S / 2) * samplerate))]
    counts = [max(round(abs(each) / speed_m_s * samplerate), 1) for each in legs_m]
    moves = (np.full(count, leg / count) for leg, count in zip(legs_m, counts, strict=True))
    steps_m = np.concatenate([*rest, *moves, *rest])
    window = np.hanning(round(RAMP_S * samplerate))
    size = len(steps_m) + len(window)
    eased = np.fft.irfft(np.fft.rfft(steps_m, size) * np.fft.rfft(window / window.sum(), size), size)
    return np.cumsum(eased[len(window) // 2 :][: len(steps_m)])
