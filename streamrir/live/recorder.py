"""What a live run keeps of the sound card: the raw audio, its levels, and when the card lost any."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from streamrir.dsp.clipping import SignalStats
from streamrir.dsp.signals import Array
from streamrir.files.output import WavWriter
from streamrir.live.duplex import Duplex

SAME_DROPOUT_S = 0.05  # signs this close together are one dropout
JUMP_FOUND_S = 3.0  # a jump of the delay is found at most this long after its cause
SHORTEST_GAP_S = 0.001
GAP_EDGE = 2e-4  # of full scale, in the millisecond before; a gate or a quiet 16-bit input fades to zero from less
LEVEL_FORGETTING = 0.85  # a poll; steadies the meters over about 0.1 s


class Dropouts:
    """Not every driver says when it lost audio, so the audio is watched too.

    `report` gets each as an entry of run.json. Any thread may add.
    """

    def __init__(self, samplerate: int, report: Callable[[dict[str, Any]], None]) -> None:
        self._samplerate = samplerate
        self._report = report
        self._lock = threading.Lock()
        self._reach = round(SHORTEST_GAP_S * samplerate)
        self._sizes = np.zeros(2 * self._reach - 1)  # of the last few frames
        self._frames = 0
        self._last_s = -np.inf
        self.count = 0

    def add(self, time_s: float, kind: str, same_s: float = SAME_DROPOUT_S) -> None:
        with self._lock:
            if time_s - self._last_s > same_s:
                self.count += 1
                self._report({"time_s": round(time_s, 4), "kind": kind})
            self._last_s = max(self._last_s, time_s)

    def add_jump(self, time_s: float) -> None:
        self.add(time_s, "the latency jumped", JUMP_FOUND_S)

    def hear(self, mic: Array) -> None:
        """Take (frames, mics), and look for sound that breaks off into exact zeros."""
        sizes = np.r_[self._sizes, np.abs(mic).max(axis=1)]
        totals = np.convolve(sizes, np.ones(self._reach), "valid")
        before, after = totals[: -self._reach], totals[self._reach :]
        for at in np.flatnonzero((after == 0) & (before > GAP_EDGE * self._reach))[:1].tolist():
            self.add((self._frames + at - self._reach) / self._samplerate, "a gap in the input")
        self._sizes = sizes[-len(self._sizes) :]
        self._frames = self._frames + len(mic)


class Recorder:
    def __init__(self, feed_file: WavWriter, mic_file: WavWriter, mics: int, dropouts: Dropouts) -> None:
        self._feed_file = feed_file
        self._mic_file = mic_file
        self.dropouts = dropouts
        self.mic_stats = SignalStats(mics)
        self.powers = np.zeros(2)  # lately: of the feed, and of the loudest microphone

    def keep(self, feed: Array, mic: Array, card: Duplex) -> tuple[Array, Array]:
        """Returns the audio as it was written."""
        if not (np.isfinite(feed).all() and np.isfinite(mic).all()):
            self.dropouts.add(self.mic_stats.frames / card.samplerate, "samples that are no numbers")
        feed, mic = (np.where(np.isfinite(each), each, 0) for each in (feed, mic))
        self._feed_file.write(feed)
        self._mic_file.write(mic)
        self.mic_stats.add(mic)
        newest = np.mean(feed**2), np.mean(mic**2, axis=0).max()
        self.powers += (1 - LEVEL_FORGETTING) * (newest - self.powers)
        for time_s, kind in card.take_dropouts():
            self.dropouts.add(time_s, kind)
        self.dropouts.hear(mic)
        return feed, mic
