"""Files whose header does not give their length, as a crashed recorder or a pipe leaves them, made to read whole."""

import struct
from typing import BinaryIO, NamedTuple

UNKNOWN_SIZE = 0xFFFFFFFF
RF64_DATA_SIZE_AT = 28
# Of the highest bit rate to the lowest; without a tag, the length is guessed from the first frame's.
MP3_RATE_RATIO = 48
MP3_TAG_BYTES = 64  # of the first frame, within which such a tag stands
OGG_PAGE_BYTES, OGG_END_OF_STREAM = 2**16, 4


class Repair(NamedTuple):
    """The file is to read as `head`, and then as itself from `skip` on."""

    head: bytes = b""
    skip: int = 0
    size_factor: int = 1  # by which its size is overstated, so that libsndfile reads on to the real end
    is_cut: bool = False  # as libsndfile would not notice


def find_repair(file: BinaryIO, file_size: int) -> Repair:
    head = file.read(36)
    if head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE":
        return _wav_repair(file, head, file_size)
    if head[:4] == b"OggS":
        file.seek(max(file_size - OGG_PAGE_BYTES, 0))
        last_page = file.read().rpartition(b"OggS")[2]
        return Repair(is_cut=len(last_page) < 2 or not last_page[1] & OGG_END_OF_STREAM)
    tag_bytes = 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1])) if head[:3] == b"ID3" else 0
    file.seek(tag_bytes)
    frame = file.read(MP3_TAG_BYTES)
    is_mp3 = len(frame) == MP3_TAG_BYTES and frame[0] == 0xFF and frame[1] >= 0xE0
    return Repair(size_factor=MP3_RATE_RATIO if is_mp3 and b"Xing" not in frame and b"Info" not in frame else 1)


def _wav_repair(file: BinaryIO, head: bytes, file_size: int) -> Repair:
    order = ">" if head[:4] == b"RIFX" else "<"
    position = 12
    layout = b""
    while chunk := _chunk_at(file, position, order):
        name, size = chunk
        position += 8
        if name == b"data":
            break
        if name == b"fmt ":
            layout = struct.pack(order + "4sI", name, size) + file.read(min(size + size % 2, file_size))
        position += size + size % 2
    else:
        return Repair()

    is_rf64 = head[:4] == b"RF64" and head[12:16] == b"ds64"
    if is_rf64:
        (size,) = struct.unpack_from("<Q", head, RF64_DATA_SIZE_AT)
    available = file_size - position
    # Writers differ on padding an odd size, and some append an ID3 tag in place of a chunk.
    following = [_chunk_at(file, position + size + pad, order) for pad in (size % 2, 0)]
    tagged = any(each and (each[0][:3] in (b"ID3", b"TAG") or each[1] <= available - size) for each in following)
    if size <= available and (available - size < 8 or tagged):
        return Repair()
    if order == "<" and (is_rf64 or available > UNKNOWN_SIZE - position):
        return Repair(rf64_header(layout, available), position)
    sizes = [min(each, UNKNOWN_SIZE) for each in (12 + len(layout) + available, available)]
    start = struct.pack(order + "4sI4s", head[:4], sizes[0], b"WAVE")
    return Repair(start + layout + struct.pack(order + "4sI", b"data", sizes[1]), position)


def rf64_header(format_chunk: bytes, data_bytes: int, frames: int = 0) -> bytes:
    sizes = 48 + len(format_chunk) + data_bytes, data_bytes, frames
    start = struct.pack("<4sI4s4sIQQQ4x", b"RF64", UNKNOWN_SIZE, b"WAVE", b"ds64", 28, *sizes)
    return start + format_chunk + struct.pack("<4sI", b"data", UNKNOWN_SIZE)


def _chunk_at(file: BinaryIO, position: int, order: str) -> tuple[bytes, int] | None:
    file.seek(min(position, 2**62))
    header = file.read(8)
    if len(header) < 8 or not (header[:3] in (b"ID3", b"TAG") or all(32 <= byte < 127 for byte in header[:4])):
        return None
    return header[:4], struct.unpack(order + "I", header[4:])[0]
