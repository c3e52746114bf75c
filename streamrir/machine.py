"""What the work may use of this machine: its cores, its memory, and one thread of BLAS."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import copy_context
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import LibController, ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# What the owner of the process does while loops are loaded or compiled, given their names as module:name.
while_compiling: Callable[[list[str]], AbstractContextManager[object]] = nullcontext
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helper(process: int) -> ThreadPoolExecutor | None:
    """One for each process, as a fork takes no threads along."""
    return ThreadPoolExecutor(1, "streamrir") if usable_cores() > 1 else None


def on_both_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The work on each item, as on any number of cores. Each core takes the next, so a busy one holds nothing up."""
    results = {}
    left = list(reversed(range(len(items))))
    helper = _helper(os.getpid())

    def take_turns() -> None:
        try:
            while (at := _next_of(left)) is not None:
                results[at] = work(items[at])
        finally:
            left.clear()

    try:
        pending = helper and helper.submit(copy_context().run, take_turns)  # with numpy's error settings
    except RuntimeError:  # the interpreter is shutting down
        pending = None
    try:
        take_turns()
    finally:
        if pending and not pending.cancel():
            pending.result()
    return [results[at] for at in range(len(items))]


def in_halves(work: Callable[..., None], shared: tuple[object, ...], *by_item: Any) -> None:
    """`work(*shared, *by_item)`, for arrays, or named tuples of them, whose items do not depend on each other.

    The first half is even.
    """
    if not _helper(os.getpid()):
        work(*shared, *by_item)
        return
    first = by_item[0]
    half = len(first[0] if isinstance(first, tuple) else first) // 4 * 2
    halves = slice(half, None), slice(half)
    on_both_cores(lambda part: work(*shared, *[_part(each, part) for each in by_item]), halves)


def _part(arrays: Any, part: slice) -> Any:
    return type(arrays)(*[_part(each, part) for each in arrays]) if isinstance(arrays, tuple) else arrays[part]


def _next_of(left: list[int]) -> int | None:
    try:
        return left.pop()
    except IndexError:
        return None


@cache
def _libraries() -> list[LibController]:
    import_module("scipy.linalg")  # loads scipy's own BLAS, so that the controller finds it
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The setting is shared by the whole process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._changed = list[tuple[LibController, int]]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._changed = [(each, count) for each in _libraries() if (count := each.get_num_threads()) != 1]
                for library, _ in self._changed:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, count in self._changed:
                    library.set_num_threads(count)


_ONE_THREAD = _OneThread()


def one_blas_thread() -> _OneThread:
    """At the sizes of tracking, a second one only burns a core."""
    return _ONE_THREAD


def memory_bytes() -> float:
    """Infinite on Windows, which does not promise memory that it lacks, and so raises MemoryError by itself."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or "max"
            limits.append(int(Path(path).read_text()))
    return min(each for each in limits if each > 0)
