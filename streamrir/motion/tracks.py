"""Join the arrivals of successive RIRs into tracks, one for each reflection, by nearest-neighbour association.

A track expects its next arrival on the line through its recent ones, and at their level (Bar-Shalom et al. 2001). Two
reflections that cross are one peak for a while, which suits neither, so both go straight on until they part.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.signal import savgol_filter

from streamrir.dsp.signals import SOUND_SPEED_M_S, Array
from streamrir.motion.arrivals import SEPARATION_S, Arrival

FASTEST_RATE = 2 / SOUND_SPEED_M_S  # that a new track may have: a run
GATE_S, GATE_DB = 0.00008, 4.5  # an arrival this far from what a track expects is not its own
PACE_CHANGE = 0.1 / SOUND_SPEED_M_S  # of the delay rate, that the gate allows for
RECENT = 10  # arrivals that the line goes through
SHORTEST_S, FEWEST = 0.3, 5  # in less, noise can look like a track
LONGEST_GAP_S = 0.5  # nor is a gap longer than the track so far
LEAST_SEEN = 0.5  # of a track; one with less may have hopped between reflections
SMOOTHING_S = 0.2


class Track(NamedTuple):
    """One reflection, at each of the RIRs from its first to its last."""

    times_s: Array
    arrivals_s: Array
    levels_db: Array  # of the envelope's height
    delay_rates: Array
    is_seen: Array  # as a peak of its own; elsewhere it is bridged


class _Growing:
    def __init__(self, time_s: float, arrival_s: float, level_db: float) -> None:
        self.points = [(time_s, arrival_s, level_db)]
        self.expected = (time_s, arrival_s, level_db, 0.0, FASTEST_RATE)  # and the delay rate, and its error

    def add(self, time_s: float, arrival_s: float, level_db: float) -> None:
        self.points.append((time_s, arrival_s, level_db))
        recent = np.array(self.points[-RECENT:])
        since_s, later_s, _ = (recent - recent.mean(axis=0)).T
        mean_s, mean_arrival_s, mean_db = recent.mean(axis=0)
        rate = since_s @ later_s / (since_s @ since_s)
        rate_error = min(max(PACE_CHANGE, GATE_S / np.ptp(since_s)), FASTEST_RATE)
        self.expected = (time_s, mean_arrival_s + rate * (time_s - mean_s), mean_db, rate, rate_error)

    def is_alive(self, previous_s: float) -> bool:
        """At the RIR after the one of this time."""
        first_s, last_s = self.points[0][0], self.points[-1][0]
        return previous_s - last_s <= min(last_s - first_s, LONGEST_GAP_S)


def find_tracks(times_s: Array, arrivals: Iterable[list[Arrival]]) -> list[Track]:
    """From the arrivals of the RIR at each of those rising times. The earliest reflection comes first."""
    alive = list[_Growing]()
    ended = list[_Growing]()
    previous_s = -np.inf
    for time_s, found in zip(times_s.tolist(), arrivals, strict=True):
        ended += [each for each in alive if not each.is_alive(previous_s) and len(each.points) >= FEWEST]
        alive = [each for each in alive if each.is_alive(previous_s)]
        peaks = np.array([(each.time_s, 20 * np.log10(each.amplitude)) for each in found]).reshape(-1, 2)
        alive += [_Growing(time_s, *each) for each in _associate(alive, time_s, peaks)]
        previous_s = time_s
    points = [np.array(each.points).T for each in ended + alive if len(each.points) >= FEWEST]
    tracks = [_smoothed(times_s, *each) for each in points if np.ptp(each[0]) >= SHORTEST_S]
    tracks = [each for each in tracks if each.is_seen.mean() >= LEAST_SEEN]
    return sorted(tracks, key=lambda track: track.arrivals_s.mean())


def _associate(tracks: list[_Growing], time_s: float, peaks: Array) -> Array:
    """Give each track the nearest of the (arrival, level) rows that is left, longest first. Returns the new ones."""
    is_free = np.ones(len(peaks), bool)
    is_merged = np.zeros(len(peaks), bool)
    for track in sorted(tracks, key=lambda each: -len(each.points)) * bool(len(peaks)):
        last_s, arrival_s, level_db, rate, rate_error = track.expected
        misses_s = peaks[:, 0] - arrival_s - rate * (time_s - last_s)
        gate_s = min(GATE_S + rate_error * (time_s - last_s), SEPARATION_S)  # further off, it is another reflection
        distances = np.where(is_free, np.hypot(misses_s / gate_s, (peaks[:, 1] - level_db) / GATE_DB), np.inf)
        if distances[nearest := distances.argmin()] < 1:
            track.add(time_s, *peaks[nearest])
            is_free[nearest] = False
        elif len(track.points) >= RECENT:
            is_merged |= np.abs(misses_s) < SEPARATION_S
    return peaks[is_free & ~is_merged]


def _smoothed(all_s: Array, times_s: Array, arrivals_s: Array, levels_db: Array) -> Track:
    """With its gaps bridged, by a local quadratic fit (Savitzky and Golay 1964)."""
    spanned_s = all_s[(times_s[0] <= all_s) & (all_s <= times_s[-1])]
    rows = [spanned_s, *(np.interp(spanned_s, times_s, each) for each in (arrivals_s, levels_db))]
    width = min(max(int(SMOOTHING_S / np.median(np.diff(spanned_s))), 3), len(spanned_s) - 1) | 1
    (_, arrivals_s, levels_db), (steps_s, changes_s, _) = (savgol_filter(rows, width, 2, deriv=each) for each in (0, 1))
    return Track(spanned_s, arrivals_s, levels_db, changes_s / steps_s, np.isin(spanned_s, times_s))
