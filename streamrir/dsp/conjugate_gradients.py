"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for systems too large to write out."""

from collections.abc import Callable

import numpy as np

from streamrir.dsp.signals import TINY, Array

Operator = Callable[[Array], Array]


def solve(matrix: Operator, preconditioner: Operator, targets: Array, most_steps: int, least_gain: float = 0) -> Array:
    """A x = b, for each b along the first axis. It ends once no step takes over `least_gain` off xᴴ A x − 2 Re xᴴ b."""

    def inner(first: Array, second: Array) -> Array:
        return np.sum((first.conj() * second).real, tuple(range(1, first.ndim)), keepdims=True) + np.float32(TINY)

    residuals = targets
    solutions = direction = np.zeros_like(targets)
    last_progress: Array | float = 1.0
    for _ in range(most_steps):
        descent = preconditioner(residuals)
        progress = inner(residuals, descent)
        direction = descent + progress / last_progress * direction
        last_progress = progress
        curvature = matrix(direction)
        length = progress / inner(direction, curvature)
        solutions = solutions + length * direction
        residuals = residuals - length * curvature
        if np.all(length * progress <= least_gain):
            break
    return solutions
