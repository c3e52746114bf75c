"""A short wave of the microphone in a simulated room."""

from functools import cache

import numpy as np
from random_scans import draw
from scan_honesty import Axes

from streamrir import Route

PLAIN = {
    "dimensions": 3,
    "size_m": 0.5,
    "speed_m_s": 0.35,
    "seconds": 6,
    "order": 4,
    "reflection": 0.8,
    "is_furnished": False,
    "loudspeaker": "plain",
    "loudspeakers": 1,
    "mics": 1,
    "turns": False,
    "feed": "pink",
    "snr_db": 35,
    "is_flawed": False,
    "log": "none",
}


def wave(seed=40, **changes):
    return draw(seed, **PLAIN | changes)


@cache
def plain_wave():
    return wave()


def log_of(scan, late_s=0.0, scale=1.0):
    return Route.from_positions(scan.times_s[::160] - late_s, scale * scan.path_m[::160])


def errors_m(location, scan, later_s=0.0):
    """Of each row, after the turn, shift and mirroring that fit best."""
    true_m = scan.at(location.times_s - later_s)
    axes = Axes.of(location.positions_m, true_m, False, 1 / location.errors_m)
    return np.linalg.norm(axes.to_truth(location.positions_m) - true_m, axis=1)


def assert_good_and_honest(location, scan, most_mm=2.0, later_s=0.0):
    found_m = errors_m(location, scan, later_s)
    assert 1000 * np.median(found_m) < most_mm
    assert 1 / 6 < np.median(found_m) / np.median(location.errors_m) < 3
    assert np.all(found_m < 6 * location.errors_m)
