"""Compiling as only the owner of a process may: on several cores, with no garbage collected and no Ctrl-C lost.

numba uses one core, so helper processes fill its cache from the other end. This one loads whatever they have left
there and compiles the rest, so it never waits, and a helper that fails only leaves it more to do.
"""

import gc
import os
import pkgutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module

import streamrir
from streamrir.machine import usable_cores
from streamrir.report.errors import InputError

MOST_PROCESSES = 4  # each takes 300 MB, and compiles again what the functions have in common
FUNCTIONS_FOR_A_PROCESS = 4  # fewer would be done before a helper has started
WITHOUT_LOOPS = ("streamrir.__main__", "streamrir.cli", "streamrir.jit.tuned", "streamrir.live", "streamrir.plots")
HELPER = "import gc, pkgutil, sys\ngc.disable()\nfor each in sys.argv[1:]: pkgutil.resolve_name(each).load()"

_LOADS_S: list[float] = []  # how long each took


def compile() -> None:
    """Compile all of the inner loops now, as for an image or a container."""
    for module in pkgutil.walk_packages(streamrir.__path__, "streamrir."):
        if not module.name.startswith(WITHOUT_LOOPS):
            import_module(module.name)
    from streamrir.jit import compile_ahead

    folders = [each.dispatcher.stats.cache_path for each in compile_ahead()]
    if not all(folders):
        raise InputError("The compiled code could not be kept. Set NUMBA_CACHE_DIR to a folder that can be written.")
    print(f"All {len(folders)} inner loops are compiled, and kept under {os.path.commonpath(folders)}.")


def working_clock_s() -> float:
    """A clock that stands still while code is compiled or loaded."""
    return time.perf_counter() - sum(_LOADS_S)


@contextmanager
def with_whole_process(paths: list[str]) -> Iterator[None]:
    """For `machine.while_compiling`."""
    from numba.core import event

    from streamrir.jit.compiler import COMPILING

    signals: list[int] = []  # raised in one of LLVM's callbacks or destructors, an interrupt would be lost
    shares = _helpers_shares(paths)

    class EachPass(event.Listener):
        def on_start(self, _: event.Event) -> None:
            if signals:
                raise KeyboardInterrupt
            while shares:  # only now is it known that the cache lacks something
                _start_helper(shares.pop(), stack)

        def on_end(self, _: event.Event) -> None:
            pass

    began = time.perf_counter()
    with ExitStack() as stack, event.install_listener(COMPILING, EachPass()):
        for number in (signal.SIGINT, signal.SIGTERM):
            is_ours = signal.getsignal(number) is signal.default_int_handler
            if is_ours and threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, number, signal.signal(number, lambda number, _: signals.append(number)))
        gc.disable()  # collecting would take a tenth of the time
        stack.callback(gc.enable)
        stack.callback(gc.freeze)  # or the next collections would go through all of numba's objects
        yield
    _LOADS_S.append(time.perf_counter() - began)
    if signals:
        raise KeyboardInterrupt


def _helpers_shares(paths: list[str]) -> list[list[str]]:
    """Neighbours share subroutines, so each helper goes backward from the end of a stretch of its own."""
    if os.environ.get("STREAMRIR_COMPILE_ALONE"):
        return []
    count = min(usable_cores(), MOST_PROCESSES, len(paths) // FUNCTIONS_FOR_A_PROCESS)
    return [paths[: len(paths) * each // count][::-1] for each in range(2, count + 1)]


def _start_helper(paths: list[str], stack: ExitStack) -> None:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    nothing = subprocess.DEVNULL
    with suppress(OSError):
        line = [sys.executable, "-P", "-c", HELPER, *paths]
        helper = subprocess.Popen(line, env=environment, stdin=nothing, stdout=nothing, stderr=nothing)
        stack.enter_context(helper)
        stack.callback(helper.kill)
