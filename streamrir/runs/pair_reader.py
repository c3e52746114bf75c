"""A recorded pair, lined up as the pipeline would do it, for those who run no method on it."""

from collections.abc import Iterator

from streamrir.dsp.clipping import ClippingLog
from streamrir.files.pair import Pair
from streamrir.frontend.delay.aligner import AlignedBlock, Aligner
from streamrir.frontend.diagnosis import PairCheck
from streamrir.frontend.intake import Intake
from streamrir.frontend.plan import Plan


class PairReader:
    def __init__(self, pair: Pair, plan: Plan) -> None:
        self._pair, rate, channels = pair, plan.settings.samplerate, pair.channels
        self._intake = Intake(pair.rates, rate, channels, plan.clock.ppm or 0)
        self.aligner = Aligner(rate, plan.settings.taps, channels, delay=plan.delay, timing=plan.timing)
        self.clipping, self.check = ClippingLog(pair.rates[1], channels.mics), PairCheck(channels.loudspeakers)

    def blocks(self) -> Iterator[AlignedBlock]:
        """Once. Use each block before asking for the next."""
        for feed, mic in self._pair.blocks():
            self.clipping.add(mic)
            self.check.add(*(signals := self._intake.push(feed, mic)))
            yield from self.aligner.push(*signals)
        yield from self.aligner.push(*self._intake.finish())
        yield from self.aligner.finish(self._intake.feed_beyond)
