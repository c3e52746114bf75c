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
PAST_MEMORY, MEMORY = 0.75, 0.85  # a look: of what was played before, and of the result
RELATIVE_WIDTH, WIDTH_RANGE_BINS = 0.2, (1, 5)  # of a band; wide enough to hold a gliding voice's harmonic
LIKENESS_RANGE = (0.12, 0.3)  # sweeps mostly stay below the first, and speech above the second
LEAST_SHARE = 0.003  # so that a room can change, slowly, even under a sweep
SWEEP_SHARE, IN_A_ROW_BLOCKS = 0.1, 8  # below it for so long, which no syllable is, the feed counts as a sweep, ...
SWEPT_TIME = 0.2  # ... and so does a whole recording for this much of its time; a slow sweep's bass passes for a tone
LATELY_BLOCKS = 125  # 2 s, to last through that bass
TONE_REST = 2e-4  # of a block's energy, away from its peak; a slow sweep is a tone, and no tone can show motion
LASTING_TONE_REST = 0.02  # once it is one, as a sweep that gathers pace widens before it is seen to move on
SWEPT = "The feed is a sweep, which the adaptive method follows poorly. --method smooth is far more accurate with it."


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
        self._swept_blocks = self._in_a_row = self._swept_until = 0
        self._newest_share, self._is_tone = 1.0, False

    @property
    def share(self) -> float:
        """Of the usual change in a block, that is allowed for."""
        return LEAST_SHARE if self.lately_swept or self._is_tone else self._newest_share

    @property
    def mostly_sweeps(self) -> bool:
        return self._swept_blocks > SWEPT_TIME * self._blocks

    @property
    def lately_swept(self) -> bool:
        return self._blocks < self._swept_until

    def hear(self, feed: Array) -> None:
        """Take the feed up to the end of a block, as (loudspeakers, samples)."""
        self._blocks += 1
        self._in_a_row = self._in_a_row + 1 if self._newest_share < SWEEP_SHARE else 0
        if self._in_a_row > IN_A_ROW_BLOCKS:
            self._swept_blocks, self._swept_until = self._swept_blocks + 1, self._blocks + LATELY_BLOCKS
        if self._blocks % EVERY_BLOCKS:
            return
        newest = np.add.reduceat(power(rfft(feed[:, -len(self._window) :] * self._window)), self._edges, axis=1).ravel()
        self._recent.append(newest)
        loudest = int(newest.argmax())
        rest = LASTING_TONE_REST if self._is_tone else TONE_REST
        self._is_tone = bool(newest[max(loudest - 2, 0) : loudest + 3].sum() > (1 - rest) * newest.sum())
        if len(self._recent) > GAP_LOOKS:
            self._past = PAST_MEMORY * self._past + self._recent.popleft()
            self._overlap = MEMORY * self._overlap + float(np.sqrt(newest) @ np.sqrt(self._past))
            self._most = MEMORY * self._most + float(newest.sum() * self._past.sum()) ** 0.5
            low, high = LIKENESS_RANGE
            rise = ((self._overlap + TINY) / (self._most + TINY) - low) / (high - low)
            self._newest_share = LEAST_SHARE ** (1 - min(max(rise, 0), 1))
