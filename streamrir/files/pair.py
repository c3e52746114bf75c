"""A whole feed and mic, from files or from arrays, to be read side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.clipping import SignalStats, mic_warnings
from streamrir.dsp.signals import Array, Channels, as_pair
from streamrir.files.audio import AudioFile, BlockQueue, FeedFile, check_is_file
from streamrir.files.decoder import READ_FRAMES
from streamrir.files.recordings import is_raw_recording, live_info
from streamrir.report.errors import InputError

Progress = Callable[[float, float], None]  # seconds of audio done, and in all

FEED_BEYOND_S = 10.0  # the most by which the mic may lead the feed
SAME_LENGTH_S = 0.001  # a smaller difference is not worth a note, and would not show in it


class Recording(ABC):
    """It can be read any number of times."""

    rates: tuple[int, int]  # of the feed and of the mic
    channels: Channels
    feed_stats: SignalStats
    mic_stats: SignalStats
    has_one_clock = False  # that is known

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """(frames, loudspeakers) and (frames, mics), each at its own rate."""

    @abstractmethod
    def feed_blocks(self) -> Iterator[Array]:
        """All of the feed alone."""

    @property
    def duration_s(self) -> float:
        return self.mic_stats.frames / self.rates[1]

    @property
    def source(self) -> dict[str, Any]:
        """As in run.json."""
        return {}

    @property
    def warnings(self) -> list[str]:
        return mic_warnings(self.mic_stats)

    def notes(self, samplerate: int) -> list[str]:
        """What is done to use it at a working rate."""
        return []


class ArrayPair(Recording):
    def __init__(self, feed: ArrayLike, mic: ArrayLike, samplerate: int) -> None:
        self.feed, self.mic = as_pair(feed, mic)
        self.rates = samplerate, samplerate
        self.channels = Channels(self.mic.shape[1], self.feed.shape[1])
        self.feed_stats = SignalStats(self.channels.loudspeakers)
        self.mic_stats = SignalStats(self.channels.mics)
        for feed_block, mic_block in self.blocks():
            self.feed_stats.add(feed_block)
            self.mic_stats.add(mic_block)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        for start in range(0, len(self.mic), READ_FRAMES):
            yield self.feed[start : start + READ_FRAMES], self.mic[start : start + READ_FRAMES]

    def feed_blocks(self) -> Iterator[Array]:
        yield self.feed


class FilePair(Recording):
    """Channels count from 1. Without `mic_channels`, every channel of the mic file is a microphone,
    except the feed's own when both are in one file."""

    def __init__(
        self,
        feed: str | Path,
        mic: str | Path,
        feed_channels: Sequence[int] | None = None,
        mic_channels: Sequence[int] | None = None,
    ) -> None:
        for path in (feed, mic):
            check_is_file(Path(path))
        shared = Path(feed).samefile(mic)
        self.feed = FeedFile(feed, feed_channels, but=mic_channels or () if shared and not feed_channels else ())
        if shared:
            taken = set(self.feed.taken)
            if mic_channels is None:
                mic_channels = [channel for channel in range(1, self.feed.channels + 1) if channel not in taken]
            if not mic_channels or not taken or taken & set(mic_channels):
                raise InputError(
                    f"{mic} is the same file and channel for both feed and mic; give two files, or "
                    "choose channels with --feed-channel and --mic-channel."
                )
        self.mic = AudioFile(mic, mic_channels)
        self.rates = self.feed.samplerate, self.mic.samplerate
        self.channels = Channels(len(self.mic.columns), len(self.feed.columns))
        self.feed_stats = self.feed.stats
        self.mic_stats = self.mic.stats
        if is_raw_recording(self.feed.path) and is_raw_recording(self.mic.path):
            live = live_info(self.mic.path.parent)
            self.has_one_clock = bool(live and not live.get("clock_ppm"))

    @property
    def source(self) -> dict[str, Any]:
        return {
            "feed": str(self.feed.path),
            "mic": str(self.mic.path),
            "feed_channel": one_or_all([column + 1 for column in self.feed.columns]),
            "mic_channels": [column + 1 for column in self.mic.columns],
        }

    @property
    def warnings(self) -> list[str]:
        warnings = self.feed.warnings + self.mic.warnings
        if self.mic.lossy_codec:
            warnings.append(
                f"{self.mic.path.name} is lossy ({self.mic.lossy_codec}). Its coding noise follows the echo, and may "
                "leave little more than 6 dB of echo reduction; record as WAV or FLAC."
            )
        return warnings + super().warnings

    def notes(self, samplerate: int) -> list[str]:
        feed, mic = self.feed, self.mic
        notes = list(feed.notes)
        if feed.lossy_codec:
            notes.append(
                f"{feed.path.name} is lossy ({feed.lossy_codec}), which does no harm if it is the very file played."
            )
        if {feed.samplerate, mic.samplerate} != {samplerate}:
            notes.append(
                f"Resampled to {samplerate} Hz: the feed is {feed.samplerate} Hz, the mic {mic.samplerate} Hz."
            )
        if abs(feed.duration_s - mic.duration_s) > SAME_LENGTH_S:
            notes.append(
                f"The lengths differ: the feed is {feed.duration_s:.3f} s, the mic {mic.duration_s:.3f} s. All of "
                "the mic is used, and the feed counts as silent after its end."
            )
        return notes

    def blocks(self, mic_lag: int = 0) -> Iterator[tuple[Array, Array]]:
        """The mic comes `mic_lag` frames late."""
        feed = BlockQueue(self.feed.blocks(), self.channels.loudspeakers)
        feed_frames = 0
        mic_frames = 0
        for mic in chain([np.zeros((mic_lag, len(self.mic.columns)), np.float32)], self.mic.blocks()):
            mic_frames += len(mic)
            due = round(mic_frames / self.mic.samplerate * self.feed.samplerate)
            yield feed.take(due - feed_frames), mic
            feed_frames = due
        rest = min(self.feed.frames - feed_frames, round(FEED_BEYOND_S * self.feed.samplerate))
        yield feed.take(max(rest, 0)), mic[:0]

    def feed_blocks(self) -> Iterator[Array]:
        return self.feed.blocks()


def one_or_all(channels: list[int]) -> int | list[int]:
    """How run.json gives the feed's channels."""
    return channels[0] if len(channels) == 1 else channels
