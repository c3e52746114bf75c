"""A still microphone has one RIR, so the whole recording, or each minute of it, is one `regression`.

That finds gaps and disturbances for itself, more finely than the weights do, and under a sweep too.
"""

from typing import Any

import numpy as np

from streamrir.dsp.octaves import edges_hz, true_spans
from streamrir.dsp.signals import Array, Channels, Repeats
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.subband import prior
from streamrir.methods.subband.figures import Figures, echo_energies
from streamrir.methods.time_invariant.convolution import Convolution, Grid
from streamrir.methods.time_invariant.regression import deconvolved, longest_length
from streamrir.methods.time_invariant.response import Response
from streamrir.methods.time_invariant.variances import PoolWidth
from streamrir.motion.route import Route
from streamrir.report.findings import Finding, NotMeasured
from streamrir.settings import LONGEST_RIRS_S, Settings

SEGMENT_BLOCKS = 4000  # about a minute, longer than any sweep
LONGEST_SEGMENT_BLOCKS = 5000  # the last takes in a short rest
UNKNOWN_FRACTION = 0.5  # of a frequency's energy, for it to count as not measured, ...
NARROWEST_SPAN = 2 ** (1 / 12)  # ... over so wide a ratio
NEIGHBOURS = PoolWidth(bins=1.5, fraction=0.06)


class TimeInvariantSmoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        self._settings = settings
        self._block = settings.block
        # What rings on after the modelled lags is taken for noise, so they go far beyond any taps that can be kept.
        length_s = min(prior.MODELLED_FRACTION * settings.decay_s, LONGEST_RIRS_S / channels.loudspeakers)
        self._shortest = settings.taps + round(prior.BEYOND_TAPS_S * settings.samplerate)
        self._length = max(round(length_s * settings.samplerate), self._shortest)
        self.feed_span = Grid.covering(settings.samplerate, self._length).lags + self._block
        self.mic_span = self._block
        self._repeats: Repeats | None = None
        self._blocks: list[Block] = []  # each with only its own feed
        self._before = np.zeros((channels.loudspeakers, 0), np.float32)  # the feed before them
        self._figures = Figures(channels.mics, 0.0)
        self._findings: list[Finding] = []

    @property
    def figures(self) -> dict[str, Any]:
        return self._figures.by_key()

    @property
    def findings(self) -> list[Finding]:
        return self._findings

    def push(self, block: Block) -> list[Step]:
        if not self._blocks:
            self._before = block.feed[:, : -self._block]
        self._blocks.append(block._replace(feed=block.feed[:, -self._block :].copy()))
        if len(self._blocks) < LONGEST_SEGMENT_BLOCKS:
            return []
        # A long wait for the feed goes first, so that no segment ends in the sweep that follows it.
        silent = int(np.argmax([each.feed.any() for each in self._blocks]))
        return self._steps(silent if silent > LONGEST_SEGMENT_BLOCKS - SEGMENT_BLOCKS else SEGMENT_BLOCKS)

    def finish(self) -> list[Step]:
        return self._steps(len(self._blocks)) if self._blocks else []

    def slide(self, taps: int) -> list[Step]:
        return self.finish()

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._repeats = repeats

    def retime(self, times_s: Array) -> None:
        """There is no path to follow."""

    def _steps(self, count: int) -> list[Step]:
        blocks, self._blocks = self._blocks[:count], self._blocks[count:]
        feed = np.concatenate([self._before, *(each.feed for each in blocks)], axis=1)
        mics = np.concatenate([each.mic for each in blocks], axis=1)
        past = self._before.shape[1]
        self._before = feed[:, -past:].copy()

        kept = range(self._settings.taps)
        period = self._repeats.length if self._repeats else None
        length = np.clip(longest_length(mics.shape[1], len(feed)), self._shortest, self._length)
        grid = Grid.covering(self._settings.samplerate, int(length), period, len(kept))
        convolution = Convolution(feed, -past, mics.shape[1], grid)
        fits = [deconvolved(convolution, mic) for mic in mics]
        responses, residuals, held_out_energies, is_disturbed = zip(*fits, strict=True)

        modelled = np.array([each.taps(range(grid.lags - grid.lead)) for each in responses], np.float32)
        self._figures.held_out_energies += np.transpose(held_out_energies)
        self._figures.echo_energies += echo_energies(modelled, len(kept))
        self._findings = self._findings or _not_measured(responses, len(kept))
        rirs = modelled[..., : len(kept)].copy()
        errors = np.array([sum(each.errors(kept)) for each in responses])
        residuals_by_block = np.array(residuals, np.float32).reshape(len(mics), count, -1)
        disturbed_by_block = np.array(is_disturbed).reshape(len(mics), count, -1).max(axis=2)
        step = Step(0, rirs, np.zeros_like(rirs), errors.mean(axis=1), residuals_by_block, error_spectra=errors)
        return [
            step._replace(
                sample=each.start + min(self._block // 2, each.valid - 1),
                residual=residuals_by_block[:, at],
                is_snapshot=at % self._settings.stride == 0 or at == count - 1,
                is_disturbed=disturbed_by_block[:, at],
            )
            for at, each in enumerate(blocks)
        ]


def _not_measured(responses: tuple[Response, ...], taps: int) -> list[Finding]:
    """By any microphone. Where nothing was measured at all, the pair's warnings say why."""
    grid = responses[0].grid
    frames = (grid.lead + taps) // grid.hop + 1
    errors = np.array([each.variances[:, :frames].sum(axis=(0, 1)) for each in responses])
    priors = np.array([each.prior[:, :frames].sum(axis=(0, 1)) for each in responses])
    is_unknown = NEIGHBOURS.smoothed((errors / priors).min(axis=0)) > UNKNOWN_FRACTION
    lowest_hz = edges_hz(grid.samplerate)[0]
    bin_hz = grid.samplerate / 2 / grid.hop
    spans_hz = tuple(
        (span.start * bin_hz, span.stop * bin_hz if span.stop < grid.hop else np.inf)
        for span in true_spans(is_unknown)
        if span.stop * bin_hz > NARROWEST_SPAN * max(span.start * bin_hz, lowest_hz)
    )
    return [NotMeasured(spans_hz)] if spans_hz and not is_unknown.all() else []
