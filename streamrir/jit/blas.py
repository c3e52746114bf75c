"""Hold BLAS to one thread while tracking: at these sizes a second one only burns a core."""

import threading
from functools import cache
from importlib import import_module

from threadpoolctl import LibController, ThreadpoolController


@cache
def _libraries() -> list[LibController]:
    import_module("scipy.linalg")  # loads scipy's own BLAS, so that the controller finds it
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The setting is shared by the whole process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._changed = threading.Lock(), 0, list[tuple[LibController, int]]()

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
    return _ONE_THREAD
