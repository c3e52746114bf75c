"""The linear canceller's output: the mic less the better of two estimates of its echo, within the `limiter`."""

import numpy as np

from streamrir.cancel.echo_pipeline import EchoPipeline
from streamrir.cancel.limiter import CELLS, Limiter, in_cells, through_knots
from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import energies, fade
from streamrir.streaming.foreground import Foreground
from streamrir.streaming.outcome import Outcome

FOREGROUND_MARGIN = 20.0  # the foreground filter stands in for a cell where it leaves this many times less
# That is worth trying once a cell's error is this many times what the foreground filter used to leave of the mic.
TRIAL_MARGIN, TRIAL_FRACTION_RANGE = 5.0, (0.03, 0.5)
SLIPPED_FRACTION = 1.0  # of the mic, that a copy leaves; a talker seldom makes that more than all


class EchoSubtractor:
    """Outcomes may be handed over late. Each then gains from what the pipeline has found out since."""

    def __init__(self, pipeline: EchoPipeline, block: int, mics: int, echo_exists: bool = False) -> None:
        self._pipeline, self._block, self._limiter = pipeline, block, Limiter(block, mics)
        self._is_known, self.echo_exists = echo_exists, echo_exists
        self._foreground_weight = np.zeros(mics)  # at the end of the last block

    def output(self, outcome: Outcome) -> Array:
        """The (valid, mics) mic less its echo."""
        mic, valid, pipeline = outcome.block.mic.T, outcome.block.valid, self._pipeline
        existed = self.echo_exists
        self.echo_exists = self._is_known or pipeline.has_echo
        if outcome.step.echo is None or not (existed or self.echo_exists):
            self._limiter.pass_by(mic)
            return outcome.mic
        echo, foreground = outcome.step.echo.sound, pipeline.foreground
        copies = [each for each in (foreground.current, foreground.louder) if each]
        if copies and self._may_gain(mic, echo, copies):
            sounds = np.array([self._sound_of(each, outcome) for each in copies])
            best = np.argmin([in_cells(mic - each[:, : self._block])[:, -1] for each in sounds], axis=0)
            echo = self._or_foreground(mic, echo, sounds[best, np.arange(len(mic))])
        if existed != self.echo_exists:
            rise = fade(self._block // CELLS, 2 * self._block - self._block // CELLS)
            echo = echo * (1 - rise if existed else rise)
        return self._limiter.subtract(mic, echo, valid).T[:valid]

    def _may_gain(self, mic: Array, echo: Array, copies: list[Foreground]) -> bool:
        least, most = TRIAL_FRACTION_RANGE
        fraction = min(max(TRIAL_MARGIN * min(each.error_fraction for each in copies), least), most)
        noise = FOREGROUND_MARGIN * self._pipeline.noise_energy / (len(mic) * CELLS)
        is_poor = in_cells(mic - echo[:, : self._block]) > np.maximum(fraction * in_cells(mic), noise)
        return bool(self._foreground_weight.any() or is_poor.any())

    def _sound_of(self, copy: Foreground, outcome: Outcome) -> Array:
        """If it is not in the mic at all, the latency may have just slipped."""
        aligner, block = self._pipeline.aligner, outcome.block
        sound = copy.sound(aligner, block)
        left, heard = energies(np.array([block.mic.T - sound[:, : self._block], block.mic.T]))
        return copy.slipped_sound(aligner, block)[0] if left > SLIPPED_FRACTION * heard else sound

    def _or_foreground(self, mic: Array, echo: Array, foreground: Array) -> Array:
        """When a mute ends, this cancels from the first moment, before the method has its room back."""
        size = self._block
        better = FOREGROUND_MARGIN * in_cells(mic - foreground[:, :size]) < in_cells(mic - echo[:, :size])
        if not (better.any() or self._foreground_weight.any()):
            return echo
        knots = np.zeros((len(mic), CELLS + 1))
        knots[:, :-1] = better
        knots[:, 1:] = np.maximum(knots[:, 1:], better)
        knots[:, 0], self._foreground_weight = np.maximum(knots[:, 0], self._foreground_weight), knots[:, -1]
        weights = np.concatenate([through_knots(knots, size), np.repeat(knots[:, -1:], size, axis=1)], axis=1)
        return echo + weights * (foreground - echo)
