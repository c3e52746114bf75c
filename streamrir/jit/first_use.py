"""What surrounds compiling, which is slow: saying so, and letting Ctrl-C through."""

import gc
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from numba.core import event

COMPILING = "numba:run_pass"  # the event of each step in compiling; loading from the cache has none
REPORT_EVERY_S = 5.0


class _Progress(event.Listener):
    """Whole lines, which suit a terminal, a notebook and a log alike."""

    def __init__(self) -> None:
        self.count_done: Callable[[], str] | None = None
        self._reported_at: float | None = None

    def on_start(self, _: event.Event) -> None:
        now = time.monotonic()
        if self._reported_at is None:
            state = "this is done once, and takes under a minute on most machines"
        elif self.count_done and now - self._reported_at > REPORT_EVERY_S:
            state = f"{self.count_done()} so far"
        else:
            return
        self._reported_at = now
        if sys.stderr:
            print(f"streamrir is compiling its inner loops; {state}.", file=sys.stderr, flush=True)

    def on_end(self, _: event.Event) -> None:
        pass


class _Interrupt(event.Listener):
    """Raised in one of LLVM's callbacks or destructors, an interrupt would be lost. So it waits for the next pass."""

    is_pending = False

    def note(self, *_: object) -> None:
        self.is_pending = True

    def on_start(self, _: object) -> None:
        if self.is_pending:
            raise KeyboardInterrupt

    def on_end(self, _: event.Event) -> None:
        pass


_PROGRESS = _Progress()


@contextmanager
def counting(count_done: Callable[[], str]) -> Iterator[None]:
    """Let the progress lines say how much is done."""
    _PROGRESS.count_done = count_done
    try:
        yield
    finally:
        _PROGRESS.count_done = None


@contextmanager
def uncollected() -> Iterator[None]:
    """Collecting garbage would take a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():  # this makes all objects old, or the next collections would go through them
                gc.freeze()
                gc.unfreeze()
            gc.enable()


@contextmanager
def compiling() -> Iterator[None]:
    interrupt = _Interrupt()
    with ExitStack() as stack:
        stack.enter_context(event.install_listener(COMPILING, _PROGRESS))
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(event.install_listener(COMPILING, interrupt))
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is signal.default_int_handler:
                    stack.callback(signal.signal, number, signal.signal(number, interrupt.note))
        yield
    interrupt.on_start(None)
