"""One pass of libsndfile through a file, in which no error and no Ctrl-C is lost.

libsndfile calls back into Python for its bytes, and cffi drops whatever is raised there. So the callbacks keep their
errors, and run on a thread of their own, which gets no signals.
"""

import io
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import soundfile

from streamrir.dsp.signals import Array
from streamrir.files.headers import find_repair
from streamrir.report.errors import InputError

READ_FRAMES = 16384
UNKNOWN_LENGTH = 2**62  # or more
LOSSLESS = ("PCM", "FLOAT", "DOUBLE", "ALAC", "DPCM", "DWVW")  # how their subtypes begin
MOST_TRAILING_BYTES = 2**16  # of tags, after a compressed stream; more is another stream

T = TypeVar("T")


class Decoder(ExitStack):
    def __init__(self, path: Path) -> None:
        super().__init__()
        with ExitStack() as stack:
            self._source = _Source(stack.enter_context(io.FileIO(path)))
            self._thread = ThreadPoolExecutor(1)
            self._sounds = stack.enter_context(ExitStack())
            stack.enter_context(self._thread)  # it ends before anything that it may be using is closed
            try:
                self._sound = self._call(lambda: self._sounds.enter_context(_OneWay(self._source)))
            except soundfile.LibsndfileError as error:
                cause = error.error_string.rstrip(".")
                raise InputError(f"{path} is not audio that can be read ({cause}); save it as WAV or FLAC.") from None
            self.push(stack.pop_all())
        self.samplerate: int = self._sound.samplerate
        self.channels: int = self._sound.channels
        self.is_matlab: bool = self._sound.format.startswith("MAT")
        self.lossy_codec = "" if self._sound.subtype.startswith(LOSSLESS) else self._sound.subtype_info
        self.was_repaired = bool(self._source.repair.head)
        self.ended_early = False  # known once the blocks have been taken

    def blocks(self) -> Iterator[Array]:
        """(frames, channels), as far as they can be decoded."""
        frames = 0
        while not self.ended_early:
            block = np.full((READ_FRAMES, self.channels), np.nan, np.float32)
            try:
                block = self._call(self._sound.read, out=block)
            except soundfile.LibsndfileError:  # what it had decoded by then is good
                block = block[~np.isnan(block).any(axis=1)]
                self.ended_early = True
            if not len(block):
                break
            frames += len(block)
            yield block
        is_promised = self._source.repair.size_factor == 1 and self._sound.frames < UNKNOWN_LENGTH
        more_follows = self._sound.format in ("MP3", "OGG") and self._source.bytes_left > MOST_TRAILING_BYTES
        self.ended_early |= (is_promised and frames < self._sound.frames) or more_follows or self._source.repair.is_cut

    def _call(self, work: Callable[..., T], **arguments: Any) -> T:
        done = self._thread.submit(work, **arguments)
        done.exception()  # waits
        if self._source.error:
            raise self._source.error
        return done.result()


class _OneWay(soundfile.SoundFile):
    def seekable(self) -> bool:
        """soundfile would seek after every read, which fails near the end of a FLAC file that gives no length."""
        return False


class _Source:
    """The file as it reads once repaired. The file itself is not touched."""

    def __init__(self, file: io.FileIO) -> None:
        size = os.fstat(file.fileno()).st_size
        self._file = file
        self.repair = find_repair(file, size)
        self._size = len(self.repair.head) + size - self.repair.skip
        self._position = 0
        self.error: OSError | None = None

    @property
    def bytes_left(self) -> int:
        return self._size - self._position

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size * self.repair.size_factor)[whence]
        if 0 <= position < UNKNOWN_LENGTH:  # as a real file refuses to skip a chunk of unknown size
            self._position = position
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer)
        head, skip, size_factor, _ = self.repair
        if self._position > self._size and size_factor > 1:  # it is looking for a tag at the overstated end
            target[:] = bytes(len(target))
            return len(target)
        own = head[self._position : self._position + len(target)]
        target[: len(own)] = own
        try:
            self._file.seek(skip + max(min(self._position, self._size) - len(head), 0))
            count = len(own) + (self._file.readinto(target[len(own) :]) or 0)
        except OSError as error:
            self.error = OSError(error.errno, error.strerror, str(self._file.name))
            count = 0
        self._position += count
        return count
