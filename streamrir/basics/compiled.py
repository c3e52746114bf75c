"""Loops that numpy cannot vectorise, compiled by numba."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


class _Notice(event.Listener):
    """Tells someone at a terminal, once, why nothing seems to happen."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given and sys.stderr and sys.stderr.isatty():
            print("streamrir is compiling its inner loops. This is done once, in under a minute.", file=sys.stderr)
        self.given = True

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = _Notice()


def compiled(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile as the module is imported, so never in the middle of a stream, and keep the result on disk."""

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        with event.install_listener("numba:compile", _NOTICE):
            try:
                return numba.njit(signature, cache=True, **_OPTIONS)(function)
            except (RuntimeError, OSError):  # there is no folder that the cache can be written to
                return numba.njit(signature, **_OPTIONS)(function)

    return compile_now
