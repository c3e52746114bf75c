"""What a canceller is doing, and why if it finds no echo."""

from dataclasses import dataclass

import numpy as np

from streamrir.cancel.echo_pipeline import EchoPipeline
from streamrir.cancel.linear.subband_filter import ONSET_RATIO
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.frontend.delay.lag_search import CHUNK_BLOCKS, LagSearch
from streamrir.report.findings import FeedAfterEcho, Finding
from streamrir.settings import block_frames

SEARCHING, LOCKED, NO_ECHO = "searching", "locked", "no echo"
PATIENCE_BLOCKS = 125  # 2 s in which the feed played, after which there is said to be no echo
PLAYING_FRACTION = 0.01  # of the feed's peak power


@dataclass(frozen=True, eq=False)
class EchoStatus:
    """A canceller at one moment."""

    state: str  # "searching"; "locked"; or "no echo", after 2 s of feed without one, though the search goes on
    erle_db: Array  # (mics,): the mic's power over that of the linear filter's output, lately; 0 unless it is locked
    delay_s: float | None  # from the feed to its echo's direct sound, if that was found; negative if the feed is late
    warnings: list[str]  # what needs action


class EchoWatch:
    def __init__(self, pipeline: EchoPipeline, samplerate: int, loudspeakers: int) -> None:
        self._pipeline, self._samplerate, self._block = pipeline, samplerate, block_frames(samplerate)
        self._peak, self._played_blocks = 0.0, 0
        # With the two swapped, an echo is a feed that comes after it.
        self._swapped = LagSearch(samplerate, Channels(loudspeakers, 1), look_ahead=False)

    @property
    def delay_s(self) -> float | None:
        if onset := self._pipeline.aligner.onset:
            is_late = onset.lag + onset.blur < -1
            return (onset.lag if is_late else max(onset.lag, 0)) / self._samplerate
        return -self._swapped.lag / self._samplerate if self._swapped.lag else None

    @property
    def findings(self) -> list[Finding]:
        return [FeedAfterEcho(-delay_s)] if (delay_s := self.delay_s or 0) < 0 else []

    @property
    def state(self) -> str:
        if self._pipeline.has_echo:
            return LOCKED
        return SEARCHING if self._played_blocks < PATIENCE_BLOCKS else NO_ECHO

    def update(self, block: AlignedBlock) -> None:
        aligner, undelayed = self._pipeline.aligner, block._replace(delay=0)
        if aligner.is_settled or not (feed := aligner.feed_for(undelayed, self._swapped.span)).any():
            return
        level = float(audible_energies(feed[:, -self._block :]).sum())
        if level > ONSET_RATIO * self._peak:  # what came before was only the line's noise
            self._played_blocks = 0
        self._peak = max(self._peak, level)
        self._played_blocks += level > PLAYING_FRACTION * self._peak
        if block.start // self._block % CHUNK_BLOCKS == 0:
            self._swapped.update(aligner.mic_for(block.start, self._swapped.span)[:1], feed)

    def status(self, erle_db: Array, warnings: list[str]) -> EchoStatus:
        state = NO_ECHO if self.findings else self.state
        return EchoStatus(state, erle_db if state == LOCKED else np.zeros(len(erle_db)), self.delay_s, warnings)
