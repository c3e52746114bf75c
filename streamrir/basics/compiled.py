"""Loops that numpy cannot vectorise, compiled by numba."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


def compiled(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile as the module is imported, so never in the middle of a stream, and keep the result on disk."""

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # there is no folder that the cache can be written to
            return numba.njit(signature, **_OPTIONS)(function)

    return compile_now
