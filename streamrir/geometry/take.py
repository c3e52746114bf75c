"""A recording that is lined up once, and then read at any place."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.files.spool import Spool
from streamrir.frontend.steady import SteadyReader
from streamrir.report.errors import InputError

LEAD_S = 0.004  # added before lag 0, as the microphone may come so much nearer than it began


class Take(NamedTuple):
    reader: SteadyReader  # that has been read
    spool: Spool
    samples: int

    @classmethod
    def of(cls, reader: SteadyReader, spool: Spool, on_progress: Callable[[float], None]) -> Self:
        """Into an empty spool. `on_progress` takes the fraction that is done."""
        samples = 0
        for block in reader.blocks():
            spool.append(np.concatenate([block.feed, block.mic], dtype=np.float32).T[None])
            samples = block.start + block.valid
            on_progress(samples / reader.settings.samplerate / reader.recording.duration_s)
        if not reader.has_echo:
            causes = reader.recording.warnings + reader.warnings
            raise InputError(" ".join(causes) or "The recording is too short to locate; record for longer.")
        return cls(reader, spool, samples)

    @property
    def samplerate(self) -> int:
        return self.reader.settings.samplerate

    @property
    def lead(self) -> int:
        """Samples by which its lag 0 comes before the reader's."""
        return round(LEAD_S * self.samplerate)

    def read(self, start: int, stop: int) -> tuple[Array, Array]:
        """(samples, loudspeakers) and (samples, mics)."""
        loudspeakers = self.reader.recording.channels.loudspeakers
        both = self.spool.read(0, start, stop + self.lead)
        return both[self.lead :, :loudspeakers], both[: stop - start, loudspeakers:]
