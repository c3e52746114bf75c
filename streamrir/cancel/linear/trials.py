"""When the tracker is worth its cost, which is that of all the rest together.

It gains 10 dB where a few clean reflections move, 1 to 3 dB where a live room does, and under 1 dB at rest. So it is
tried now and then while the echo path changes. Each block in which it plainly lowers the error earns it another, which
carries it through double talk, when no gain can be seen.
"""

import math

from streamrir.dsp.signals import TINY

TRIAL_BLOCKS, MOST_CREDIT_BLOCKS = 32, 500  # half a second, in which it finds the delay rates; and 8 s
FIRST_PAUSE_BLOCKS, LONGEST_PAUSE_BLOCKS = 125, 250  # the pause doubles with each trial that fails
MOVING_RENEWAL = 1e-4  # of the echo path, in a block; at rest it falls far below this
LEAST_GAIN, GAIN_FORGETTING = 1.5, 0.9  # 1.8 dB, over the last sixth of a second


class TrackerTrials:
    def __init__(self) -> None:
        self._credit, self._log_gain = 0, 0.0  # blocks that it may still run for
        self._paused, self._pause = 0, FIRST_PAUSE_BLOCKS // 2

    @property
    def is_running(self) -> bool:
        return self._credit > 0

    def start(self) -> None:
        self._credit, self._log_gain, self._paused = max(self._credit, TRIAL_BLOCKS), 0.0, 0

    def is_due(self, renewal: float) -> bool:
        """Take a block in which it did not run."""
        self._paused += 1
        return self._paused >= self._pause and renewal > MOVING_RENEWAL

    def judge(self, energy_without: float, energy_with: float) -> None:
        """Take the errors of a block in which it did."""
        log_gain = math.log((energy_without + TINY) / (energy_with + TINY))
        self._log_gain += (1 - GAIN_FORGETTING) * (log_gain - self._log_gain)
        self._credit = min(self._credit + (1 if self._log_gain > math.log(LEAST_GAIN) else -1), MOST_CREDIT_BLOCKS)
        if self._credit > FIRST_PAUSE_BLOCKS:
            self._pause = FIRST_PAUSE_BLOCKS // 2
        elif not self._credit:
            self._pause = min(2 * self._pause, LONGEST_PAUSE_BLOCKS)
