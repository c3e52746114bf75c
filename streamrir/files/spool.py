"""Arrays of a whole recording in a temporary file, so that memory does not grow with its length."""

import tempfile
import threading
from typing import Self

import numpy as np

from streamrir.dsp.signals import Array


class Spool:
    """(bands, rows, columns) pieces of one shape and type, each of which goes on where the last one's rows end."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="streamrir-")  # noqa: SIM115
        self._lock = threading.Lock()
        self._last = np.zeros((0, 0, 0))
        self._pieces = 0

    def append(self, piece: Array) -> None:
        self._file.write(piece.tobytes())
        self._last = piece
        self._pieces += 1

    def read(self, band: int, start: int, stop: int) -> Array:
        """(rows, columns), with zeros where there are none. Any thread may call it."""
        bands, rows, columns = self._last.shape
        first = start // rows
        pieces = np.zeros((-(-stop // rows) - first, rows, columns), self._last.dtype)
        with self._lock:
            for at, piece in enumerate(pieces, first):
                if 0 <= at < self._pieces:
                    self._file.seek((at * bands + band) * piece.nbytes)
                    self._file.readinto(piece.data)
        return pieces.reshape(-1, columns)[start - first * rows : stop - first * rows]

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()
