"""Buffers that turn audio cut up in any way into whole blocks with their past."""

from collections.abc import Callable

import numpy as np

from streamrir.signals import Array


class History:
    """The last `capacity` frames of a signal, addressed by frame number. Any other frame reads as zero."""

    def __init__(self, capacity: int, *channels: int) -> None:
        self._frames = np.zeros((capacity, *channels), np.float32)
        self.end = 0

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


class FixedLatency:
    """Runs `process_block(feed, mic, heard) -> output` on whole blocks, for input of any length.

    The output is as long as the input and always `block − 1` frames late: the least that works.
    """

    def __init__(self, block: int, mics: int, process_block: Callable[[Array, Array, int], Array]) -> None:
        self._block, self._process_block = block, process_block
        self._feed, self._mic = np.zeros(block, np.float32), np.zeros((block, mics), np.float32)
        self._filled = 0
        self._ready = np.zeros((block - 1, mics), np.float32)

    def process(self, feed: Array, mic: Array) -> Array:
        outputs, taken = [self._ready], 0
        while taken < len(feed):
            count = min(self._block - self._filled, len(feed) - taken)
            self._feed[self._filled : self._filled + count] = feed[taken : taken + count]
            self._mic[self._filled : self._filled + count] = mic[taken : taken + count]
            taken += count
            self._filled = (self._filled + count) % self._block
            if not self._filled:
                outputs.append(self._process_block(self._feed.copy(), self._mic.copy(), self._block))
        output = np.concatenate(outputs)
        self._ready = output[len(feed) :].copy()
        return output[: len(feed)]

    def flush(self) -> Array:
        """The last `block − 1` frames of output."""
        if not self._filled:
            return self._ready
        self._feed[self._filled :] = self._mic[self._filled :] = 0
        last = self._process_block(self._feed, self._mic, self._filled)
        return np.concatenate([self._ready, last[: self._filled]])
