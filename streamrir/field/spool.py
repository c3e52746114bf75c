"""Rows of band samples on disk, so that one band of a long recording can be read without the others."""

import tempfile
import threading
from typing import Self

import numpy as np

from streamrir.dsp.signals import Array


class Spool:
    """Takes complex (bands, rows, columns) pieces of one shape. It leaves no file behind."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(prefix="streamrir-"), threading.Lock()  # noqa: SIM115
        self._shape, self._pieces = (0, 0, 0), 0

    def append(self, piece: Array) -> None:
        self._file.write(piece.astype(np.complex64).tobytes())
        self._shape, self._pieces = piece.shape, self._pieces + 1

    def read(self, band: int, start: int, stop: int) -> Array:
        """(rows, columns), with zeros where there are none. Any thread may call it."""
        bands, rows, columns = self._shape
        first = start // rows
        pieces = np.zeros((-(-stop // rows) - first, rows, columns), np.complex64)
        with self._lock:
            for at, piece in enumerate(pieces, first):
                if 0 <= at < self._pieces:
                    self._file.seek((at * bands + band) * piece.nbytes)
                    self._file.readinto(piece.data)
        return pieces.reshape(-1, columns)[start - first * rows : stop - first * rows]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()
