"""Small scans of a simulated room, whose RIR is known at every place."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from streamrir import Route, map_field
from streamrir.dsp.octaves import by_octave
from streamrir.simulation import Room, white_noise
from streamrir.simulation.scans import scan_path

RATE, LATENCY, LOG_STEP = 4000, 300, 40
ROOM = Room((5, 6, 3), (1.05, 4.0, 1.5), 7, 0.75, RATE)
ENDS_M = {"line": [(2.5, 2, 1.3), (3, 2.3, 1.4)], "plane": [(2.5, 2, 1.3), (2.8, 2.3, 1.3)]}
ENDS_M["circle"] = [(3, 2, 1.3), (2.4, 2, 1.3)]


@dataclass(frozen=True)
class Scan:
    feed: np.ndarray
    mic: np.ndarray
    path: np.ndarray  # at each sample of the mic
    azimuths_deg: np.ndarray | None = None

    def route(self, late_s=0.0, jitter_m=0.0, scale=1.0):
        rows = np.arange(round(max(late_s, 0) * RATE), len(self.path), LOG_STEP)
        if self.azimuths_deg is not None:
            return Route.from_azimuths(rows / RATE - late_s, self.azimuths_deg[rows])
        jitter = np.random.default_rng(1).normal(0, jitter_m, (len(rows), 3))
        return Route.from_positions(rows / RATE - late_s, scale * self.path[rows] + jitter)

    def map(self, route=None, **options):
        return map_field(self.feed, self.mic, route or self.route(), RATE, **{"clock_ppm": 0} | options)

    def places(self, count=12):
        """Along the move."""
        return self.path[np.linspace(0.7 * RATE, len(self.path) - 0.7 * RATE, count).astype(int)]

    def but(self, **changes):
        return replace(self, **changes)


def heard(feed, path, room=ROOM, snr_db=40, seed=1):
    echo = room.record(np.pad(feed, (LATENCY, 0))[: len(feed)], path)
    return echo + white_noise(len(echo), echo.std() * 10 ** (-snr_db / 20), seed)


@cache
def scan(shape="line", passes=6, speed_m_s=0.7):
    path, azimuths_deg = scan_path(shape, np.array(ENDS_M[shape]), passes, speed_m_s, RATE)
    feed = white_noise(len(path))
    return Scan(feed, heard(feed, path), path, azimuths_deg)


@cache
def mapped(shape="line", passes=6):
    return scan(shape, passes).map()


def truths(field, places_m, room=ROOM):
    """On the field's taps."""
    first, taps = RATE + field.info["delay_samples"] - LATENCY, field.info["taps"]
    return np.array([np.pad(room.rir(each, RATE + taps), RATE)[first : first + taps] for each in places_m])


def errors_db(rirs, true):
    """(places, octaves). The last octave holds the simulator's own aliasing, and is left out."""
    wrong, whole = (by_octave(abs(np.fft.rfft(each, 2 * RATE)) ** 2, RATE) for each in (rirs - true, true))
    return 10 * np.log10(wrong / whole)[:, :-1]


def field_errors_db(field, places_m):
    return errors_db(field.rir_at(places_m)[:, 0], truths(field, places_m))
