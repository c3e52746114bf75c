"""Compiling on several cores. numba uses only one, so helper processes fill its cache beside this one.

Each process claims the next function that no other has, by making a file. This one then loads them all, so a helper
that fails only leaves it more to do.
"""

import gc
import multiprocessing
import os
import pkgutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Protocol

from numba.core import event

from streamrir.jit.cores import usable_cores
from streamrir.jit.first_use import COMPILING, counting, uncollected

MOST_PROCESSES = 4  # each takes 300 MB, and compiles again what the functions have in common
FUNCTIONS_FOR_A_PROCESS = 4  # fewer would be done before a helper has started
ALONE = "STREAMRIR_COMPILE_ALONE"  # with this in the environment, no helpers are started


class Loadable(Protocol):
    path: str  # module:name

    @property
    def is_cacheable(self) -> bool: ...

    def load(self) -> None: ...


def load_side_by_side(functions: Sequence[Loadable]) -> None:
    with ExitStack() as stack:
        team = _Team(functions, stack)
        stack.enter_context(event.install_listener(COMPILING, team))
        stack.enter_context(uncollected())
        stack.enter_context(counting(lambda: f"{team.claimed} of {len(functions)}"))
        for function in functions:
            if team.claim(function):
                function.load()
        team.wait()
        for function in functions:
            function.load()


class _Team(event.Listener):
    """Helpers start at the first function that is not in the cache, and are stopped with the `stack`."""

    def __init__(self, functions: Sequence[Loadable], stack: ExitStack) -> None:
        self._functions, self._stack, self._helpers = functions, stack, list[subprocess.Popen[bytes]]()
        self._claims: Path | None = None
        self._claimed_alone, self._has_tried = 0, False

    @property
    def claimed(self) -> int:
        return self._claimed_alone + (len([*self._claims.iterdir()]) if self._claims else 0)

    def claim(self, function: Loadable) -> bool:
        self._claimed_alone += self._claims is None
        return self._claims is None or _claim(self._claims, function.path)

    def wait(self) -> None:
        for helper in self._helpers:
            helper.wait()

    def on_start(self, _: event.Event) -> None:
        if self._has_tried or not _may_start_helpers():
            return
        self._has_tried, left = True, self._functions[self._claimed_alone :]
        paths = [each.path for each in left if each.path.startswith("streamrir.") and each.is_cacheable]
        count = min(usable_cores(), MOST_PROCESSES, len(paths) // FUNCTIONS_FOR_A_PROCESS)
        with suppress(OSError):
            # Neighbours share subroutines, so each process begins at a stretch of its own.
            for first in (len(paths) * each // count for each in range(1, count)):
                self._start_helper(paths[first:] + paths[:first][::-1])

    def on_end(self, _: event.Event) -> None:
        pass

    def _start_helper(self, paths: list[str]) -> None:
        self._claims = self._claims or Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._claims, *paths],
            env=os.environ | {ALONE: "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self._stack.callback(helper.wait)
        self._stack.callback(helper.kill)
        self._helpers.append(helper)


def _may_start_helpers() -> bool:
    """A pool's worker has no cores to spare. The executable of a frozen or embedding program is no Python."""
    is_python = not hasattr(sys, "frozen") and Path(sys.executable or "").name.lower().startswith("python")
    return is_python and not os.environ.get(ALONE) and not multiprocessing.parent_process()


def _claim(folder: Path, path: str) -> bool:
    try:
        (folder / path.replace(":", ".")).touch(exist_ok=False)
    except OSError:
        return False
    return True


if __name__ == "__main__":
    gc.disable()
    for each in sys.argv[2:]:
        if _claim(Path(sys.argv[1]), each):
            pkgutil.resolve_name(each).load()
    os._exit(0)  # freeing numba's objects would take a second
