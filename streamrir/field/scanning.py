"""Reads a recording as a scan, with the weights and events that every method takes."""

from collections.abc import Callable, Iterator

from streamrir.field.scan import Scan, Splitter, bank_for
from streamrir.files.spool import Spool
from streamrir.frontend.steady import SteadyReader
from streamrir.methods.interface import Block
from streamrir.methods.subband import prior

SHORTEST_S = 0.9

Through = Callable[[Iterator[Block]], Iterator[Block]]


def read_scan(
    reader: SteadyReader,
    spool: Spool,
    speed_m_s: float,
    on_progress: Callable[[float], None] = lambda done_s: None,
    through: Through = iter,
) -> Scan | None:
    """Into an empty spool, with the blocks sent `through` that. None unless the echo was found, in enough audio."""
    settings = reader.settings
    channels = reader.recording.channels
    bank = bank_for(settings.samplerate, speed_m_s)
    taps = prior.modelled_taps(settings, channels) // bank.step
    splitter = Splitter(bank, settings.samplerate, channels, taps + bank.reach)
    for piece in splitter.split(through(reader.blocks((taps + bank.reach) * bank.step))):
        spool.append(piece)
        on_progress(len(splitter.rows) * bank.step_s)
    taps = min(taps, prior.distinct_length(reader.front_end.feed_check.repeats, bank, 0) // bank.step)
    step_s = bank.step_s * reader.clock.ratio
    scan = Scan(bank, channels, spool.read, splitter.rows, splitter.powers, step_s, taps, settings.decay_s)
    return scan if reader.has_echo and scan.duration_s >= SHORTEST_S else None
