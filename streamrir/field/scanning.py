"""Reads a recording as a scan: on one time origin, with the weights and events that every method takes."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.field.scan import Scan, Splitter, bank_for
from streamrir.files.pair import Recording
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.methods.interface import Block
from streamrir.methods.subband import prior
from streamrir.report.advice import warnings_of
from streamrir.report.findings import ChannelsAlike
from streamrir.settings import Settings

SHORTEST_S = 0.9


class Spool:
    """(bands, rows, columns) pieces of one shape in a temporary file, so that one band can be read alone."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="streamrir-")  # noqa: SIM115
        self._lock = threading.Lock()
        self._shape = (0, 0, 0)
        self._pieces = 0

    def append(self, piece: Array) -> None:
        self._file.write(piece.astype(np.complex64).tobytes())
        self._shape = piece.shape
        self._pieces = self._pieces + 1

    def read(self, band: int, start: int, stop: int) -> Array:
        """(rows, columns), with zeros where there are none. Any thread may call it."""
        bands, rows, columns = self._shape
        first = start // rows
        pieces = np.zeros((-(-stop // rows) - first, rows, columns), np.complex64)
        with self._lock:
            for at, piece in enumerate(pieces, first):
                if 0 <= at < self._pieces:
                    self._file.seek((at * bands + band) * piece.nbytes)
                    self._file.readinto(piece.data)
        return pieces.reshape(-1, columns)[start - first * rows : stop - first * rows]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()


class ScanReader:
    """The delay is followed only through jumps. Where the microphone comes nearer, the sound does come sooner."""

    def __init__(self, recording: Recording, plan: Plan) -> None:
        self._recording = recording
        self._settings = Settings(plan.settings.samplerate, plan.settings.taps, "smooth", decay_s=plan.settings.decay_s)
        self._clock = plan.clock
        self.front_end = FrontEnd.for_reading(replace(plan, settings=self._settings), recording)
        self.delay: int | None = None  # of lag 0, until any jump

    def can_fit(self, scan: Scan) -> bool:
        """Whether the feed's echo was found, in enough audio."""
        return self.front_end.aligner.onset is not None and scan.duration_s >= SHORTEST_S

    @property
    def warnings(self) -> list[str]:
        """Of the pair, and of a feed that cannot tell the loudspeakers apart."""
        alike = [each for each in self.front_end.feed_check.findings if isinstance(each, ChannelsAlike)]
        return self.front_end.pair_warnings() + warnings_of(alike)

    def read(
        self,
        spool: Spool,
        speed_m_s: float,
        on_progress: Callable[[float], None] = lambda done_s: None,
        longest_s: float = np.inf,
    ) -> Scan:
        """Once, into an empty spool. `on_progress` takes the seconds that are done."""
        settings = self._settings
        channels = self._recording.channels
        bank = bank_for(settings.samplerate, speed_m_s)
        taps = prior.modelled_taps(settings, channels) // bank.step
        splitter = Splitter(bank, settings.samplerate, channels, taps + bank.reach)
        for piece in splitter.split(self._blocks((taps + bank.reach) * bank.step, longest_s)):
            spool.append(piece)
            on_progress(len(splitter.rows) * bank.step_s)
        taps = min(taps, prior.distinct_length(self.front_end.feed_check.repeats, bank, 0) // bank.step)
        step_s = bank.step_s * self._clock.ratio
        return Scan(bank, channels, spool.read, splitter.rows, splitter.powers, step_s, taps, settings.decay_s)

    def _blocks(self, earlier: int, longest_s: float) -> Iterator[Block]:
        """The first one's feed begins so many samples earlier."""
        size = self._settings.block
        slid = 0
        for block in self.front_end.read(self._recording):
            if block.start > longest_s * self._settings.samplerate:
                return
            if self.delay is None:
                self.delay = block.delay
            else:
                slid += block.slide
            weighed = self.front_end.weigh(block._replace(delay=block.delay + slid))
            self.front_end.study(weighed)
            if weighed.weights:
                self.front_end.log_disturbance(block, weighed.weights.is_disturbed)
            yield weighed.with_past(size if block.start else size + earlier, size)
