"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for systems too large to write out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import TINY, Array

Operator = Callable[[Array], Array]
_TINY = np.float32(TINY)


class System(NamedTuple):
    """A x = b. In a batch, each b along the first axis takes steps of its own."""

    matrix: Operator  # times A
    preconditioner: Operator  # times something like A⁻¹
    is_batch: bool = False

    def solve(self, targets: Array, most_steps: int, least_gain: float = 0) -> Array:
        """It ends once no step takes over `least_gain` off xᴴ A x − 2 Re xᴴ b."""
        residuals = targets.copy()
        solutions = np.zeros_like(targets)
        direction = np.zeros_like(targets)
        last_progress: Array | np.floating | float = 1.0
        for _ in range(most_steps):
            descent = self.preconditioner(residuals)
            progress = self._inner(residuals, descent)
            direction = descent + progress / last_progress * direction
            last_progress = progress
            curvature = self.matrix(direction)
            length = progress / self._inner(direction, curvature)
            solutions += length * direction
            residuals -= length * curvature
            if not np.count_nonzero(length * progress > least_gain):
                break
        return solutions

    def _inner(self, first: Array, second: Array) -> Array | np.floating:
        if self.is_batch:
            return np.sum((first.conj() * second).real, tuple(range(1, first.ndim)), keepdims=True) + _TINY
        return np.vdot(first, second).real + _TINY
