"""The recent past of a signal."""

import numpy as np

from streamrir.basics.signals import Array


class History:
    """The last `capacity` frames of a signal, addressed by frame number. Any other frame reads as zero."""

    def __init__(self, capacity: int, *channels: int) -> None:
        self._frames = np.zeros((capacity, *channels), np.float32)
        self.shape, self.end = channels, 0  # of a frame

    def append(self, frames: Array) -> None:
        capacity = len(self._frames)
        kept = frames[-capacity:]
        first = (self.end + len(frames) - len(kept)) % capacity
        before_wrap = min(len(kept), capacity - first)
        self._frames[first : first + before_wrap] = kept[:before_wrap]
        self._frames[: len(kept) - before_wrap] = kept[before_wrap:]
        self.end += len(frames)

    def read(self, start: int, stop: int) -> Array:
        capacity = len(self._frames)
        out = np.zeros((stop - start, *self._frames.shape[1:]), np.float32)
        low, high = max(start, self.end - capacity, 0), min(stop, self.end)
        if low < high:
            head = self._frames[low % capacity :][: high - low]
            out[low - start : low - start + len(head)] = head
            out[low - start + len(head) : high - start] = self._frames[: high - low - len(head)]
        return out
