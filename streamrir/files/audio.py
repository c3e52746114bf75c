"""The one way that audio files are read: checked once, then given in blocks at any rate."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from streamrir.dsp.clipping import SignalStats
from streamrir.dsp.resampling import Resampler
from streamrir.dsp.signals import MAX_LOUDSPEAKERS, MAX_MICS, MAX_SAMPLE, SAMPLERATE_RANGE_HZ, Array, as_channels
from streamrir.files.arrays import SUFFIXES, read_array
from streamrir.files.decoder import READ_FRAMES, Decoder
from streamrir.report.errors import InputError

SAME_CHANNEL_TOLERANCE = 1e-4  # of full scale; dither makes copies differ by a few 16-bit steps


def check_is_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device, and has to be read twice; save it as a file first.")
    if not path.is_file():
        raise InputError(f"{path} does not exist; check the path.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; check that it was saved or copied whole.")


class AudioFile:
    """Chosen channels of a file. Opening reads it through once, so that no refusal comes half-way.

    `channels` count from 1, and None takes them all.
    """

    def __init__(self, path: str | Path, channels: Sequence[int] | None = None, most: int = MAX_MICS) -> None:
        self.path = Path(path)
        self.warnings: list[str] = []
        check_is_file(self.path)
        self.lossy_codec = ""
        self._array = np.zeros((0, 0))
        with ExitStack() as stack:
            decoder = None if self.path.suffix.lower() in SUFFIXES else stack.enter_context(Decoder(self.path))
            if decoder and not decoder.is_matlab:
                self.samplerate = decoder.samplerate
                self.channels = decoder.channels
                self.lossy_codec = decoder.lossy_codec
            else:  # libsndfile takes a MATLAB file's first variable for its rate, or else guesses one
                decoder = None
                self._load_array()
            if not SAMPLERATE_RANGE_HZ[0] <= self.samplerate <= SAMPLERATE_RANGE_HZ[1]:
                raise InputError(f"{self.path} has a rate of {self.samplerate} Hz; it must be 4 to 384 kHz.")
            self.columns = self._choose(channels, self.channels, most)
            self.stats = SignalStats(len(self.columns))
            self._survey(decoder.blocks() if decoder else self._array_blocks())
        if not self.frames:
            raise InputError(f"{self.path} holds no audio; check that it was saved or copied whole.")
        if decoder and decoder.ended_early:
            self.warnings.append(
                f"Only the first {self.duration_s:.2f} s of {self.path.name} could be read; it is cut off, damaged, or "
                "several files joined. To use any more, convert it to WAV."
            )
        elif decoder and decoder.was_repaired:
            self.warnings.append(
                f"The header of {self.path.name} does not match its length; using the {self.duration_s:.2f} s "
                "that are there. If you expected more, check that it was saved or copied whole."
            )

    @property
    def frames(self) -> int:
        return self.stats.frames

    @property
    def duration_s(self) -> float:
        return self.frames / self.samplerate

    def blocks(self, samplerate: int | None = None) -> Iterator[Array]:
        """(frames, channels) blocks of varying length, by default at the file's own rate."""
        resampler = Resampler(self.samplerate, samplerate or self.samplerate, len(self.columns))
        for block in self._raw_blocks():
            yield resampler.process(block)
        yield resampler.finish()

    def _choose(self, channels: Sequence[int] | None, count: int, most: int) -> list[int]:
        chosen = list(range(1, count + 1) if channels is None else channels)
        for channel in chosen:
            if not 1 <= channel <= count:
                raise InputError(f"{self.path} has no channel {channel}; it has {count}, counted from 1.")
        if not 1 <= len(chosen) <= most:
            raise InputError(f"{self.path}: choose 1 to {most} channels, not {len(chosen)}.")
        return [channel - 1 for channel in chosen]

    def _load_array(self) -> None:
        signal, samplerate = read_array(self.path)
        if not (samplerate and np.isfinite(samplerate)):
            raise InputError(f"{self.path} holds no sample rate; save it with a variable fs, or as WAV.")
        self._array = as_channels(str(self.path), signal)
        self.samplerate = round(samplerate)
        self.channels = signal.shape[1]

    def _array_blocks(self) -> Iterator[Array]:
        return (self._array[start : start + READ_FRAMES] for start in range(0, len(self._array), READ_FRAMES))

    def _raw_blocks(self) -> Iterator[Array]:
        """Exactly as many frames as the survey found, even if the file has grown since."""
        left = self.frames
        with ExitStack() as stack:
            for block in self._array_blocks() if self._array.size else stack.enter_context(Decoder(self.path)).blocks():
                if block.shape[1] != self.channels:
                    break
                yield block[:left, self.columns]
                if (left := left - len(block)) <= 0:
                    return
        raise InputError(
            f"{self.path} ended after {(self.frames - left) / self.samplerate:.2f} s, but held {self.duration_s:.2f} s "
            "a moment ago; is something else writing it?"
        )

    def _survey(self, blocks: Iterator[Array]) -> None:
        for block in (each[:, self.columns] for each in blocks):
            usable = np.abs(block) <= MAX_SAMPLE
            if not usable.all():
                row, column = np.argwhere(~usable)[0]
                frame = self.frames + row
                raise InputError(
                    f"{self.path} holds {block[row, column]} (NaN, infinite or far too large) at sample {frame} "
                    f"({frame / self.samplerate:.3f} s) of channel {self.columns[column] + 1}; repair or cut it."
                )
            self.stats.add(block)
            self._notice(block)

    def _notice(self, block: Array) -> None:
        """Called for each block while the file is first read."""


