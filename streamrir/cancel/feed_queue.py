"""Pairs a feed and a mic that come from separate callbacks, by their counts of samples: an elastic buffer.

A feed that is late is made up with silence. The queue is then that much fuller, so the same jitter does no harm again.
Each such correction is a jump of the latency, which the canceller follows.
"""

import threading
from collections import deque

import numpy as np

from streamrir.dsp.signals import Array

# Feed that was spare all through two periods, and about as much in each, is dropped, or it would fall behind its echo.
# A backlog that grows or shrinks faster is that of a worker which is late with the mic, and will be needed.
PERIOD_S, STEADY_S = 1.0, 0.025
LONGEST_S = 5.0  # of feed that waits for a mic that has stopped


class FeedQueue:
    """One thread may put while another takes."""

    def __init__(self, samplerate: int) -> None:
        self._period, self._most = round(PERIOD_S * samplerate), round(LONGEST_S * samplerate)
        self._steady = round(STEADY_S * samplerate)
        self._last_spare = 0
        self._lock = threading.Lock()
        self._blocks = deque[Array]()
        self._frames = 0
        self._least_left = self._most  # in this period
        self._taken = 0  # likewise
        self._has_begun = False
        self.loudspeakers: int | None = None

    def put(self, feed: Array) -> None:
        """(frames, loudspeakers)."""
        with self._lock:
            self._blocks.append(feed)
            self._frames = self._frames + len(feed)
            self.loudspeakers = feed.shape[1]
            self._pop(self._frames - max(self._most, len(feed)))

    def take(self, frames: int, loudspeakers: int) -> Array:
        """For so many loudspeakers, until a feed has shown how many there are."""
        with self._lock:
            if self._blocks and not self._has_begun:  # what was played before the mic began has no echo in it
                self._has_begun = True
                self._pop(self._frames - max(frames, len(self._blocks[-1])))
            silence = np.zeros((max(frames - self._frames, 0), self.loudspeakers or loudspeakers), np.float32)
            feed = np.concatenate([*self._pop(frames - len(silence)), silence])
            self._least_left = min(self._least_left, self._frames)
            self._taken = self._taken + frames
            if self._taken >= self._period:
                self._end_period(frames)
        return feed

    def _end_period(self, kept: int) -> None:
        spare = self._least_left
        if abs(spare - self._last_spare) <= self._steady and spare > kept:
            self._pop(spare - kept)
            spare = kept
        self._last_spare = spare
        self._least_left = self._most
        self._taken = 0

    def _pop(self, frames: int) -> list[Array]:
        parts = []
        while frames > 0:
            parts.append((first := self._blocks.popleft())[:frames])
            if len(first) > frames:
                self._blocks.appendleft(first[frames:])
            frames = frames - len(parts[-1])
            self._frames = self._frames - len(parts[-1])
        return parts
