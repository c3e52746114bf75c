"""A reverberant take at 8 kHz, and what can befall its mic signal."""

from functools import cache

import numpy as np

from streamrir.simulation import Room
from streamrir.simulation.flaws import as_recorded, parse_flaw
from tests.scenes import record

RATE, TAPS = 8000, 192


@cache
def take(rest_s=0.0, seconds=3.0, speed_m_s=0.15, rate=RATE, aside_m=0.0):
    way_m = speed_m_s * np.maximum(np.arange(int(seconds * rate)) / rate - rest_s, 0)
    path = np.array([3.3, 3.6 + aside_m, 1.5]) + np.outer(way_m, [-0.96, -0.26, -0.1])
    return record(path, Room(order=7, reflection=0.8, samplerate=rate), taps=TAPS * rate // RATE)


def flawed(mic, *flaws, rate=RATE):
    return as_recorded(mic, rate, [parse_flaw(each, len(mic) / rate) for each in flaws])
