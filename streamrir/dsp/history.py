"""The recent past of a signal."""

import numpy as np

from streamrir.dsp.signals import Array


class History:
    """The last `capacity` frames of a signal, addressed by frame number. Any other frame reads as zero."""

    def __init__(self, capacity: int, *channels: int) -> None:
        self._frames = np.zeros((capacity, *channels), np.float32)
        self.shape = channels  # of a frame
        self.end = 0

    def append(self, frames: Array) -> None:
        count, capacity = len(frames), len(self._frames)
        first, self.end = self.end % capacity, self.end + count
        if first + count <= capacity:
            self._frames[first : first + count] = frames
        else:
            kept = frames[-capacity:]
            first = (self.end - len(kept)) % capacity
            self._frames[first : first + len(kept)] = kept[: capacity - first]
            self._frames[: max(first + len(kept) - capacity, 0)] = kept[capacity - first :]

    def read(self, start: int, stop: int) -> Array:
        capacity = len(self._frames)
        low = max(start, self.end - capacity, 0)
        high = min(stop, self.end)
        first = low % capacity
        last = first + high - low
        if low == start <= stop == high and last <= capacity:
            return self._frames[first:last].copy()
        out = np.zeros((stop - start, *self.shape), np.float32)
        if low < high:
            head = self._frames[first:last]
            out[low - start : low - start + len(head)] = head
            out[low - start + len(head) : high - start] = self._frames[: high - low - len(head)]
        return out
