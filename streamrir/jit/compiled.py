"""Loops that are too small or too irregular for numpy, compiled by numba."""

import inspect
import linecache
import threading
import time
import zlib
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching
from numba.extending import register_jitable

from streamrir.jit.first_use import compiling
from streamrir.jit.layouts import signatures
from streamrir.jit.lowering import OPTIONS, Compiler, subroutine_type
from streamrir.jit.side_by_side import load_side_by_side
from streamrir.report.errors import InputError

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise InputError("NUMBA_DISABLE_JIT is set, but streamrir's matrix products run only when compiled. Unset it.")


class Compiled:
    """A function whose arguments are annotated with `layouts`. Its machine code is kept on disk."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        function.__qualname__ += f"_{_fingerprint(function):08x}"  # the cache's files are named after it
        self.function, self._allocates = function, allocates
        self.path = f"{function.__module__}:{function.__name__}"
        self.dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self.dispatcher is None:
            called_from_python(self)
            compile_ahead()
        return self.dispatcher(*arguments)

    @property
    def is_cacheable(self) -> bool:
        try:
            return bool(caching.FunctionCache(self.function))
        except RuntimeError:
            return False

    def load(self) -> None:
        """From the cache, or else by compiling."""
        if self.dispatcher is None:
            _link_those_apart()
            options = {"_nrt": self._allocates, "no_cfunc_wrapper": True}
            self.dispatcher = _cached(partial(numba.njit, _signatures(self.function), **options), self.function)

    @cached_property
    def _numba_type_(self) -> Any:
        """numba looks for this when compiled code calls the function."""
        return subroutine_type(self.function, _signatures(self.function), self._allocates)


_WAITING: list[Compiled] = []  # imported, and not yet loaded
_LOADING = threading.RLock()
_LOADS_S: list[float] = []  # how long each took
_APART: dict[str, Callable[[], Any]] = {}  # what loads each, by its symbol; it keeps their code loaded too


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


def called_from_python(*functions: Compiled) -> None:
    """For a module whose numpy code calls these subroutines."""
    _WAITING.extend(functions)


def compile_ahead() -> None:
    """Have every `compiled` function that has been imported ready, so that none holds a stream up."""
    with _LOADING:
        if waiting := _WAITING.copy():
            began = time.perf_counter()
            load_side_by_side([each for each in dict.fromkeys(waiting) if each.dispatcher is None])
            del _WAITING[: len(waiting)]
            _LOADS_S.append(time.perf_counter() - began)


def working_clock_s() -> float:
    """A clock that stands still while code is compiled or loaded."""
    return time.perf_counter() - sum(_LOADS_S)


def also_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a formula that numpy code calls as it is, and that compiled code may call too."""
    return register_jitable(error_model="numpy", inline="always")(function)


def compiled_apart(function: Callable[..., None]) -> list[Any]:
    """For a long function of numbers that many others call, as numba would compile it again into each of them.

    Returns what to call for each of its signatures.
    """
    function.__qualname__ += f"_{_fingerprint(function):08x}"
    entries = []
    for at, arguments in enumerate(_signatures(function)):
        name, signature = f"streamrir_{function.__name__}_{at}", numba.void(*arguments)
        _APART[name] = cache(partial(_cached, partial(numba.cfunc, signature), function))
        entries.append(numba.types.ExternalFunction(name, signature))
    return entries


def _link_those_apart() -> None:
    """They are called by name, as an address could not be cached."""
    for name, load in _APART.copy().items():
        llvmlite.binding.add_symbol(name, load().address)


def _annotations(function: Callable[..., Any]) -> list[Any]:
    return [each.annotation for each in inspect.signature(function).parameters.values()]


def _signatures(function: Callable[..., Any]) -> list[tuple[Any, ...]]:
    return signatures(_annotations(function))


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    build = partial(decorator, pipeline_class=Compiler, nogil=True, **OPTIONS)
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
    parts = [each.function.__qualname__ for each in used if isinstance(each, Compiled)]
    numbers = [each for each in used if isinstance(each, int | float | tuple)]
    inlined = [each for each in used if inspect.isfunction(each) or isinstance(each, numba.core.extending._Intrinsic)]
    sources = [linecache.getlines(each.__code__.co_filename) for each in map(inspect.unwrap, [function, *inlined])]
    groups = [_fields(each) for each in (*used, *_annotations(function))]
    return zlib.crc32(repr((parts, numbers, sources, groups)).encode())


def _fields(kind: Any) -> list[Any]:
    """Of a named tuple, in order, as compiled code finds them by their place."""
    is_group = inspect.isclass(kind) and hasattr(kind, "_fields")
    return [(name, _fields(each)) for name, each in kind.__annotations__.items()] if is_group else []
