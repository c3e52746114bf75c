"""Loops that are too small or too irregular for numpy, compiled by numba."""

import sys
import zlib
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
            print("streamrir is compiling its inner loops. This is done once, in about a minute.", file=sys.stderr)
        self.given = True

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = _Notice()


def compiled(*signatures: str, allocates: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile as the module is imported, so never in the middle of a stream, and keep the result on disk.

    Unless a function `allocates` arrays, or calls one that does, it counts no references, so its views cost nothing.
    """

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        function.__qualname__ += f"_{_fingerprint(function):08x}"  # the cache's files are named after it
        options = {**_OPTIONS, "_nrt": allocates}
        with event.install_listener("numba:compile", _NOTICE):
            try:
                return numba.njit(list(signatures), cache=True, **options)(function)
            except (RuntimeError, OSError):  # there is no folder that the cache can be written to
                return numba.njit(list(signatures), **options)(function)

    return compile_now


def _fingerprint(function: Callable[..., Any]) -> int:
    """Of what is compiled into the function. numba itself misses a change to what comes from another file."""
    used = [function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__]
    parts = [each.py_func.__qualname__ for each in used if numba.extending.is_jitted(each)]
    numbers = [each for each in used if isinstance(each, int | float | tuple)]
    return zlib.crc32(repr((parts, numbers, function.__code__.co_consts)).encode() + function.__code__.co_code)
