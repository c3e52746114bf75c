"""What is wrong with a feed and mic pair, in words."""

import numpy as np

from streamrir.basics.signals import Array

SAME_SIGNAL_CORRELATION = 0.99999  # allows for 16-bit rounding


class PairCheck:
    """Watches the lined-up signals for the mistakes that would otherwise give a confident, empty result."""

    def __init__(self) -> None:
        self._feed_energy = self._mic_energy = self._product = 0.0

    def add(self, feed: Array, mic: Array) -> None:
        feed, first_mic = feed.astype(float), mic[:, 0].astype(float)
        self._feed_energy += feed @ feed
        self._mic_energy += first_mic @ first_mic
        self._product += feed @ first_mic

    def warnings(self, onset_lag: int | None, lags: range | None, samplerate: int) -> list[str]:
        """`lags` are those that the taps cover, if the delay is fixed."""
        if not self._feed_energy:
            return ["The feed is silent (all zeros), so there is nothing to track; check the file and its channel."]
        if abs(self._product) > SAME_SIGNAL_CORRELATION * np.sqrt(self._feed_energy * self._mic_energy):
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
