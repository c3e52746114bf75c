"""Files that grow: their headers are kept current, so they open after a kill or on a full disk."""

import io
import struct
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.files.headers import rf64_header
from streamrir.files.recordings import is_raw_recording
from streamrir.report.errors import InputError

LARGEST_RIFF_BYTES = 2**32 - 2
IEEE_FLOAT = 3


def check_output(path: Path, force: bool, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse to overwrite anything unasked, or an input ever, and make the folder that `path` goes in."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name for the output.")
    if path.exists():
        if any(Path(each).exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is one of the inputs; choose another output.")
        if is_raw_recording(path):
            raise InputError(f"{path} is a live run's recording, and cannot be made again; choose another output.")
        if not force:
            raise InputError(f"{path} exists; choose another output, or pass --force to overwrite it.")
    path.parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the file's place once it is whole. A failure, and any reader, keep the old one."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as scratch:
        yield (draft := Path(scratch) / path.name)
        for each in draft.parent.iterdir():  # a picture may come with files of its own
            each.replace(path.with_name(each.name))


class GrowingFile:
    """Appends are all or nothing, and the header only ever counts what is on disk."""

    def __init__(self, path: Path) -> None:
        if path.is_file():  # whoever has it open keeps the old one
            path.resolve().unlink()
        self._file = io.FileIO(path, "w")
        self._size = self.rows = 0
        self._write(self._header())

    def append(self, data: bytes, rows: int) -> None:
        self._write(data)
        self.rows += rows
        self._rewrite_header()

    def mark(self) -> tuple[int, int]:
        return self._size, self.rows

    def cut_back(self, mark: tuple[int, int]) -> None:
        self._size, self.rows = mark
        self._rewrite_header()
        self._file.truncate(self._size)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _header(self) -> bytes:
        """Always of the same length."""
        return b""

    def _rewrite_header(self) -> None:
        self._file.seek(0)
        self._file.write(self._header())

    def _write(self, data: bytes) -> None:
        self._file.seek(self._size)
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._file.truncate(self._size)
            raise OSError(error.errno, error.strerror, str(self._file.name)) from None
        self._size += len(data)


class WavWriter(GrowingFile):
    """32-bit float, so that nothing clips. It turns into RF64 at 4 GB."""

    def __init__(self, path: Path, samplerate: int, channels: int) -> None:
        self._samplerate = samplerate
        self._channels = channels
        super().__init__(path)

    def write(self, frames: Array) -> None:
        self.append(frames.astype("<f4").tobytes(), len(frames))

    def _header(self) -> bytes:
        frame_bytes = 4 * self._channels
        data_bytes = self.rows * frame_bytes
        layout = (IEEE_FLOAT, self._channels, self._samplerate, self._samplerate * frame_bytes, frame_bytes, 32, 0)
        format_chunk = struct.pack("<4sIHHIIHHH", b"fmt ", 18, *layout)
        riff_bytes = 4 + 36 + len(format_chunk) + 8 + data_bytes
        if riff_bytes > LARGEST_RIFF_BYTES:
            return rf64_header(format_chunk, data_bytes, self.rows)
        start = struct.pack("<4sI4s4sI28x", b"RIFF", riff_bytes, b"WAVE", b"JUNK", 28)
        return start + format_chunk + struct.pack("<4sI", b"data", data_bytes)


class NpyWriter(GrowingFile):
    """A float32 array that grows along its first axis."""

    def __init__(self, path: Path, row_shape: tuple[int, ...]) -> None:
        self._row_shape = row_shape
        super().__init__(path)

    def write(self, rows: Array) -> None:
        self.append(rows.astype("<f4").tobytes(), len(rows))

    def _header(self) -> bytes:
        header = io.BytesIO()  # numpy pads it so that the first axis can grow in place
        description = {"descr": "<f4", "fortran_order": False, "shape": (self.rows, *self._row_shape)}
        np.lib.format.write_array_header_1_0(header, description)
        return header.getvalue()


def write_wav(path: Path, signal: Array, samplerate: int) -> None:
    frames = signal.reshape(len(signal), -1)
    with WavWriter(path, samplerate, frames.shape[1]) as writer:
        writer.write(frames)
