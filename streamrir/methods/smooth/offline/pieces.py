"""The offline estimate: two independent ones, blended by how they predict samples that neither has seen.

The adaptive tracker, run forward and backward, is best where the RIR is a few clean reflections.
The field fit is best in reverberation. A recording goes through in overlapping pieces that are
crossfaded, so time grows linearly and memory stays the same.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamrir.basics.metrics import ratio_db
from streamrir.basics.settings import Settings
from streamrir.basics.signals import SOUND_SPEED_M_S, TINY, Array, Channels, Repeats
from streamrir.basics.taps import fitted
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import SHARP, Bank
from streamrir.methods.smooth.blending import (
    TRACKED_TAPS,
    block_sounds,
    equalise,
    shares_by_doubt,
    shares_by_prediction,
    sparse_gains,
    tracker_part,
)
from streamrir.methods.smooth.offline.field import fit_field
from streamrir.methods.smooth.offline.likeliest import WAYPOINT_REACH_S
from streamrir.methods.smooth.offset import significant
from streamrir.motion.route import Route, waypoint_rirs

PIECE_BLOCKS = 160  # about 2.5 s; the cost of a second grows with the square of this
OVERLAP_BLOCKS = 24  # a piece's first and last 0.15 s are poor
LONGEST_PIECE_BLOCKS = 210  # the last piece takes in what would be too short to stand alone
FEWEST_BLOCKS = 16  # in less than this there is no field to fit
RIR_S = 0.42  # modelled; what comes later is noise, as it would be anyway at any useful speed
BEYOND_TAPS_S = 0.1
FAR_WORSE = 30.0  # times the field's error; real rooms give the tracker up to this much, and it still helps
GAP_EVERY_BLOCKS = 20  # the second half of these blocks is held out


class _Tracked(NamedTuple):
    feed: Array
    mic: Array
    start: int
    heard: int
    forward: Step


class Smoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        taps, block, samplerate = settings.taps, settings.block, settings.samplerate
        self._taps, self._block, self._samplerate = taps, block, samplerate
        self._route, self._speed, self._channels = route, settings.speed_m_s, channels
        self._tracker = AdaptiveTracker(Settings(samplerate, min(taps, TRACKED_TAPS)), channels, route)
        self._bank = Bank(samplerate, SHARP)
        self._rir_frames = max(round(RIR_S * samplerate), taps + round(BEYOND_TAPS_S * samplerate))
        self.feed_span = max(self._rir_frames + block, self._tracker.feed_span)
        self.mic_span = self._tracker.mic_span
        self._top_speed_m_s = 0.0
        self._repeats: Repeats | None = None
        self._held_out_energies = np.zeros((2, channels.mics))  # of the mic in the gaps, and of the prediction's error
        self._blocks: list[_Tracked] = []
        self._turned: AdaptiveTracker | None = None  # the tracker as it was at the end of the piece
        self._overlap: list[Step] = []

    @property
    def warnings(self) -> list[str]:
        return self._tracker.warnings

    @property
    def figures(self) -> dict[str, Any]:
        top_m_s = self._top_speed_m_s if self._speed is None else self._speed
        return {"held_out_db": ratio_db(*self._held_out_energies), "top_speed_m_s": top_m_s}

    def push(self, block: Block) -> list[Step]:
        feed, mic, start, heard = block
        forward = self._tracker.step(feed[:, -self._tracker.feed_span :], mic, start, self._fitted(start, heard))
        self._blocks.append(_Tracked(feed, mic, start, heard, forward))
        if len(self._blocks) == PIECE_BLOCKS:
            self._turned = deepcopy(self._tracker)
        if len(self._blocks) < LONGEST_PIECE_BLOCKS or not self._turned:
            return []
        steps = self._crossfade(self._smooth(self._blocks[:PIECE_BLOCKS], self._turned))
        del self._blocks[: PIECE_BLOCKS - OVERLAP_BLOCKS]
        self._overlap = steps[-OVERLAP_BLOCKS:]
        return steps[:-OVERLAP_BLOCKS]

    def finish(self) -> list[Step]:
        steps = self._crossfade(self._smooth(self._blocks, deepcopy(self._tracker))) if self._blocks else []
        self._blocks, self._overlap = [], []
        return steps

    def slide(self, taps: int) -> list[Step]:
        return self.finish() + self._tracker.slide(taps)

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._repeats = repeats

    def retime(self, times_s: Array) -> None:
        self._route = self._route and replace(self._route, times_s=times_s)
        self._tracker.retime(times_s)

    def _has_gap(self, start: int, heard: int) -> bool:
        return heard == self._block and start // self._block % GAP_EVERY_BLOCKS == GAP_EVERY_BLOCKS // 2

    def _fitted(self, start: int, heard: int) -> int:
        return self._block // 2 + 1 if self._has_gap(start, heard) else heard

    def _crossfade(self, steps: list[Step]) -> list[Step]:
        for index, (old, new) in enumerate(zip(self._overlap, steps, strict=False)):
            share = np.sin(np.pi / 2 * np.clip(2 * (index + 0.5) / OVERLAP_BLOCKS - 0.5, 0, 1)) ** 2
            steps[index] = Step(new.sample, *(a + share * (b - a) for a, b in zip(old[1:5], new[1:5], strict=True)))
        return steps

    def _smooth(self, blocks: list[_Tracked], tracker: AdaptiveTracker) -> list[Step]:
        steps = self._both_ways(blocks, tracker)
        if len(blocks) < FEWEST_BLOCKS:
            return steps
        rirs = np.stack([step.rirs for step in steps], axis=1)
        errors = np.stack([step.error_energy for step in steps], axis=1)
        residuals = np.stack([step.residual for step in steps], axis=1)
        frames = min(self._rir_frames, prior.distinct_length(self._repeats, self._bank, self._taps))
        before = blocks[0].feed[:, -frames - self._block : -self._block]
        feed = np.concatenate([before, *(each.feed[:, -self._block :] for each in blocks)], axis=1)
        mics = np.concatenate([each.mic[:, -self._block :] for each in blocks], axis=1)
        for index, mic in enumerate(mics):
            if feed.any() and mic.any():
                rirs[index], errors[index], residuals[index] = self._blend(
                    blocks, index, feed, mic, rirs[index], errors[index]
                )
        return [
            Step(step.sample, rirs[:, at], step.delay_rates, errors[:, at], residuals[:, at])
            for at, step in enumerate(steps)
        ]

    def _both_ways(self, blocks: list[_Tracked], tracker: AdaptiveTracker) -> list[Step]:
        """The forward and backward estimates, each weighted by the other's uncertainty."""
        steps = [blocks[-1].forward]
        tracker.turn_around()
        for feed, mic, start, heard, forward in blocks[-2::-1]:
            backward = tracker.step(feed[:, -tracker.feed_span :], mic, start, self._fitted(start, heard))
            share = (forward.error_energy + TINY) / (forward.error_energy + backward.error_energy + 2 * TINY)
            # A tracker that has heard nothing yet reports no error, but knows nothing.
            share = np.where(forward.rirs.any(axis=(1, 2)), share, 1)[:, None, None].astype(np.float32)
            rirs = forward.rirs + share * (backward.rirs - forward.rirs)
            steps.append(forward._replace(rirs=rirs, error_energy=share[:, 0, 0] * backward.error_energy))
        return [
            step._replace(rirs=fitted(step.rirs, self._taps), delay_rates=fitted(step.delay_rates, self._taps))
            for step in reversed(steps)
        ]

    def _blend(
        self, blocks: list[_Tracked], index: int, feed: Array, mic: Array, tracked: Array, tracked_error: Array
    ) -> tuple[Array, Array, Array]:
        """One microphone's RIRs (blocks, loudspeakers, taps), their errors, and the (blocks, block) residual."""
        size, first = self._block, blocks[0].start
        padding = size - blocks[-1].heard
        unpredicted = np.concatenate([each.forward.residual[index, : each.heard] for each in blocks])
        offset = significant(unpredicted.mean(), mic.std())
        mic = mic - offset
        gapped = [at for at, each in enumerate(blocks[:-2]) if at > 1 and self._has_gap(each.start, each.heard)]
        field = fit_field(
            feed[:, : feed.shape[1] - padding],
            mic[: len(mic) - padding],
            self._bank,
            samples=np.array([each.forward.sample - first for each in blocks]),
            taps=self._taps,
            gaps=[slice(at * size + size // 2 + 1, (at + 1) * size) for at in gapped],
            known=self._known_rirs(index, first, len(mic)),
            speed_m_s=self._speed,
        )
        self._top_speed_m_s = max(self._top_speed_m_s, field.speed_m_s)
        heard = mic.reshape(-1, size)
        residual, held_out_residual = (
            np.pad(each, (0, padding)).reshape(-1, size) for each in (field.residual, field.held_out_residual)
        )
        feeds = np.stack([each.feed[:, 1 - size - self._taps :] for each in blocks])
        is_tracked = np.arange(self._taps) < TRACKED_TAPS
        # The tracker's whitening looks back into the end of each gap, so that part is not scored.
        scored = slice(size // 2 + 1, 2 * size - self.mic_span)

        difference = (tracked - field.rirs) * is_tracked
        held_out_difference = ((tracked - field.held_out_rirs) * is_tracked)[gapped]
        misses, bands = held_out_residual[gapped, scored], field.error_spectra.shape[1]
        shares = np.maximum(
            shares_by_prediction(misses, block_sounds(feeds[gapped], held_out_difference)[:, scored], bands),
            shares_by_doubt(difference, field.error_spectra),
        )
        # The gaps may all fall where a sweep tells nothing, so a tracker that knows itself to be far worse has no say.
        shares *= np.minimum(FAR_WORSE * field.error_spectra.mean(axis=1) / (tracked_error + TINY), 1)[:, None]
        misses = misses - block_sounds(feeds[gapped], equalise(held_out_difference, shares[gapped]))[:, scored]
        self._held_out_energies[:, index] += np.sum(heard[gapped, scored] ** 2), np.sum(misses**2)

        doppler_hz = field.speed_m_s / SOUND_SPEED_M_S * self._samplerate / 2
        change = tracker_part(difference, shares, doppler_hz, size / self._samplerate)
        field_error = field.error_spectra.mean(axis=1)
        error = tracked_error * field_error / (tracked_error + field_error + TINY)
        change += (sparse_gains(field.rirs + change, error, self._samplerate) - 1) * (field.rirs + change)
        return field.rirs + change, error, residual - block_sounds(feeds, change) + offset

    def _known_rirs(self, index: int, first: int, frames: int) -> list[tuple[float, Array]]:
        if not self._route:
            return []
        reach = WAYPOINT_REACH_S * self._samplerate
        return [
            (sample, waypoint_rirs(self._route, waypoint, self._channels, self._rir_frames)[index])
            for waypoint, sample in enumerate(self._route.times_s * self._samplerate - first)
            if -reach < sample < frames + reach
        ]
