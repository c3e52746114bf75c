"""Reads a recorded pair as a scan: on one time origin, with the weights and events that every method takes."""

from collections.abc import Callable, Iterator

import numpy as np

from streamrir.field.scan import Scan, Splitter, bank_for
from streamrir.field.spool import Spool
from streamrir.files.pair import Pair
from streamrir.frontend.feed_check import FeedCheck
from streamrir.frontend.plan import Plan
from streamrir.frontend.weigher import Weigher
from streamrir.methods.interface import Block
from streamrir.methods.subband import prior
from streamrir.report.advice import warnings_of
from streamrir.report.events import Event, EventLog
from streamrir.report.findings import ChannelsAlike
from streamrir.runs.pair_reader import PairReader
from streamrir.settings import Settings

SHORTEST_S = 0.9


class ScanReader:
    """The delay is followed only through jumps. Where the microphone comes nearer, the sound does come sooner."""

    def __init__(self, pair: Pair, plan: Plan) -> None:
        rate, channels = plan.settings.samplerate, pair.channels
        self._pair, self._plan, self._ratio = pair, plan, 1 + 1e-6 * (plan.clock.ppm or 0)
        self._reader, self._log = PairReader(pair, plan), EventLog(rate / self._ratio, channels.mics)
        self._aligner, self.feed_check = self._reader.aligner, FeedCheck(plan.settings, channels)
        self.delay: int | None = None  # of lag 0, until any jump

    @property
    def events(self) -> list[Event]:
        return sorted(self._log.events + self._reader.clipping.events, key=lambda each: each.start_s)

    def can_fit(self, scan: Scan) -> bool:
        """Whether the feed's echo was found, in enough audio."""
        return self._aligner.onset is not None and scan.duration_s >= SHORTEST_S

    @property
    def warnings(self) -> list[str]:
        """Of the pair, and of a feed that cannot tell the loudspeakers apart."""
        alike = [each for each in self.feed_check.findings if isinstance(each, ChannelsAlike)]
        of_pair = self._reader.check.warnings(self._aligner.onset, None, self._plan.settings.samplerate)
        return of_pair + warnings_of(alike)

    def read(
        self,
        spool: Spool,
        speed_m_s: float,
        on_progress: Callable[[float], None] = lambda done_s: None,
        longest_s: float = np.inf,
    ) -> Scan:
        """Once, into an empty spool. `on_progress` takes the seconds that are done."""
        settings, channels = self._plan.settings, self._pair.channels
        bank = bank_for(settings.samplerate, speed_m_s)
        taps = (
            prior.modelled_taps(Settings(settings.samplerate, method="smooth", decay_s=settings.decay_s), channels)
            // bank.step
        )
        splitter = Splitter(bank, settings.samplerate, channels, taps + bank.reach)
        for piece in splitter.split(self._blocks((taps + bank.reach) * bank.step, longest_s)):
            spool.append(piece)
            on_progress(len(splitter.rows) * bank.step_s)
        taps = min(taps, prior.distinct_length(self.feed_check.repeats, bank, 0) // bank.step)
        step_s = bank.step_s * self._ratio
        return Scan(bank, channels, spool.read, splitter.rows, splitter.powers, step_s, taps, settings.decay_s)

    def _blocks(self, earlier: int, longest_s: float) -> Iterator[Block]:
        """The first one's feed begins so many samples earlier."""
        rate, aligner = self._plan.settings.samplerate, self._aligner
        weigher, slid = Weigher(rate, self._pair.channels, self._log, mutes_are_missing=True), 0
        for block in self._reader.blocks():
            if block.start > longest_s * rate:
                return
            if block.jumped_at is not None:
                self._log.add("jump", min(block.jumped_at, block.start), max(block.jumped_at, block.start))
            if self.delay is None:
                self.delay = block.delay
            else:
                slid += block.slide
            size, mic = len(block.mic), np.ascontiguousarray(block.mic.T)
            feed = aligner.feed_for(block._replace(delay=block.delay + slid), size + earlier * (not block.start))
            newest = np.ascontiguousarray(feed[:, -size:])
            self.feed_check.update(newest, block.mic)
            if weights := weigher.weigh(newest, mic, block.start, block.valid, is_lined_up=True):
                self._log.add("disturbance", block.start, block.start + block.valid, weights.is_disturbed)
            yield Block(feed, mic, block.start, block.valid, weights)
