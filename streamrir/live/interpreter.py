"""Let tracking keep up beside other threads that compute in Python.

Tracking lets go of the interpreter lock some 60 times in each block. A busy thread then keeps it for the switch
interval, which is 5 ms unless it is shortened.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SWITCH_INTERVAL_S = 5e-5  # shorter gains no more, as waking a thread takes as long

_LOCK = threading.Lock()
_BEFORE_S: list[float] = []  # one for each user; the first is the program's own


@contextmanager
def quick_switching() -> Iterator[None]:
    """The setting is shared by the whole process, so the last user to leave puts it back."""
    with _LOCK:
        _BEFORE_S.append(sys.getswitchinterval())
        sys.setswitchinterval(min(SWITCH_INTERVAL_S, _BEFORE_S[-1]))
    try:
        yield
    finally:
        with _LOCK:
            sys.setswitchinterval(_BEFORE_S.pop())
