"""The paths of simulated scans. Each rests at both ends, and starts and stops as gently as a motor does."""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.motion.log import on_circle
from streamrir.report.errors import InputError

RAMP_S, REST_S = 0.3, 0.5
SLOWER_SIDE = 0.732  # of a plane's two frequencies; an irrational ratio, near enough, so the loops do not repeat
LOG_RATE_HZ = 100


class ScanPath(NamedTuple):
    positions_m: Array  # (frames, 3)
    azimuths_deg: Array | None = None  # (frames,), on a circle


def scan_path(shape: str, ends_m: Array, passes: int, speed_m_s: float, samplerate: int) -> ScanPath:
    """`ends_m` lie opposite each other: on a line, at the corners of a level plane, or on a level circle."""
    start_m = ends_m[0]
    span_m = ends_m[1] - ends_m[0]
    if shape == "line":
        length_m = float(np.linalg.norm(span_m))
        fractions = _travelled([length_m * (-1) ** each for each in range(passes)], speed_m_s, samplerate) / length_m
        return ScanPath(start_m + np.outer(fractions, span_m))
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
