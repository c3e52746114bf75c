"""Loops that are too small or too irregular for numpy, compiled by numba."""

import inspect
import linecache
import sys
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import llvmlite.binding
import numba
from numba.core import compiler, event, sigutils

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


class _Compiler(compiler.Compiler):
    """Arrays that are written do not overlap other arguments. Unless LLVM knows, it vectorises few loops."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


class _Notice(event.Listener):
    """Tells someone at a terminal, once, why nothing seems to happen."""

    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given and sys.stderr and sys.stderr.isatty():
            print("streamrir is compiling its inner loops. This is done once, in a minute or two.", file=sys.stderr)
        self.given = True

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = _Notice()
_APART: list[Any] = []  # keeps their code loaded


def compiled(*signatures: str, allocates: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile as the module is imported, so never in the middle of a stream, and keep the result on disk.

    Unless a function `allocates` arrays, or calls one that does, it counts no references, so its views cost nothing.
    An array that it writes to must not overlap another argument.
    """

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        function.__qualname__ += f"_{_fingerprint(function):08x}"  # the cache's files are named after it
        return _cached(partial(numba.njit, list(signatures), _nrt=allocates), function)

    return compile_now


def compiled_apart(signature: str, function: Callable[..., Any]) -> Any:
    """For a long function of numbers that many others call. numba would compile it again into each of them."""
    function.__qualname__ = f"{function.__name__}_{_fingerprint(function):08x}"
    name = f"streamrir_{function.__name__}_{zlib.crc32(signature.encode())}"
    result = _cached(partial(numba.cfunc, signature), function)
    _APART.append(result)
    llvmlite.binding.add_symbol(name, result.address)  # it is called by name, as an address could not be cached
    arguments, returned = sigutils.normalize_signature(signature)
    return numba.types.ExternalFunction(name, returned(*arguments))


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    with event.install_listener("numba:compile", _NOTICE):
        try:
            return decorator(cache=True, pipeline_class=_Compiler, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # there is no folder that the cache can be written to
            return decorator(pipeline_class=_Compiler, **_OPTIONS)(function)


def _fingerprint(function: Callable[..., Any]) -> int:
    """Of what is compiled into the function. numba itself misses a change to what comes from another file."""
    used = [function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__]
    parts = [each.py_func.__qualname__ for each in used if numba.extending.is_jitted(each)]
    numbers = [each for each in used if isinstance(each, int | float | tuple)]
    written = [function, *(inspect.unwrap(each) for each in used if isinstance(each, numba.core.extending._Intrinsic))]
    return zlib.crc32(
        repr((parts, numbers, [linecache.getlines(each.__code__.co_filename) for each in written])).encode()
    )
