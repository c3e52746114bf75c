"""What a canceller is doing, and why if it finds no echo."""

from dataclasses import dataclass

from streamrir.cancel.linear.subband_filter import ONSET_RATIO
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.frontend.delay.lag_search import CHUNK_BLOCKS, LagSearch
from streamrir.frontend.delay.onset_estimator import Onset
from streamrir.report.findings import FeedAfterEcho, Finding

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


class SearchWatch:
    """For how long the echo has been sought, and whether it comes before the feed."""

    def __init__(self, samplerate: int, loudspeakers: int) -> None:
        self._samplerate = samplerate
        self._peak = 0.0
        self._played_blocks = 0
        # With the two swapped, an echo is a feed that comes after it.
        self._swapped = LagSearch(samplerate, Channels(loudspeakers, 1), look_ahead=False)

    @property
    def is_early(self) -> bool:
        return self._played_blocks < PATIENCE_BLOCKS

    def delay_s(self, onset: Onset | None) -> float | None:
        if onset:
            is_late = onset.lag + onset.blur < -1
            return (onset.lag if is_late else max(onset.lag, 0)) / self._samplerate
        return -self._swapped.lag / self._samplerate if self._swapped.lag else None

    def findings(self, onset: Onset | None) -> list[Finding]:
        delay_s = self.delay_s(onset) or 0
        return [FeedAfterEcho(-delay_s)] if delay_s < 0 else []

    def update(self, block: AlignedBlock) -> None:
        size = len(block.mic)
        feed = block._replace(delay=0).recent_feed(self._swapped.span)
        if not feed.any():
            return
        level = float(audible_energies(feed[:, -size:]).sum())
        if level > ONSET_RATIO * self._peak:  # what came before was only the line's noise
            self._played_blocks = 0
        self._peak = max(self._peak, level)
        self._played_blocks += level > PLAYING_FRACTION * self._peak
        if block.start // size % CHUNK_BLOCKS == 0:
            self._swapped.update(block.recent_mic(self._swapped.span)[:1], feed)
