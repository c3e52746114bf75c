"""What is wrong with a feed and mic pair, in words."""

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import energies
from streamrir.frontend.delay.onset_estimator import Onset
from streamrir.jit.compiled import compiled
from streamrir.jit.layouts import Double, Matrix, ReadOnly, Strided
from streamrir.motion.trajectory import Trajectory
from streamrir.settings import Settings

SAME_SIGNAL_CORRELATION = 0.99999  # allows for 16-bit rounding
KEPT_FRACTION = 0.02  # of the feed's energy, below which too little is left at the working rate
AFTER_DIRECT_S = 0.002  # that the direct sound itself takes
SPEED_RATIO, SLOWEST_M_S = 4.0, 0.02  # the audio tells a speed this well, and slower ones not apart


class PairCheck:
    """Watches the lined-up signals for the mistakes that would otherwise give a confident, empty result."""

    def __init__(self, loudspeakers: int) -> None:
        self._sums = np.zeros((3, loudspeakers))  # Σ x², Σ x y and Σ y², with the first mic as y
        self._given_energy = 0.0

    def add_given(self, feed: Array, rate_ratio: float) -> None:
        """Take the feed as it was before the working rate, which is so many times its own."""
        self._given_energy += rate_ratio * float(energies(feed[None])[0]) if rate_ratio < 1 and len(feed) else 0

    def add(self, feed: Array, mic: Array) -> None:
        _add_products(feed, mic, self._sums)

    def warnings(self, onset: Onset | None, lags: range | None, samplerate: int) -> list[str]:
        """`lags` are those that the taps cover, if the delay is fixed."""
        feed_energies, products, mic_energies = self._sums
        if not feed_energies.any():
            return ["The feed is silent (all zeros), so there is nothing to track; check the file and its channel."]
        if np.any(np.abs(products) > SAME_SIGNAL_CORRELATION * np.sqrt(feed_energies * mic_energies)):
            return ["Feed and mic are the same signal, so there is no room in it; was the same file given twice?"]
        if feed_energies.sum() < KEPT_FRACTION * self._given_energy:
            return [
                f"Nearly all of the feed lies above {samplerate / 2000:g} kHz, so the working rate of {samplerate} Hz "
                "removed it. Give --samplerate native."
            ]
        if onset is None:
            return [
                "No echo of the feed was found in the mic signal, so the result means little. Check that the two are "
                "not unrelated, that the mic holds more than hum or noise, and that the feed is no steady tone. If one "
                "recording began seconds before the other, give --delay."
            ]
        found = []
        if onset.lag + onset.blur < -1:
            found.append(
                f"The mic is {-1000 * onset.lag / samplerate:.1f} ms ahead of the feed. If its recording did not "
                "start late, feed and mic are swapped; give the feed first."
            )
        if lags and not lags.start - onset.blur <= onset.lag + 1 < lags.stop:
            found.append(
                f"The direct sound comes {onset.lag} samples after the feed, outside the {len(lags)} taps from the "
                f"delay of {lags.start}. Leave the delay on auto."
            )
        return found


@compiled
def _add_products(feed: ReadOnly[Strided[Matrix]], mic: ReadOnly[Strided[Matrix]], sums: Double[Matrix]) -> None:
    for frame in range(len(feed)):
        for channel in range(feed.shape[1]):
            played, heard = np.float64(feed[frame, channel]), np.float64(mic[frame, 0])
            sums[0, channel] += played * played
            sums[1, channel] += played * heard
            sums[2, channel] += heard * heard


def beyond_the_taps(furthest_tap: int, settings: Settings) -> list[str]:
    needed = furthest_tap + round(AFTER_DIRECT_S * settings.samplerate)
    return [
        f"The furthest loudspeaker's direct sound comes at tap {furthest_tap}, and there are {settings.taps} taps. "
        f"Give --taps {2 * needed} or so."
    ] * (needed > settings.taps)


def positions_mismatch(trajectory: Trajectory, duration_s: float, estimated_m_s: float | None) -> list[str]:
    """`estimated_m_s` is the top speed that the audio showed, if the method can tell."""
    given_m_s, (first_s, last_s) = trajectory.top_speed_m_s(0, duration_s), trajectory.times_s[[0, -1]]
    if not given_m_s and trajectory.distances_m[-1]:
        return [
            f"The positions run from {first_s:.1f} to {last_s:.1f} s, and do not move in the recording's "
            f"{duration_s:.1f} s. Check the unit of their times, and --start-after."
        ]
    if estimated_m_s and max(given_m_s, estimated_m_s) > SPEED_RATIO * max(min(given_m_s, estimated_m_s), SLOWEST_M_S):
        return [
            f"The positions give a top speed of {given_m_s:.2g} m/s, but the sound changes as at "
            f"{estimated_m_s:.2g} m/s. Check their units and their times."
        ]
    return []
