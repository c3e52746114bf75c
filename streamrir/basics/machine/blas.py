"""Hold BLAS to one thread while tracking: at these sizes a second one only burns a core."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_users = 0
_host_threads: list[int] = []


@cache
def _libraries() -> list[LibController]:
    import_module("scipy.linalg")  # loads scipy's own BLAS, so that the controller finds it
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is shared by the whole process, so the last thread to leave puts it back."""
    global _users
    with _lock:
        if not _users:
            _host_threads[:] = [library.get_num_threads() for library in _libraries()]
            _set([1] * len(_host_threads))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set(_host_threads)


def _set(counts: list[int]) -> None:
    for library, own, count in zip(_libraries(), _host_threads, counts, strict=True):
        if own != 1:
            library.set_num_threads(count)
