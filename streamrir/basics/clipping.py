"""Peaks, clipping and silence in a recording."""

import numpy as np

from streamrir.basics.signals import Array

CLIP_LEVEL = 0.98  # 8-bit audio tops out at 0.992
# Clipping at any level repeats the peak value, where natural audio reaches it once.
CLIPPED_SHARE = 1e-4
FEWEST_CLIPPED = 8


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
