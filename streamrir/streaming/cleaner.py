"""From a pipeline's outcomes to the canceller's output."""

import numpy as np

from streamrir.basics.partitions import Partitions
from streamrir.basics.signals import Array
from streamrir.basics.spectra import fade
from streamrir.streaming.guard import CELLS, Guard, in_cells, through_knots
from streamrir.streaming.keeper import Kept
from streamrir.streaming.pipeline import Outcome, Pipeline

# Echo is taken to exist once the delay is found, or the mic was predicted this well for this many blocks.
# Until then the mic passes untouched, since a filter that starts cold fits a little of anything.
PROOF_DB = 3.0
PROOF_BLOCKS = 4
KEPT_MARGIN = 20.0  # the kept response stands in for a cell where it leaves this many times less
# That is worth trying once a cell's error is this many times the share of the mic that the kept response used to leave.
TRIAL_MARGIN, TRIAL_SHARE_RANGE = 5.0, (0.03, 0.5)


class Cleaner:
    """Outcomes may be handed over late. Each then gains from what the pipeline has found out since."""

    def __init__(self, pipeline: Pipeline, block: int, mics: int, echo_exists: bool = False) -> None:
        self._pipeline, self._block, self._guard = pipeline, block, Guard(block, mics)
        self.echo_exists, self._blocks_predicted = echo_exists, 0
        self._kept_share = np.zeros(mics)  # at the end of the last block

    def output(self, outcome: Outcome) -> Array:
        """The (heard, mics) mic less its echo."""
        mic, heard, echo = outcome.block.mic.T, outcome.block.heard, outcome.step.echo
        assert echo is not None
        keeper = self._pipeline.keeper
        if not self.echo_exists:
            predicted = outcome.estimate.echo_reduction_db.max() > PROOF_DB
            self._blocks_predicted = self._blocks_predicted + 1 if predicted else 0
            self.echo_exists = self._pipeline.aligner.onset_lag is not None or self._blocks_predicted >= PROOF_BLOCKS
            echo = echo * fade(self._block, self._block) * self.echo_exists
        elif (kept := [each for each in (keeper.kept, keeper.louder) if each]) and self._may_gain(mic, echo, kept):
            sounds = np.array([self._sound_of(each, outcome) for each in kept])
            best = np.argmin([in_cells(mic - each[:, : self._block])[:, -1] for each in sounds], axis=0)
            echo = self._or_kept(mic, echo, sounds[best, np.arange(len(mic))])
        return self._guard.subtract(mic, echo, heard).T[:heard]

    def _may_gain(self, mic: Array, echo: Array, kept: list[Kept]) -> bool:
        least, most = TRIAL_SHARE_RANGE
        share = min(max(TRIAL_MARGIN * min(each.error_share for each in kept), least), most)
        return bool(self._kept_share.any() or (in_cells(mic - echo[:, : self._block]) > share * in_cells(mic)).any())

    def _sound_of(self, kept: Kept, outcome: Outcome) -> Array:
        partitions, block = Partitions.quickest(kept.response.shape[2], 2 * self._block), outcome.block
        span = partitions.feed_span - self._block
        feed = self._pipeline.aligner.feed_for(block._replace(delay=kept.delay), span, self._block)
        return partitions.sound(partitions.of_feed(feed), kept.spectra(partitions))

    def _or_kept(self, mic: Array, echo: Array, kept: Array) -> Array:
        """When a mute ends, this cancels from the first moment, before the method has its room back."""
        size = self._block
        better = KEPT_MARGIN * in_cells(mic - kept[:, :size]) < in_cells(mic - echo[:, :size])
        if not (better.any() or self._kept_share.any()):
            return echo
        knots = np.zeros((len(mic), CELLS + 1))
        knots[:, :-1] = better
        knots[:, 1:] = np.maximum(knots[:, 1:], better)
        knots[:, 0], self._kept_share = np.maximum(knots[:, 0], self._kept_share), knots[:, -1]
        shares = np.concatenate([through_knots(knots, size), np.repeat(knots[:, -1:], size, axis=1)], axis=1)
        return echo + shares * (kept - echo)
