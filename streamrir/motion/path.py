"""Where the microphone is when. It rests before the first point and after the last, and goes straight between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array

BIN_S = 0.05  # a log's rows are averaged over this, and a speed is taken over no less
LEAST_TOLERANCE_M = 1e-4  # a hundredth of a wavelength at the top of hearing
JITTER_MARGIN = 4.0  # standard deviations by which a point must stand out to be a corner


@dataclass(frozen=True, eq=False)
class MicPath:
    times_s: Array
    positions_m: Array  # (points, 3)

    @classmethod
    def from_log(cls, times_s: Array, positions_m: Array) -> Self:
        """With as few points as keep its shape. Jitter, left in, would add up to distance that was never gone."""
        labels = np.r_[-1, (times_s[1:-1] - times_s[0]) // BIN_S, np.inf]  # each end is a bin of its own
        bins = np.unique(labels[: len(times_s)], return_index=True)[1]
        counts = np.diff(bins, append=len(times_s))
        means = np.add.reduceat(np.column_stack([times_s, positions_m]), bins) / counts[:, None]
        binned = cls(means[:, 0], means[:, 1:])
        jitter_m = np.sqrt(np.mean(np.sum((positions_m - binned.at(times_s)) ** 2, axis=1)) / np.median(counts))
        corners = binned._corners(max(JITTER_MARGIN * float(jitter_m), LEAST_TOLERANCE_M))
        return cls(binned.times_s[corners], binned.positions_m[corners])

    @cached_property
    def distances_m(self) -> Array:
        """Along the path, to each point."""
        return np.r_[0, np.cumsum(np.linalg.norm(np.diff(self.positions_m, axis=0), axis=1))]

    def at(self, time_s: ArrayLike) -> Array:
        return np.stack([np.interp(np.asarray(time_s, float), self.times_s, axis) for axis in self.positions_m.T], -1)

    def distance_at(self, time_s: ArrayLike) -> Array:
        return np.asarray(np.interp(np.asarray(time_s, float), self.times_s, self.distances_m))

    def top_speed_m_s(self, start_s: float = -np.inf, stop_s: float = np.inf) -> float:
        starts = np.clip(np.r_[self.times_s, self.times_s - BIN_S], start_s, max(stop_s - BIN_S, start_s))
        return float(np.max(self.distance_at(starts + BIN_S) - self.distance_at(starts))) / BIN_S

    def later(self, seconds: float) -> "MicPath":
        return MicPath(self.times_s + seconds, self.positions_m)

    def _corners(self, tolerance_m: float) -> list[int]:
        """Douglas and Peucker's rule, with the time kept: split at the point that strays most, until none does."""
        corners = {0, len(self.times_s) - 1}
        stretches = [(0, len(self.times_s) - 1)]
        while stretches:
            first, last = ends = stretches.pop()
            straight = MicPath(self.times_s[[*ends]], self.positions_m[[*ends]]).at(self.times_s[first : last + 1])
            strays = np.linalg.norm(self.positions_m[first : last + 1] - straight, axis=1)
            if strays.max() > tolerance_m:
                corners.add(corner := first + int(strays.argmax()))
                stretches += [(first, corner), (corner, last)]
        return sorted(corners)
