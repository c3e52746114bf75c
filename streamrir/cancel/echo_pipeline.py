"""The pipeline of a canceller, which can hold no audio back while it seeks the delay.

It tries each likely delay at once, and learns again from what it has heard whenever that moves. Work that cannot
help is left out: all of it while the feed is silent, and searches while the echo is predicted or only noise is left.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

from streamrir.cancel.convergence import EchoProof
from streamrir.cancel.linear.estimator import EchoEstimator
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.frontend.plan import Plan
from streamrir.methods.interface import Block, Step
from streamrir.streaming.foreground import WINDOW_BLOCKS
from streamrir.streaming.outcome import Outcome
from streamrir.streaming.pipeline import Pipeline

RELEARNED_BLOCKS = 40  # of those that were heard at another delay; they hold one call up by about 20 ms
FLOOR_BLOCKS, NOISE_MARGIN = 125, 8.0  # a residual within so many times its least of the last 2 s is only noise


class EchoPipeline(Pipeline):
    method: EchoEstimator

    def __init__(self, plan: Plan, channels: Channels, rates: tuple[int, int] | None = None) -> None:
        super().__init__(plan, channels, rates)
        self._proof = EchoProof()
        self._last: Outcome | None = None
        self._energies = deque[float](maxlen=FLOOR_BLOCKS)  # of the residual
        self.noise_energy = 0.0  # of a block, which no response can take away

    @property
    def has_echo(self) -> bool:
        return self.aligner.is_settled or self._proof.is_given

    def _run(self, blocks: Iterable[AlignedBlock]) -> Iterator[Outcome]:
        for block in blocks:
            if self._last and self._is_idle(block, self._last):
                self._last = self._passed_by(block, self._last)
                yield self._last
            else:
                yield from (outcomes := [*super()._run([block])])
                self._last = outcomes[-1] if outcomes else None

    def _is_idle(self, block: AlignedBlock, last: Outcome) -> bool:
        """The last block had no feed within the method's reach, and none has come."""
        if last.step.echo or self._plan.route or block.delay != last.block.delay or block.first_found:
            return False
        return not self.aligner.feed_for(block, len(block.mic), len(block.mic)).any()

    def _passed_by(self, block: AlignedBlock, last: Outcome) -> Outcome:
        self.method.skip()
        return last._replace(
            output=block.mic[: block.valid], block=block, step=last.step._replace(residual=block.mic.T)
        )

    def _realign(self, block: AlignedBlock) -> list[Outcome]:
        outcomes, size = super()._realign(block), len(block.mic)
        if (block.first_found or not self.aligner.is_settled) and abs(block.slide) > size / 2:
            heard, self._proof = list(self._lined_up_before(block)), EchoProof()
            for each, residual in zip(heard, self.method.relearn(heard), strict=True):
                self._proof.update(each.mic[:, -size:], residual)
        return outcomes

    def _lined_up_before(self, block: AlignedBlock) -> Iterator[Block]:
        method, size = self.method, len(block.mic)
        for start in range(max(block.start - RELEARNED_BLOCKS * size, 0), block.start, size):
            feed = self.aligner.feed_for(block._replace(start=start), method.feed_span, method.feed_ahead)
            yield Block(feed, self.aligner.mic_for(start, method.mic_span), start, size)

    def _check_feed(self, feed: Array, block: AlignedBlock) -> None:
        self.feed_check.compare_channels(feed)

    def _watch(self, block: AlignedBlock, residual: Array) -> list[Step]:
        aligner, energies = self.aligner, self._energies
        if not aligner.is_settled:
            self._proof.update(block.mic.T, residual)
            if (warm := self.foreground.take_up(block)) is not None:
                self._proof.grant()
                aligner.takes_guesses = False
                return self.method.resume(warm)
            aligner.takes_guesses = not (self._proof.is_given or self._plan.route or self._plan.delay)
        energies.append(float(audible_energies(residual).sum()))
        self.noise_energy = min(energies)
        self.foreground.may_search = max(islice(reversed(energies), WINDOW_BLOCKS)) > NOISE_MARGIN * self.noise_energy
        steps = super()._watch(block, residual)
        aligner.is_predicted = aligner.is_settled and self.foreground.is_calm
        return steps
