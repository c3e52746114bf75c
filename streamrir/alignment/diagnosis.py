"""What is wrong with a feed and mic pair, in words."""

import numpy as np

from streamrir.basics.settings import Settings
from streamrir.basics.signals import Array
from streamrir.motion.trajectory import Trajectory

SAME_SIGNAL_CORRELATION = 0.99999  # allows for 16-bit rounding
AFTER_DIRECT_S = 0.002  # that the direct sound itself takes
SPEED_RATIO, SLOWEST_M_S = 4.0, 0.02  # the audio tells a speed this well, and slower ones not apart


class PairCheck:
    """Watches the lined-up signals for the mistakes that would otherwise give a confident, empty result."""

    def __init__(self) -> None:
        self._feed_energy: Array | float = 0.0  # of each channel
        self._product: Array | float = 0.0
        self._mic_energy = 0.0

    def add(self, feed: Array, mic: Array) -> None:
        feed, first_mic = feed.T.astype(float), mic[:, 0].astype(float)
        self._feed_energy += np.vecdot(feed, feed)
        self._mic_energy += first_mic @ first_mic
        self._product += feed @ first_mic

    def warnings(self, onset_lag: int | None, lags: range | None, samplerate: int) -> list[str]:
        """`lags` are those that the taps cover, if the delay is fixed."""
        if not np.any(self._feed_energy):
            return ["The feed is silent (all zeros), so there is nothing to track; check the file and its channel."]
        if np.any(np.abs(self._product) > SAME_SIGNAL_CORRELATION * np.sqrt(self._feed_energy * self._mic_energy)):
            return ["Feed and mic are the same signal, so there is no room in it; was the same file given twice?"]
        if onset_lag is None:
            return [
                "No echo of the feed was found in the mic signal, so the result means little. Check that the two are "
                "not unrelated, that the mic holds more than hum or noise, and that the feed is no steady tone. If one "
                "recording began seconds before the other, give --delay."
            ]
        found = []
        if onset_lag < -1:
            found.append(
                f"The mic is {-1000 * onset_lag / samplerate:.1f} ms ahead of the feed. If its recording did not "
                "start late, feed and mic are swapped; give the feed first."
            )
        if lags and onset_lag + 1 not in lags:
            found.append(
                f"The direct sound comes {onset_lag} samples after the feed, outside the {len(lags)} taps from the "
                f"delay of {lags.start}. Leave the delay on auto."
            )
        return found


def beyond_the_taps(furthest_tap: int, settings: Settings) -> list[str]:
    needed = furthest_tap + round(AFTER_DIRECT_S * settings.samplerate)
    return [
        f"The furthest loudspeaker's direct sound comes at tap {furthest_tap}, and there are {settings.taps} taps. "
        f"Give --taps {2 * needed} or so."
    ] * (needed > settings.taps)


def positions_misfit(trajectory: Trajectory, duration_s: float, heard_m_s: float | None) -> list[str]:
    """`heard_m_s` is the top speed that the audio showed, if the method can tell."""
    given_m_s, (first_s, last_s) = trajectory.top_speed_m_s(0, duration_s), trajectory.times_s[[0, -1]]
    if not given_m_s and trajectory.distances_m[-1]:
        return [
            f"The positions run from {first_s:.1f} to {last_s:.1f} s, and do not move in the recording's "
            f"{duration_s:.1f} s. Check the unit of their times, and --start-after."
        ]
    if heard_m_s and max(given_m_s, heard_m_s) > SPEED_RATIO * max(min(given_m_s, heard_m_s), SLOWEST_M_S):
        return [
            f"The positions give a top speed of {given_m_s:.2g} m/s, but the sound changes as at {heard_m_s:.2g} m/s. "
            "Check their units and their times."
        ]
    return []
