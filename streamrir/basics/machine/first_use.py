"""What surrounds compiling, which is slow: saying so, and letting Ctrl-C through."""

import gc
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from numba.core import event

REPORT_EVERY_S = 5.0


class _Progress(event.Listener):
    """Whole lines, which suit a terminal, a notebook and a log alike."""

    def __init__(self) -> None:
        self._names, self._reported_at = set[str](), 0.0

    def on_start(self, compilation: event.Event) -> None:
        now, function = time.monotonic(), compilation.data["dispatcher"].py_func
        if function.__module__.startswith("numba"):
            return
        if sys.stderr and now - self._reported_at > REPORT_EVERY_S:
            state = f"{len(self._names)} so far" if self._names else "this is done once, in about a minute"
            print(f"streamrir is compiling its inner loops; {state}.", file=sys.stderr, flush=True)
            self._reported_at = now
        self._names.add(function.__qualname__)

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
def compiling() -> Iterator[None]:
    interrupt = _Interrupt()
    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", _PROGRESS))
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(event.install_listener("numba:run_pass", interrupt))
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is signal.default_int_handler:
                    stack.callback(signal.signal, number, signal.signal(number, interrupt.note))
        if gc.isenabled():  # collecting would take a tenth of the time
            gc.disable()
            stack.callback(gc.enable)
        yield
    interrupt.on_start(None)
