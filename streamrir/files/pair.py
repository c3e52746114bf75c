"""A recorded feed and mic, checked against each other and read side by side."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamrir.basics.clipping import mic_warnings
from streamrir.basics.errors import InputError
from streamrir.basics.signals import Array
from streamrir.files.audio import AudioFile, BlockQueue, open_mono


class Pair:
    """Channels count from 1. Without `mic_channels`, every channel of the mic file is a microphone,
    except the feed's own when both are in one file."""

    def __init__(
        self,
        feed: str | Path,
        mic: str | Path,
        feed_channel: int | None = None,
        mic_channels: Sequence[int] | None = None,
    ) -> None:
        self.feed = open_mono(feed, feed_channel, "say which is the feed with --feed-channel")
        self.mic = AudioFile(mic, mic_channels)
        if self.feed.path.samefile(self.mic.path):
            if mic_channels is None:
                mic_channels = [column + 1 for column in self.mic.columns if column not in self.feed.columns]
            if not mic_channels or {column + 1 for column in self.feed.columns} & set(mic_channels):
                raise InputError(
                    f"{self.mic.path} is the same file and channel for both feed and mic; give two files, or "
                    "choose channels with --feed-channel and --mic-channel."
                )
            self.mic = AudioFile(mic, mic_channels)

    def notes(self, samplerate: int) -> list[str]:
        """What the user should know about using this pair at a working rate."""
        feed, mic = self.feed, self.mic
        notes = feed.notes + mic.notes + mic_warnings(mic.stats)
        if {feed.samplerate, mic.samplerate} != {samplerate}:
            notes.append(
                f"Resampled to {samplerate} Hz: the feed is {feed.samplerate} Hz, the mic {mic.samplerate} Hz."
            )
        if abs(feed.duration_s - mic.duration_s) > 1 / min(feed.samplerate, mic.samplerate):
            notes.append(
                f"The lengths differ: the feed is {feed.duration_s:.3f} s, the mic {mic.duration_s:.3f} s. All of "
                "the mic is used, and the feed counts as silent after its end."
            )
        return notes

    def blocks(self, samplerate: int, mic_lag: int = 0) -> Iterator[tuple[Array, Array]]:
        """Equally long (frames,) and (frames, mics) blocks, with `mic_lag` frames of silence before the mic."""
        feed = BlockQueue(self.feed.blocks(samplerate))
        yield feed.take(mic_lag), np.zeros((mic_lag, len(self.mic.columns)), np.float32)
        for mic in self.mic.blocks(samplerate):
            yield feed.take(len(mic)), mic
