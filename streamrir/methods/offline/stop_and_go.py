"""The motion of a rail or a turntable, as a few numbers: two speeds, and ramps from one to the other.

A speed that is read off the taps wavers by a third and never quite stops, which costs such a move 10 dB or more.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar

from streamrir.dsp.signals import TINY, Array

MOST_CHANGES = 4  # in a segment; with more, the microphone is in a hand
CHANGE_REACH_S, CHANGE_PRECISION_S = 0.12, 0.008  # of the search for each, around where it was read
RAMPS_S = (0.02, 0.1, 0.2, 0.3, 0.45, 0.7)  # from a stepper's jerk to a heavy turntable


class StopAndGo(NamedTuple):
    speeds_m_s: Array  # at the start, and after each change
    changes_s: Array  # the middle of each ramp
    ramp_s: float = RAMPS_S[2]

    @classmethod
    def like(cls, times_s: Array, speeds_m_s: Array) -> Self | None:
        """The nearest to these speeds between each time and the next, if they have a few changes."""
        if not 0 < len(changes := 1 + np.flatnonzero(np.diff(is_fast := are_fast(speeds_m_s, 0.5)))) <= MOST_CHANGES:
            return None
        slow, fast = np.median(speeds_m_s[~is_fast]), np.median(speeds_m_s[is_fast])
        return cls(np.where(is_fast[np.r_[0, changes]], fast, slow), times_s[changes])

    def between(self, times_s: Array) -> Array:
        """The speed between each time and the next."""
        since_s = (times_s[1:] + times_s[:-1])[:, None] / 2 - self.changes_s
        ramps = (1 + np.sin(np.pi * np.clip(since_s / self.ramp_s, -0.5, 0.5))) / 2
        return np.asarray(np.maximum(self.speeds_m_s[0] + ramps @ np.diff(self.speeds_m_s), 0))

    def maximum_likelihood(self, log_likelihood: Callable[[Self], float]) -> Self:
        """With the slower speed as it is or at rest, and then each change and the ramps, one after the other."""
        resting = self._replace(speeds_m_s=self.speeds_m_s * (self.speeds_m_s == self.speeds_m_s.max()))
        best = max(self, resting, key=log_likelihood)
        for change in range(len(self.changes_s)):
            later = partial(best._later, change)
            search = minimize_scalar(
                lambda seconds, later=later: -log_likelihood(later(seconds)),
                bounds=(-CHANGE_REACH_S, CHANGE_REACH_S),
                options={"xatol": CHANGE_PRECISION_S},
            )
            best = later(search.x)
        return max((best._replace(ramp_s=each) for each in RAMPS_S), key=log_likelihood)

    def _later(self, change: int, seconds: float) -> Self:
        return self._replace(changes_s=self.changes_s + seconds * (np.arange(len(self.changes_s)) == change))


def are_fast(speeds_m_s: Array, fraction: float) -> Array:
    """Which are above this fraction of the median speed over the path."""
    usual_m_s = np.quantile(speeds_m_s, 0.5, weights=speeds_m_s + TINY, method="inverted_cdf")
    return np.asarray(speeds_m_s > fraction * usual_m_s)
