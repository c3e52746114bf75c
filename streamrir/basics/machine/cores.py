"""Share compiled work between two cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from streamrir.basics.signals import Array


@cache
def _helper(process: int) -> ThreadPoolExecutor | None:
    """One for each process, as a fork takes no threads along."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(1, "streamrir") if cores > 1 else None


def in_halves(work: Callable[..., None], shared: tuple[object, ...], *by_item: Array) -> None:
    """`work(*shared, *by_item)`, for arrays whose items do not depend on each other.

    The first half holds an even number of them. The result is the same on any number of cores.
    """
    half, helper = len(by_item[0]) // 4 * 2, _helper(os.getpid())
    first, second = ((*shared, *(each[part] for each in by_item)) for part in (slice(half), slice(half, None)))
    try:
        pending = helper and helper.submit(work, *first)
    except RuntimeError:  # the interpreter is shutting down
        pending = None
    work(*second)
    if not pending or pending.cancel():  # the other core has not even begun
        work(*first)
    else:
        pending.result()
