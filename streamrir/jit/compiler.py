"""Loops that are too small or too irregular for numpy, compiled by numba in one of two ways.

The `tuned` way is quicker to compile and to run, but rests on parts of numba that are not public. Wherever that fails,
the plain way takes over: the stock compiler, with the functions of `algebra` as they are written.
"""

import inspect
import linecache
import logging
import os
import threading
import time
import zlib
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from streamrir import __version__, machine
from streamrir.jit.layouts import signatures
from streamrir.report.errors import InputError

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "nogil": True}
COMPILING = "numba:run_pass"  # the event of each step in compiling; loading from the cache has none
REPORT_EVERY_S = 5.0

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise InputError("NUMBA_DISABLE_JIT is set, but streamrir's loops are far too slow unless compiled. Unset it.")

is_plain = bool(os.environ.get("STREAMRIR_PLAIN_LOOPS"))
_OWN_SOURCES = zlib.crc32(b"".join(each.read_bytes() for each in sorted(Path(__file__).parent.rglob("*.py"))))
_LOG = logging.getLogger("streamrir")  # unless the program says otherwise, its warnings go to standard error
_LOADING = threading.RLock()


class Compiled:
    """A function whose arguments are annotated with `layouts`. Its machine code is kept on disk."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        self.function = function
        self.allocates = allocates
        self.path = f"{function.__module__}:{function.__name__}"
        self.annotations = [each.annotation for each in inspect.signature(function).parameters.values()]
        self.dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self.dispatcher is None:
            called_from_python(self)
            compile_ahead()
        return self.dispatcher(*arguments)

    def load(self) -> None:
        """From the cache, or else by compiling."""
        global is_plain
        if self.dispatcher is None and not is_plain:
            try:
                from streamrir.jit.tuned.lowering import tuned_dispatcher

                self.dispatcher = tuned_dispatcher(self)
            except Exception as error:  # a numba that has changed fails in many ways; a fault of ours will come again
                is_plain = True
                _LOG.debug("Compiling %s the tuned way failed.", self.path, exc_info=True)
                _LOG.warning(
                    f"streamrir's fast loops do not fit numba {numba.__version__} ({type(error).__name__}), so it uses "
                    "plain ones, which are slower. A later streamrir, or an earlier numba, may fit."
                )
        if self.dispatcher is None:
            self.dispatcher = self.plain_dispatcher

    @cached_property
    def plain_dispatcher(self) -> Any:
        callees = {name: each.plain_dispatcher for name, each in self.used.items() if isinstance(each, Compiled)}
        build = partial(numba.njit, signatures(self.annotations), **OPTIONS)
        function = self.seeing(callees, "plain")
        try:
            return build(cache=True)(function)
        except Exception:  # the cache cannot be written, or is damaged
            return build()(function)

    @property
    def used(self) -> dict[str, Any]:
        """What its global names stand for."""
        known = self.function.__globals__
        return {name: known[name] for name in self.function.__code__.co_names if name in known}

    def seeing(self, names: dict[str, Any], way: str) -> Callable[..., Any]:
        """A copy of the function in which these names stand for other things. The cache's files are named after it."""
        function = FunctionType(self.function.__code__, self.function.__globals__ | names)
        function.__qualname__ += f"_{way}_{self.fingerprint:08x}"
        return function

    @cached_property
    def fingerprint(self) -> int:
        """Of what is compiled into it. numba itself misses a change to what comes from another file."""
        used = self.used.values()
        callees = [each.fingerprint for each in used if isinstance(each, Compiled)]
        numbers = [each for each in used if isinstance(each, int | float | tuple)]
        inlined: list[Any] = [each for each in used if inspect.isfunction(each)]
        sources = [linecache.getlines(each.__code__.co_filename) for each in (self.function, *inlined)]
        groups = [_fields(each) for each in (*used, *self.annotations)]
        return zlib.crc32(repr((__version__, _OWN_SOURCES, callees, numbers, sources, groups)).encode())


_WAITING: list[Compiled] = []  # imported, and not yet loaded


def compiled(function: Callable[..., Any] | None = None, *, allocates: bool = False) -> Any:
    """For a function that Python calls.

    Unless it `allocates` arrays, or calls one that does, it counts no references, so its views cost nothing. An array
    that it writes to must not overlap another argument, or a field of one.
    """
    if function is None:
        return partial(compiled, allocates=allocates)
    called_from_python(result := Compiled(function, allocates))
    return result


def subroutine(function: Callable[..., Any] | None = None, *, allocates: bool = False) -> Any:
    """Likewise for one that compiled code calls. It is compiled as a part of its callers."""
    return Compiled(function, allocates) if function else partial(subroutine, allocates=allocates)


def also_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a formula that numpy code calls as it is, and that compiled code may call too."""
    # Not inlined by numba, which would then take its caller's writes to the fields of a named tuple for dead code.
    return register_jitable(error_model="numpy")(function)


def called_from_python(*functions: Compiled) -> None:
    """For a module whose numpy code calls these subroutines."""
    _WAITING.extend(functions)


def compile_ahead() -> list[Compiled]:
    """Have every `compiled` function that has been imported ready, so that none holds a stream up. Returns them."""
    with _LOADING:
        waiting = _WAITING.copy()
        if not waiting:
            return []
        progress = _Progress(waiting)
        with machine.while_compiling([each.path for each in waiting]), event.install_listener(COMPILING, progress):
            for each in waiting:
                each.load()
        del _WAITING[: len(waiting)]
        return waiting


class _Progress(event.Listener):
    """Whole lines, which suit a terminal, a notebook and a log alike."""

    reported_at = -REPORT_EVERY_S

    def __init__(self, functions: list[Compiled]) -> None:
        self._functions = functions

    def on_start(self, _: event.Event) -> None:
        if time.monotonic() - _Progress.reported_at >= REPORT_EVERY_S:
            _Progress.reported_at = time.monotonic()
            done = sum(each.dispatcher is not None for each in self._functions)
            _LOG.warning(f"streamrir is compiling its inner loops for this machine: {done} of {len(self._functions)}.")

    def on_end(self, _: event.Event) -> None:
        pass


def _fields(kind: Any) -> list[Any]:
    """Of a named tuple, in order, as compiled code finds them by their place."""
    is_group = inspect.isclass(kind) and hasattr(kind, "_fields")
    return [(name, _fields(each)) for name, each in kind.__annotations__.items()] if is_group else []
