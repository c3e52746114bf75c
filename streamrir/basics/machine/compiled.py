"""Loops that are too small or too irregular for numpy, compiled by numba."""

import inspect
import linecache
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, compiler
from numba.extending import register_jitable

from streamrir.basics.errors import InputError
from streamrir.basics.machine.first_use import compiling
from streamrir.basics.machine.layouts import signatures

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise InputError("NUMBA_DISABLE_JIT is set, but streamrir's matrix products run only when compiled. Unset it.")

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


class _Compiler(compiler.Compiler):
    """Arrays that are written do not overlap other arguments. Unless LLVM knows, it vectorises few loops."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


_APART: list[Any] = []  # keeps their code loaded


def compiled(function: Callable[..., Any] | None = None, *, allocates: bool = False) -> Any:
    """Compile as the module is imported, so never in the middle of a stream, and keep the result on disk.

    The arguments are annotated with `layouts`. Unless a function `allocates` arrays, or calls one that does, it counts
    no references, so its views cost nothing. An array that it writes to must not overlap another argument, or a field
    of one.
    """
    if function is None:
        return partial(compiled, allocates=allocates)
    function.__qualname__ += f"_{_fingerprint(function):08x}"  # the cache's files are named after it
    return _cached(
        partial(numba.njit, signatures(_annotations(function)), _nrt=allocates, no_cfunc_wrapper=True), function
    )


def also_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a formula that numpy code calls as it is, and that compiled code may call too."""
    return register_jitable(error_model="numpy", inline="always")(function)


def compiled_apart(function: Callable[..., None]) -> list[Any]:
    """For a long function of numbers that many others call, as numba would compile it again into each of them.

    Returns what to call for each of its signatures.
    """
    function.__qualname__ += f"_{_fingerprint(function):08x}"
    entries = []
    for at, arguments in enumerate(signatures(_annotations(function))):
        name, signature = f"streamrir_{function.__name__}_{at}", numba.void(*arguments)
        _APART.append(_cached(partial(numba.cfunc, signature), function))
        llvmlite.binding.add_symbol(name, _APART[-1].address)  # it is called by name, as an address could not be cached
        entries.append(numba.types.ExternalFunction(name, signature))
    return entries


def _annotations(function: Callable[..., Any]) -> list[Any]:
    return [each.annotation for each in inspect.signature(function).parameters.values()]


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    build = partial(decorator, pipeline_class=_Compiler, **_OPTIONS)
    with compiling():
        try:
            return build(cache=True)(function)
        except (RuntimeError, OSError):  # there is no folder that the cache can be written to
            return build()(function)
        except Exception:  # a damaged file in the cache fails in many ways; any other fault will come again
            caching.FunctionCache(function).flush()
            return build(cache=True)(function)


def _fingerprint(function: Callable[..., Any]) -> int:
    """Of what is compiled into the function. numba itself misses a change to what comes from another file."""
    used = [function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__]
    parts = [each.py_func.__qualname__ for each in used if numba.extending.is_jitted(each)]
    numbers = [each for each in used if isinstance(each, int | float | tuple)]
    inlined = [each for each in used if inspect.isfunction(each) or isinstance(each, numba.core.extending._Intrinsic)]
    sources = [linecache.getlines(each.__code__.co_filename) for each in map(inspect.unwrap, [function, *inlined])]
    groups = [_fields(each) for each in (*used, *_annotations(function))]
    return zlib.crc32(repr((parts, numbers, sources, groups)).encode())


def _fields(kind: Any) -> list[Any]:
    """Of a named tuple, in order, as compiled code finds them by their place."""
    is_group = inspect.isclass(kind) and hasattr(kind, "_fields")
    return [(name, _fields(each)) for name, each in kind.__annotations__.items()] if is_group else []
