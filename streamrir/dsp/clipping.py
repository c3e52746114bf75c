"""Peaks, clipping and silence in a recording."""

from collections import deque

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.report.events import Event, EventLog

CLIP_LEVEL = 0.98  # 8-bit audio tops out at 0.992
# Clipping at any level repeats the peak value, where natural audio reaches it once.
CLIPPED_FRACTION = 1e-4
FEWEST_CLIPPED = 8
PIECE_S = 0.1  # looked at together, however the audio is cut up


class SignalStats:
    """Running peak and clipping of each channel."""

    def __init__(self, channels: int) -> None:
        self.frames = 0
        self.peaks = np.zeros(channels, np.float32)
        self._flat_tops = np.zeros(channels, int)  # neighbouring samples that both sit at the peak

    def add(self, block: Array) -> Array:
        """Take (frames, channels). Returns which frames are at the peak, and the same as the next."""
        sizes = np.abs(block)
        peaks = np.maximum(self.peaks, sizes.max(axis=0, initial=0))
        self._flat_tops[peaks * CLIP_LEVEL > self.peaks] = 0
        flat = (block[1:] == block[:-1]) & (sizes[1:] >= CLIP_LEVEL * peaks) & (sizes[1:] > 0)
        self._flat_tops += flat.sum(axis=0)
        self.peaks = peaks
        self.frames = self.frames + len(block)
        return np.asarray(flat)

    @property
    def clipped(self) -> Array:
        return self._flat_tops >= max(FEWEST_CLIPPED, CLIPPED_FRACTION * self.frames)


class ClippingLog:
    """When each microphone clips. It needs the audio at its own rate, as resampling rounds flat tops off."""

    def __init__(self, samplerate: int, mics: int) -> None:
        self._stats = SignalStats(mics)
        self._log = EventLog(samplerate, mics)
        self._piece = round(PIECE_S * samplerate)
        self._rest = np.zeros((0, mics), np.float32)
        self._samplerate = samplerate
        self._fractions = deque[tuple[int, Array]]()  # of each piece that clips: its number, and the samples that do

    @property
    def events(self) -> list[Event]:
        clipped = self._stats.clipped
        return [each for each in self._log.events if (clipped[each.mic - 1] if each.mic else clipped.any())]

    def error_fractions(self, time_s: float) -> Array | float:
        """Of each microphone's RIR, by the last piece before this time, which must not go back.

        Clipping lowers the gain by the fraction of samples that clip (Bussgang 1952), which no residual shows.
        """
        piece = int(time_s * self._samplerate / self._piece) - 1
        while self._fractions and self._fractions[0][0] < piece:
            self._fractions.popleft()
        return self._fractions[0][1] ** 2 if self._fractions and self._fractions[0][0] == piece else 0.0

    def add(self, mic: Array) -> None:
        self._rest = np.concatenate([self._rest, mic])
        while len(self._rest) >= self._piece:
            self._look_at(self._rest[: self._piece])
            self._rest = self._rest[self._piece :]

    def end(self) -> None:
        self._look_at(self._rest)

    def _look_at(self, piece: Array) -> None:
        start = self._stats.frames
        earlier_peaks = self._stats.peaks
        flat = self._stats.add(piece)
        if len(piece) and self._stats.clipped.any():
            at_peak = np.abs(piece) >= CLIP_LEVEL * self._stats.peaks
            self._fractions.append((start // self._piece, at_peak.mean(axis=0) * self._stats.clipped))
        has_risen = self._stats.peaks * CLIP_LEVEL > earlier_peaks
        if has_risen.any():
            self._log.retract(has_risen)
        places = start + np.flatnonzero(flat.any(axis=1))
        if len(places):
            self._log.add("clipping", int(places[0]), int(places[-1]) + 2, flat.max(axis=0))


def mic_warnings(stats: SignalStats) -> list[str]:
    def name(index: np.integer) -> str:
        return "The mic signal" if len(stats.peaks) == 1 else f"Microphone {index + 1}"

    silent = [f"{name(i)} is silent (all zeros); check its channel." for i in np.flatnonzero(stats.peaks == 0)]
    clipped = [f"{name(i)} clips, which limits the accuracy; lower its gain." for i in np.flatnonzero(stats.clipped)]
    return silent + clipped
