"""The `subband_filter` of every microphone, on one feed: the framing, and the sound of their responses."""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from streamrir.cancel.linear.recursion import delay
from streamrir.cancel.linear.subband_filter import SubbandFilter, frame_window
from streamrir.dsp.partitions import Partitions
from streamrir.dsp.signals import Array, Channels
from streamrir.methods.interface import Block


class Sounds(NamedTuple):
    """(mics, 3 blocks): the last, this one, and the next as far as the feed is known."""

    before: Array  # the filters learned from this block
    after: Array


class SubbandFilters:
    """A block's feed must run a block ahead, and its mic a block behind."""

    def __init__(self, block: int, length: int, channels: Channels) -> None:
        self._block = block
        self._window = frame_window(block)
        self._filters = [SubbandFilter(block, length, channels.loudspeakers) for _ in range(channels.mics)]
        self._lead = self._filters[0].lead
        self.length = self._filters[0].length
        self._partitions = Partitions.quickest(self.length, 3 * block)
        self.feed_span = self._partitions.feed_span - block
        self._feed_moved = False
        self._silent_blocks = 0
        self._responses: Array | None = None
        self._spectra: Array | None = None  # of the responses

    @property
    def responses(self) -> Array:
        """(mics, loudspeakers, length), as they last learned."""
        if self._responses is None:
            self._responses = np.array([each.response for each in self._filters])
        return self._responses

    @property
    def misadjustments(self) -> Array:
        """(mics, bands): the power of the echo that each expects to have left in the last frame."""
        return np.array([each.misadjustment for each in self._filters])

    @property
    def renewal(self) -> float:
        """The fraction of the echo path that changes in a block, at the microphone that moves most."""
        return max(each.renewal for each in self._filters)

    @property
    def are_cold(self) -> bool:
        """Whether the last block was the first that they learned from."""
        return all(each.is_cold for each in self._filters)

    def slide(self, taps: int) -> None:
        for each in self._filters:
            each.slide(taps)
        self._feed_moved = True
        self._responses = None

    def resume(self, responses: Array) -> None:
        for each, rir in zip(self._filters, responses, strict=True):
            each.resume(rir)
        self._feed_moved = True
        self._responses = None
        self._silent_blocks = 0

    def skip(self) -> None:
        """A block in which all of the feed is zeros. The clocks drift on."""
        self._silent_blocks += 1

    def run(self, block: Block) -> Sounds:
        size = self._block
        feed = block.feed
        mic = block.mic
        self._advance(feed)
        feed_spectra = self._partitions.of_feed(feed)
        spectra = self._spectra
        self._spectra = None
        if spectra is None or any(each.is_cold for each in self._filters):
            self._responses = None
            spectra = self._partitions.of_responses(self.responses)
        else:
            for each, own in zip(self._filters, spectra, strict=True):
                delay(own, each.drift)
        before = self._partitions.sound(feed_spectra, spectra)
        if block.valid < size or not feed.any():
            return Sounds(before, before)
        errors = mic - before[:, : 2 * size]
        learners = [*range(len(mic))]
        if block.weights:
            errors *= ~block.weights.missing
            learners = np.flatnonzero(block.weights.missing[:, size:].mean(axis=1) < 0.5).tolist()
        frames = rfft(np.array([mic, errors]) * self._window)
        for at in learners:
            self._filters[at].learn(frames[:, at].copy())
        self._responses = None
        self._spectra = self._partitions.of_responses(self.responses)
        return Sounds(before, self._partitions.sound(feed_spectra, self._spectra))

    def _advance(self, feed: Array) -> None:
        size = self._block
        end = feed.shape[1] - self._block - self._lead
        blocks = 1 + self._silent_blocks
        self._silent_blocks = 0
        if self._feed_moved or blocks > 1:
            ends = range(end - size, end - self.length + self._lead - size, -size)
            padded = np.pad(feed, ((0, 0), (3 * size, 0)))
            frames = rfft(np.stack([padded[:, each + size : each + 3 * size] for each in ends], axis=1) * self._window)
            for each in self._filters:
                each.recall(frames)
            self._feed_moved = False
            self._spectra = None
        newest = rfft(feed[:, end - 2 * size : end] * self._window)
        for each in self._filters:
            each.advance(newest, blocks)