class FeedFile(AudioFile):
    """A channel for each loudspeaker. Unless `channels` chooses, copies count once and silent channels not at all."""

    def __init__(self, path: str | Path, channels: Sequence[int] | None = None, but: Sequence[int] = ()) -> None:
        """`but` are channels that are not the feed's."""
        self._differ: Array | bool = False  # for each pair of channels
        super().__init__(path, channels, MAX_MICS if channels is None else MAX_LOUDSPEAKERS)
        self.taken = [column + 1 for column in self.columns if column + 1 not in but]  # copies included
        self.notes: list[str] = []
        if channels is not None and len(set(channels)) < len(channels):
            raise InputError(f"A feed channel is given twice in {list(channels)}; each is one loudspeaker.")
        if channels is None and self.taken:
            self._keep_distinct()

    def _notice(self, block: Array) -> None:
        spreads = np.array([np.abs(block - channel[:, None]).max(axis=0) for channel in block.T])
        self._differ |= spreads > np.minimum(SAME_CHANNEL_TOLERANCE, self.stats.peaks / 100)

    def _keep_distinct(self) -> None:
        peaks = self.stats.peaks
        differ = np.asarray(self._differ)
        kept = list[int]()
        sounding = [each - 1 for each in self.taken if peaks[each - 1] > min(SAME_CHANNEL_TOLERANCE, peaks.max() / 100)]
        for column in sounding:
            if differ[column, kept].all():
                kept.append(column)
        if len(kept) > MAX_LOUDSPEAKERS:
            raise InputError(
                f"{self.path} has {len(kept)} different channels; choose up to {MAX_LOUDSPEAKERS} with --feed-channel."
            )
        self.columns = kept or [self.taken[0] - 1]
        if 1 < len(kept) < len(self.taken) or 0 < len(sounding) < len(self.taken):
            names = ", ".join(str(column + 1) for column in kept)
            self.notes.append(f"The loudspeakers are the feed's channels {names}; the others are copies, or silent.")


class BlockQueue:
    """Takes exactly as many frames as asked for from uneven blocks, with zeros past their end."""

    def __init__(self, blocks: Iterator[Array], channels: int) -> None:
        self._blocks = blocks
        self._held = np.zeros((0, channels), np.float32)

    def take(self, frames: int) -> Array:
        while len(self._held) < frames:
            block = next(self._blocks, np.zeros((frames, self._held.shape[1]), np.float32))
            self._held = np.concatenate([self._held, block])
        taken, self._held = self._held[:frames], self._held[frames:]
        return taken
