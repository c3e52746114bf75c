"""What is wrong with a feed and mic pair, in words."""

import numpy as np

from streamrir.signals import Array

CLIP_LEVEL = 0.98  # 8-bit audio tops out at 0.992
# Clipping at any level repeats the peak value, where natural audio reaches it once.
CLIPPED_SHARE = 1e-4
FEWEST_CLIPPED = 8
SAME_SIGNAL_CORRELATION = 0.99999  # allows for 16-bit rounding


class SignalStats:
    """Running peak and clipping of each channel."""

    def __init__(self, channels: int) -> None:
        self.frames = 0
        self.peaks = np.zeros(channels, np.float32)
        self._flat_tops = np.zeros(channels, int)  # neighbouring samples that both sit at the peak

    def add(self, block: Array) -> None:
        sizes = np.abs(block)
        peaks = np.maximum(self.peaks, sizes.max(axis=0, initial=0))
        self._flat_tops[peaks * CLIP_LEVEL > self.peaks] = 0
        flat = (block[1:] == block[:-1]) & (sizes[1:] >= CLIP_LEVEL * peaks) & (sizes[1:] > 0)
        self._flat_tops += flat.sum(axis=0)
        self.peaks, self.frames = peaks, self.frames + len(block)

    @property
    def clipped(self) -> Array:
        return self._flat_tops >= max(FEWEST_CLIPPED, CLIPPED_SHARE * self.frames)


def mic_warnings(stats: SignalStats) -> list[str]:
    def name(index: np.integer) -> str:
        return "The mic signal" if len(stats.peaks) == 1 else f"Microphone {index + 1}"

    silent = [f"{name(i)} is silent (all zeros); check its channel." for i in np.flatnonzero(stats.peaks == 0)]
    clipped = [f"{name(i)} clips, which limits the accuracy; lower its gain." for i in np.flatnonzero(stats.clipped)]
    return silent + clipped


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
            return ["The feed is silent (all zeros), so there is nothing to track."]
        if abs(self._product) > SAME_SIGNAL_CORRELATION * np.sqrt(self._feed_energy * self._mic_energy):
            return ["Feed and mic are the same signal, so there is no room in it; was the same file given twice?"]
        if onset_lag is None:
            return [
                "No echo of the feed was found in the mic signal, so the result means little. The two may be "
                "unrelated or swapped, the mic may hold only hum or noise, or the feed may be a pure tone."
            ]
        found = []
        if onset_lag < -1:
            found.append(
                f"The mic is {-1000 * onset_lag / samplerate:.1f} ms ahead of the feed. If its recording did not "
                "start late, feed and mic are swapped."
            )
        if lags and onset_lag + 1 not in lags:
            found.append(
                f"The direct sound comes {onset_lag} samples after the feed, outside the {len(lags)} taps from the "
                f"delay of {lags.start}. Leave the delay on auto."
            )
        return found
