"""What the pipeline gives for each block, and how that is put back on the mic's own clock."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrir.dsp.resampling import ClockResampler, inverse_ppm
from streamrir.dsp.signals import Array
from streamrir.frontend.clock.known import Clock
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.methods.interface import Step
from streamrir.streaming.estimates import Estimate


class Outcome(NamedTuple):
    """All that is known of one block. Only the estimate and `output` are on the mic's clock, if there are two."""

    estimate: Estimate
    output: Array  # (frames, mics): the residual, which adds up to as many frames as the mic has at the working rate
    block: AlignedBlock
    step: Step
    # Gives the (mics, octaves) power of the error in the RIRs' frequency responses. Only a stored run pays for that.
    octave_errors: Callable[[], Array]
    hidden_fraction: float  # of the RIRs, by a feed whose channels are alike, or whose period is too short

    @property
    def mic(self) -> Array:
        """(valid, mics), at the working rate."""
        return self.block.mic[: self.block.valid]

    @property
    def residual(self) -> Array:
        """Likewise."""
        return self.step.residual.T[: self.block.valid]


class MicClock:
    """Undoes what the intake did to a mic with a clock of its own."""

    def __init__(self, clock: Clock, mics: int) -> None:
        self._ratio = clock.ratio
        self._resampler = ClockResampler(inverse_ppm(clock.ppm or 0), mics)
        self._frames = 0

    def restore(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        return iter(outcomes) if self._ratio == 1 else map(self._restored, outcomes)

    def finish(self, outcomes: Iterable[Outcome], frames: int) -> Iterator[Outcome]:
        """The last of a recording that had so many frames."""
        if self._ratio == 1:
            yield from outcomes
            return
        *others, last = self.restore(outcomes)
        yield from others
        rest = np.concatenate([last.output, self._resampler.finish()])
        owed = frames - self._frames + len(last.output)
        estimate = replace(last.estimate, sample=min(last.estimate.sample, frames - 1))
        yield last._replace(estimate=estimate, output=np.pad(rest, ((0, owed), (0, 0)))[:owed])

    def _restored(self, outcome: Outcome) -> Outcome:
        output = self._resampler.process(outcome.output)
        self._frames += len(output)
        estimate = replace(outcome.estimate, sample=round(outcome.estimate.sample * self._ratio))
        return outcome._replace(estimate=estimate, output=output)
