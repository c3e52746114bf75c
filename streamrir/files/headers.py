"""Read WAV files whose header does not match their length, as a crashed or streaming recorder leaves them."""

import io
import struct
from pathlib import Path
from typing import Any, BinaryIO

UNKNOWN_SIZE = 0xFFFFFFFF
RF64_DATA_SIZE_AT = 28


class PatchedFile(io.FileIO):
    """Reads as the file does, except that `patch` stands at `offset`. The file itself is not touched."""

    def __init__(self, path: Path, offset: int = 0, patch: bytes = b"") -> None:
        super().__init__(path)
        self._offset, self.patch = offset, patch

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        low, high = max(start, self._offset), min(start + count, self._offset + len(self.patch))
        if low < high:
            memoryview(buffer)[low - start : high - start] = self.patch[low - self._offset : high - self._offset]
        return count


def open_repaired(path: Path) -> PatchedFile:
    """Open any file for reading; a WAV's data size reads as what is really there."""
    with path.open("rb") as file:
        repair = _find_repair(file, path.stat().st_size)
    return PatchedFile(path, *repair)


def _find_repair(file: BinaryIO, file_size: int) -> tuple[int, bytes]:
    head = file.read(36)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64") or head[8:12] != b"WAVE":
        return 0, b""
    order, position = ">" if head[:4] == b"RIFX" else "<", 12
    while chunk := _chunk_at(file, position, order):
        name, size = chunk
        position += 8
        if name == b"data":
            break
        position += size + size % 2
    else:
        return 0, b""

    is_rf64 = head[:4] == b"RF64" and head[12:16] == b"ds64"
    if is_rf64:
        (size,) = struct.unpack_from("<Q", head, RF64_DATA_SIZE_AT)
    available = file_size - position
    # Writers differ on padding an odd size, and some append an ID3 tag in place of a chunk.
    following = [_chunk_at(file, position + size + pad, order) for pad in (size % 2, 0)]
    tagged = any(each and (each[0][:3] in (b"ID3", b"TAG") or each[1] <= available - size) for each in following)
    if size <= available and (available - size < 8 or tagged):
        return 0, b""
    if is_rf64:
        return RF64_DATA_SIZE_AT, struct.pack("<Q", available)
    return position - 4, struct.pack(order + "I", min(available, UNKNOWN_SIZE))


def _chunk_at(file: BinaryIO, position: int, order: str) -> tuple[bytes, int] | None:
    file.seek(min(position, 2**62))
    header = file.read(8)
    if len(header) < 8 or not (header[:3] in (b"ID3", b"TAG") or all(32 <= byte < 127 for byte in header[:4])):
        return None
    return header[:4], struct.unpack(order + "I", header[4:])[0]
