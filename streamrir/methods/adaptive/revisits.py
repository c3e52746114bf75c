"""Whether the feed comes back to its frequencies soon enough for motion to be seen.

Noise, speech and music do. A sweep does not: it meets every frequency anew, and what is then still unknown of the room
looks just like a room that has changed. A tracker that believed it would forget faster than the sweep teaches.
"""

from collections import deque

import numpy as np
from scipy.fft import rfft

from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import fade, power

EVERY_BLOCKS = 2
GAP_LOOKS = 4  # a sweep has moved on by then
PAST_MEMORY, MEMORY = 0.7, 0.8  # a look: of what was played before, and of the result
RELATIVE_WIDTH, WIDTH_RANGE_BINS = 0.2, (1, 5)  # of a band; wide enough to hold a gliding voice's harmonic
LIKENESS_RANGE = (0.3, 0.5)  # sweeps mostly stay below the first, and speech above the second
LEAST_SHARE = 0.003  # so that a room can change, slowly, even under a sweep


class Revisits:
    def __init__(self, block: int) -> None:
        self._window, self._edges = fade(block // 2, 0, block // 2), [0]
        while (
            edge := self._edges[-1] + round(np.clip(RELATIVE_WIDTH * self._edges[-1], *WIDTH_RANGE_BINS))
        ) < block / 2:
            self._edges.append(edge)
        self._recent: deque[Array] = deque()
        self._past: Array = np.zeros(1)
        self._blocks, self._overlap, self._most = 0, 0.0, 0.0
        self.share = 1.0  # of the usual change in a block that is allowed for

    def hear(self, feed: Array) -> None:
        """Take the feed up to the end of a block, as (loudspeakers, samples)."""
        self._blocks += 1
        if self._blocks % EVERY_BLOCKS:
            return
        newest = np.add.reduceat(power(rfft(feed[:, -len(self._window) :] * self._window)), self._edges, axis=1).ravel()
        self._recent.append(newest)
        if len(self._recent) > GAP_LOOKS:
            self._past = PAST_MEMORY * self._past + self._recent.popleft()
            self._overlap = MEMORY * self._overlap + float(np.sqrt(newest) @ np.sqrt(self._past))
            self._most = MEMORY * self._most + float(newest.sum() * self._past.sum()) ** 0.5
            low, high = LIKENESS_RANGE
            rise = ((self._overlap + TINY) / (self._most + TINY) - low) / (high - low)
            self.share = LEAST_SHARE ** (1 - min(max(rise, 0), 1))
