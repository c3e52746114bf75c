"""The offline estimate: two independent ones, blended by how they predict samples that neither has seen.

The adaptive tracker, run forward and backward, is best where the RIR is a few clean reflections.
The field fit is best in reverberation. A recording goes through in overlapping pieces that are
crossfaded, so time grows linearly and memory stays the same.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamrir.basics.metrics import ratio_db, rest_share
from streamrir.basics.settings import Settings
from streamrir.basics.signals import SOUND_SPEED_M_S, TINY, Array, Channels, Repeats
from streamrir.basics.taps import fitted
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import SHARP, Bank
from streamrir.methods.smooth.blending import (
    TRACKED_TAPS,
    between_arrivals,
    block_sounds,
    equalise,
    shares_by_doubt,
    shares_by_prediction,
    tracker_part,
)
from streamrir.methods.smooth.offline.field import Field, Wanted, fit_fields
from streamrir.methods.smooth.offline.likeliest import WAYPOINT_REACH_S, Belief
from streamrir.methods.smooth.offset import significant
from streamrir.motion.route import Route, waypoint_rirs
from streamrir.motion.trajectory import Trajectory

PIECE_BLOCKS = 160  # about 2.5 s; the cost of a second grows with the square of this
OVERLAP_BLOCKS = 24  # a piece's first and last 0.15 s are poor
LONGEST_PIECE_BLOCKS = 210  # the last piece takes in what would be too short to stand alone
USUAL_RIR_S = 0.6  # for a longer one, those three grow in proportion
FEWEST_BLOCKS = 16  # in less than this there is no field to fit
BEYOND_TAPS_S = 0.1  # modelled at least
FAR_WORSE = 30.0  # times the field's error; real rooms give the tracker up to this much, and it still helps
GAP_EVERY_BLOCKS = 20  # the second half of these blocks is held out
CUT_SHARE = 1e-4  # a known RIR with more of its energy in its last tenth was cut off
CROSSFADED = ("rirs", "delay_rates", "error_energy", "residual", "error_spectra")


class _Tracked(NamedTuple):
    feed: Array
    mic: Array
    start: int
    heard: int
    forward: Step


class _Blended(NamedTuple):
    """Of one microphone."""

    early: Array  # (blocks, loudspeakers, early taps)
    late: Array  # (snapshots, loudspeakers, the other taps)
    error_spectra: Array  # (blocks, bands)
    residual: Array  # (blocks, block)


class Smoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        taps, block, samplerate = settings.taps, settings.block, settings.samplerate
        self._taps, self._block, self._samplerate, self._stride = taps, block, samplerate, settings.stride
        self._early_taps, self._channels = min(taps, TRACKED_TAPS), channels
        self._route = route if route and _is_long_enough(route, taps) else None
        self._belief = Belief(settings.decay_s, settings.speed_m_s, None)
        self._tracker = AdaptiveTracker(Settings(samplerate, self._early_taps), channels, route)
        self._bank = Bank(samplerate, SHARP)
        self._rir_frames = max(prior.modelled_taps(settings, channels), taps + round(BEYOND_TAPS_S * samplerate))
        self.feed_span = max(self._rir_frames + block, self._tracker.feed_span)
        self.mic_span = self._tracker.mic_span
        scale = max(taps / samplerate / USUAL_RIR_S, 1)
        self._piece, self._overlap_blocks, self._longest_piece = (
            round(scale * each) for each in (PIECE_BLOCKS, OVERLAP_BLOCKS, LONGEST_PIECE_BLOCKS)
        )
        self._top_speed_m_s = 0.0
        self._repeats: Repeats | None = None
        self._held_out_energies = np.zeros((2, channels.mics))  # of the mic in the gaps, and of the prediction's error
        self._echo_energies = np.zeros(2)  # within the taps, and in all
        self._blocks: list[_Tracked] = []
        self._before = np.zeros((channels.loudspeakers, self._rir_frames), np.float32)  # the feed before them
        self._turned: AdaptiveTracker | None = None  # the tracker as it was at the end of the piece
        self._overlap: list[Step] = []

    @property
    def warnings(self) -> list[str]:
        return self._tracker.warnings

    @property
    def figures(self) -> dict[str, Any]:
        top_m_s = self._top_speed_m_s if self._belief.top_speed_m_s is None else self._belief.top_speed_m_s
        left_out = rest_share(*self._echo_energies)
        return {"held_out_db": ratio_db(*self._held_out_energies), "top_speed_m_s": top_m_s, "left_out_share": left_out}

    def push(self, block: Block) -> list[Step]:
        if not self._blocks:
            self._before = block.feed[:, -self._rir_frames - self._block : -self._block]
        feed, (mic, start, heard) = block.feed[:, -self._tracker.feed_span :].copy(), block[1:]
        forward = self._tracker.step(feed, mic, start, self._fitted(start, heard))
        self._blocks.append(_Tracked(feed, mic, start, heard, forward))
        if len(self._blocks) == self._piece:
            self._turned = deepcopy(self._tracker)
        if len(self._blocks) < self._longest_piece or not self._turned:
            return []
        steps, done = self._smooth(self._blocks[: self._piece], self._turned, False), self._piece - self._overlap_blocks
        self._before = self._feed_through(self._blocks[:done])[:, -self._rir_frames :].copy()
        del self._blocks[:done]
        self._overlap = steps[done:]
        return steps[:done]

    def finish(self) -> list[Step]:
        steps = self._smooth(self._blocks, deepcopy(self._tracker), True) if self._blocks else []
        self._blocks, self._overlap = [], []
        return steps

    def slide(self, taps: int) -> list[Step]:
        return self.finish() + self._tracker.slide(taps)

    def expect_trajectory(self, trajectory: Trajectory) -> None:
        self._belief = self._belief._replace(trajectory=trajectory)

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._repeats = repeats

    def retime(self, times_s: Array) -> None:
        self._route = self._route and replace(self._route, times_s=times_s)
        self._tracker.retime(times_s)

    def _has_gap(self, start: int, heard: int) -> bool:
        return heard == self._block and start // self._block % GAP_EVERY_BLOCKS == GAP_EVERY_BLOCKS // 2

    def _fitted(self, start: int, heard: int) -> int:
        return self._block // 2 + 1 if self._has_gap(start, heard) else heard

    def _feed_through(self, blocks: list[_Tracked]) -> Array:
        return np.concatenate([self._before, *(each.feed[:, -self._block :] for each in blocks)], axis=1)

    def _crossfade(self, steps: list[Step]) -> list[Step]:
        for index, (old, new) in enumerate(zip(self._overlap, steps, strict=False)):
            share = float(np.sin(np.pi / 2 * np.clip(2 * (index + 0.5) / self._overlap_blocks - 0.5, 0, 1)) ** 2)
            parts = ((name, getattr(old, name), getattr(new, name)) for name in CROSSFADED)
            steps[index] = new._replace(**{name: a + share * (b - a) for name, a, b in parts})
        return steps

    def _smooth(self, blocks: list[_Tracked], tracker: AdaptiveTracker, is_last: bool) -> list[Step]:
        steps = self._both_ways(blocks, tracker)
        is_snapshot = np.array([each.start // self._block % self._stride == 0 for each in blocks])
        is_snapshot[-1] |= is_last
        wanted = Wanted(
            np.array([each.sample - blocks[0].start for each in steps]), self._early_taps, is_snapshot, self._taps
        )
        fits = self._fit(blocks, steps, wanted)
        early, late, error_spectra, residuals = zip(*fits, strict=True)
        for at, (step, snapshot) in enumerate(zip(steps, np.cumsum(is_snapshot) - 1, strict=True)):
            rirs, spectra, residual = (
                np.array([each[at] for each in part]) for part in (early, error_spectra, residuals)
            )
            if is_snapshot[at]:
                rirs = np.concatenate([rirs, [each[snapshot] for each in late]], axis=2)
            rates = fitted(step.delay_rates, rirs.shape[2])
            steps[at] = Step(step.sample, rirs, rates, spectra.mean(axis=1), residual, None, spectra, is_snapshot[at])
        return self._crossfade(steps)

    def _fit(self, blocks: list[_Tracked], steps: list[Step], wanted: Wanted) -> list[_Blended]:
        tracked, errors = (
            np.stack([getattr(each, name) for each in steps], axis=1) for name in ("rirs", "error_energy")
        )
        size, first, padding = self._block, blocks[0].start, self._block - blocks[-1].heard
        frames = min(self._rir_frames, prior.distinct_length(self._repeats, self._bank, self._taps))
        feed = self._feed_through(blocks)[:, self._rir_frames - frames :]
        mics = np.concatenate([each.mic[:, -size:] for each in blocks], axis=1)
        unpredicted = np.concatenate([each.forward.residual[:, : each.heard] for each in blocks], axis=1)
        offsets = significant(unpredicted.mean(axis=1), mics.std(axis=1))
        heard, mics = (
            np.flatnonzero((mics.std(axis=1) > 0) & feed.any() & (len(blocks) >= FEWEST_BLOCKS)),
            mics - offsets[:, None],
        )
        gapped = [at for at, each in enumerate(blocks[:-2]) if at > 1 and self._has_gap(each.start, each.heard)]
        trajectory = self._belief.trajectory and self._belief.trajectory.later(-first / self._samplerate)

        blended: dict[int, _Blended] = {}
        if len(heard):
            fields = fit_fields(
                feed[:, : feed.shape[1] - padding],
                mics[heard, : mics.shape[1] - padding],
                self._bank,
                wanted,
                self._belief._replace(trajectory=trajectory),
                [slice(at * size + size // 2 + 1, (at + 1) * size) for at in gapped],
                self._known_rirs(heard, first, mics.shape[1]),
            )
            for index, field in zip(heard.tolist(), fields, strict=True):
                found = self._blend(blocks, gapped, index, mics[index], field, tracked[index], errors[index])
                blended[index] = found._replace(residual=found.residual + offsets[index])
        return [
            blended.get(index) or self._tracked_alone(steps, wanted, index, tracked[index], errors[index])
            for index in range(len(mics))
        ]

    def _tracked_alone(self, steps: list[Step], wanted: Wanted, index: int, tracked: Array, errors: Array) -> _Blended:
        late = np.zeros((wanted.snapshots.sum(), tracked.shape[1], self._taps - self._early_taps), np.float32)
        # Nothing is known of the late taps, which may well hold as much as the early ones.
        errors = errors + np.square(tracked).sum(axis=(1, 2)) * (self._taps > self._early_taps)
        residual = np.array([each.residual[index] for each in steps])
        return _Blended(tracked, late, np.outer(errors, np.ones(self._bank.bands)), residual)

    def _both_ways(self, blocks: list[_Tracked], tracker: AdaptiveTracker) -> list[Step]:
        """The forward and backward estimates, each weighted by the other's uncertainty."""
        steps = [blocks[-1].forward]
        tracker.turn_around()
        for feed, mic, start, heard, forward in blocks[-2::-1]:
            backward = tracker.step(feed, mic, start, self._fitted(start, heard))
            share = (forward.error_energy + TINY) / (forward.error_energy + backward.error_energy + 2 * TINY)
            # A tracker that has heard nothing yet reports no error, but knows nothing.
            share = np.where(forward.rirs.any(axis=(1, 2)), share, 1)[:, None, None].astype(np.float32)
            rirs = forward.rirs + share * (backward.rirs - forward.rirs)
            steps.append(forward._replace(rirs=rirs, error_energy=share[:, 0, 0] * backward.error_energy))
        return steps[::-1]

    def _blend(
        self,
        blocks: list[_Tracked],
        gapped: list[int],
        index: int,
        mic: Array,
        field: Field,
        tracked: Array,
        tracked_error: Array,
    ) -> _Blended:
        size, padding = self._block, self._block - blocks[-1].heard
        self._echo_energies += field.echo_energies
        self._top_speed_m_s = max(self._top_speed_m_s, field.speed_m_s)
        heard = mic.reshape(-1, size)
        residual, held_out_residual = (
            np.pad(each, (0, padding)).reshape(-1, size) for each in (field.residual, field.held_out_residual)
        )
        feeds = np.stack([each.feed[:, 1 - size - self._early_taps :] for each in blocks])
        # The tracker's whitening looks back into the end of each gap, so that part is not scored.
        scored = slice(size // 2 + 1, 2 * size - self.mic_span)

        difference = tracked - field.early
        held_out_difference = (tracked - field.held_out_early)[gapped]
        misses, bands = held_out_residual[gapped, scored], field.early_errors.shape[1]
        shares = np.maximum(
            shares_by_prediction(misses, block_sounds(feeds[gapped], held_out_difference)[:, scored], bands),
            shares_by_doubt(difference, field.early_errors),
        )
        # The gaps may all fall where a sweep tells nothing, so a tracker that knows itself to be far worse has no say.
        shares *= np.minimum(FAR_WORSE * field.early_errors / (tracked_error[:, None] + TINY), 1)
        misses = misses - block_sounds(feeds[gapped], equalise(held_out_difference, shares[gapped]))[:, scored]
        self._held_out_energies[:, index] += np.sum(heard[gapped, scored] ** 2), np.sum(misses**2)

        doppler_hz = field.speed_m_s / SOUND_SPEED_M_S * self._samplerate / 2
        change = tracker_part(difference, shares, doppler_hz, size / self._samplerate)
        field_error = field.early_errors.mean(axis=1)
        error = tracked_error * field_error / (tracked_error + field_error + TINY)
        # The tracker helps most at the frequencies where the field is worst.
        early_errors = field.early_errors / (1 + field.early_errors / (tracked_error[:, None] + TINY))
        early_errors *= (error / (early_errors.mean(axis=1) + TINY))[:, None]
        change -= between_arrivals(field.early + change, early_errors, self._samplerate)
        residual = residual - block_sounds(feeds, change)
        return _Blended(
            (field.early + change).astype(np.float32), field.late, early_errors + field.late_errors, residual
        )

    def _known_rirs(self, mics: Array, first: int, frames: int) -> list[tuple[float, Array]]:
        if not self._route:
            return []
        samples, reach = self._route.times_s * self._samplerate - first, WAYPOINT_REACH_S * self._samplerate
        near = np.flatnonzero((-reach < samples) & (samples < frames + reach))
        return [
            (samples[waypoint], waypoint_rirs(self._route, waypoint, self._channels, self._rir_frames)[mics])
            for waypoint in near.tolist()
        ]


def _is_long_enough(route: Route, taps: int) -> bool:
    """RIRs that were cut off before the taps end would say that the room is silent from there on."""
    length, last = route.rirs.shape[2], route.rirs[..., -route.rirs.shape[2] // 10 :]
    return length >= taps or bool(np.vdot(last, last) < CUT_SHARE * np.vdot(route.rirs, route.rirs))
