"""What the stream and the canceller share: any block size, a fixed latency, `flush` and `reset`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from streamrir.basics.signals import MAX_MICS, Array, as_pair, whole_number
from streamrir.motion.route import Route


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


class BlockProcessor(ABC):
    def __init__(self, block: int, mics: int | None, route: Route | None) -> None:
        self._block = block
        self._mics = None if mics is None else whole_number("mics", mics, 1, MAX_MICS)
        self._flat, self._flushed = True, False
        self._restart(self._mics or (route.rirs.shape[1] if route else 1))

    @property
    def latency(self) -> int:
        """How many samples late the output is; under 16 ms."""
        return self._block - 1

    def flush(self) -> Array:
        """End the recording: use the last samples, and return the last `latency` of the output.

        What was estimated stays readable. The next `process` begins a new recording.
        """
        rest = np.zeros((self.latency, self._channels), np.float32) if self._flushed else self._framer.flush()
        self._flushed = True
        return rest[:, 0] if self._flat and self._channels == 1 else rest

    def reset(self) -> None:
        """Forget all audio, and go back to the start of the route."""
        self._restart(self._channels)

    def _process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        feed_block, mic_block = as_pair(feed, mic, self._mics)
        if len(feed_block):
            if self._flushed or mic_block.shape[1] != self._channels:
                self._restart(mic_block.shape[1])
            self._mics, self._flat = self._channels, np.ndim(mic) == 1
            mic_block = self._framer.process(feed_block, mic_block)
        return mic_block.reshape(np.shape(mic))

    def _restart(self, mics: int) -> None:
        self._begin(mics)
        self._framer = FixedLatency(self._block, mics, self._process_block)
        self._channels, self._flushed = mics, False

    @abstractmethod
    def _begin(self, mics: int) -> None:
        """Set up for a new recording."""

    @abstractmethod
    def _process_block(self, feed: Array, mic: Array, heard: int) -> Array:
        """Turn one whole block, of which the first `heard` frames are real, into (block, mics) output."""
