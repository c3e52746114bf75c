"""Share work between two cores. The result is the same on any number of them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helper(process: int) -> ThreadPoolExecutor | None:
    """One for each process, as a fork takes no threads along."""
    return ThreadPoolExecutor(1, "streamrir") if usable_cores() > 1 else None


def on_both_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The work on each item. Each core takes the next that is left, so a busy second core holds nothing up."""
    results, left, helper = {}, list(reversed(range(len(items)))), _helper(os.getpid())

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
    on_both_cores(
        lambda part: work(*shared, *[_part(each, part) for each in by_item]), (slice(half, None), slice(half))
    )


def _part(arrays: Any, part: slice) -> Any:
    return type(arrays)(*[_part(each, part) for each in arrays]) if isinstance(arrays, tuple) else arrays[part]


def _next_of(left: list[int]) -> int | None:
    try:
        return left.pop()
    except IndexError:
        return None
