"""Offline smoothing as a method: two independent estimates, fused by how they predict samples that neither has seen.

    audio ─ `segment` ─ `hyperparameters` ─ `posterior` ─┬─ `fusion` ─ RIRs
          └ the adaptive tracker, run both ways ─────────┘

`gaussian_process` has the model. The posterior is best in reverberation, and the tracker where the RIR is a few clean
reflections. A recording goes through in overlapping segments that are crossfaded, so time grows linearly and memory
stays the same.

Its plain numpy twin is in `tests/methods/test_subband.py`.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from streamrir.dsp.responses import resized
from streamrir.dsp.signals import Array, Channels, Repeats
from streamrir.methods.adaptive.tracker import TRACKED_TAPS, AdaptiveTracker, companion_tracker
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.offline.fusion import Fused, SegmentAudio, Tracked, both_ways, fuse, tracker_may_help
from streamrir.methods.offline.hyperparameters import Given
from streamrir.methods.offline.posterior import Signals, Wanted, posteriors
from streamrir.methods.offline.speed import WAYPOINT_REACH_S, KnownMotion
from streamrir.methods.subband import prior
from streamrir.methods.subband.dc_offset import significant
from streamrir.methods.subband.figures import Figures
from streamrir.methods.subband.filter_bank import SHARP, FilterBank
from streamrir.motion.path import MicPath
from streamrir.motion.route import Route, waypoint_rirs
from streamrir.report.findings import Finding
from streamrir.settings import Settings

SEGMENT_BLOCKS = 160  # about 2.5 s; the cost of a second grows with the square of this
OVERLAP_BLOCKS = 24  # a segment's first and last 0.15 s are poor
LONGEST_SEGMENT_BLOCKS = 210  # the last segment takes in what would be too short to stand alone
USUAL_RIR_S = 0.6  # for a longer one, those three grow in proportion
FEWEST_BLOCKS = 16  # in less than this there is nothing for the bands to fit
GAP_EVERY_BLOCKS = 20  # the second half of these blocks is held out
CUT_FRACTION = 1e-4  # a known RIR with more of its energy in its last tenth was cut off
CROSSFADED = ("rirs", "delay_rates", "error_energy", "residual", "error_spectra")


class OfflineSmoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        taps, block, samplerate = settings.taps, settings.block, settings.samplerate
        self._settings = settings
        self._block = block
        self._channels = channels
        self._route = route if route and _is_long_enough(route, taps) else None
        self._motion = KnownMotion(settings.speed_m_s, None)
        self._tracker = companion_tracker(settings, channels, route)
        self._bank = FilterBank(samplerate, SHARP)
        self._rir_frames = max(prior.modelled_taps(settings, channels), taps + round(prior.BEYOND_TAPS_S * samplerate))
        self.feed_span = max(self._rir_frames + block, self._tracker.feed_span)
        self.mic_span = self._tracker.mic_span
        scale = max(taps / samplerate / USUAL_RIR_S, 1)
        self._segment_blocks = round(scale * SEGMENT_BLOCKS)
        self._overlap_blocks = round(scale * OVERLAP_BLOCKS)
        self._most_blocks = round(scale * LONGEST_SEGMENT_BLOCKS)
        self._figures = Figures(channels.mics, settings.speed_m_s)
        self._repeats: Repeats | None = None
        self._blocks: list[Tracked] = []
        self._padding = 0  # samples at the end of the newest block that are no audio
        self._before = np.zeros((channels.loudspeakers, self._rir_frames), np.float32)  # the feed before the blocks
        self._at_segment_end: AdaptiveTracker | None = None
        self._overlap: list[Step] = []

    @property
    def findings(self) -> list[Finding]:
        return self._tracker.route_findings

    @property
    def figures(self) -> dict[str, Any]:
        return self._figures.by_key()

    def push(self, block: Block) -> list[Step]:
        if not self._blocks:
            self._before = block.feed[:, -self._rir_frames - self._block : -self._block]
        self._padding = self._block - block.valid
        valid = self._block // 2 + 1 if not self._padding and self._has_gap(block) else block.valid
        block = block._replace(feed=block.feed[:, -self._tracker.feed_span :].copy(), valid=valid)
        self._blocks.append(Tracked(block, self._tracker.step(block)))
        if len(self._blocks) == self._segment_blocks:
            self._at_segment_end = deepcopy(self._tracker)
        if len(self._blocks) < self._most_blocks or not self._at_segment_end:
            return []
        steps = self._smooth(self._blocks[: self._segment_blocks], self._at_segment_end, is_last=False)
        done = self._segment_blocks - self._overlap_blocks
        self._before = self._feed_through(self._blocks[:done])[:, -self._rir_frames :].copy()
        del self._blocks[:done]
        self._overlap = steps[done:]
        return steps[:done]

    def finish(self) -> list[Step]:
        steps = self._smooth(self._blocks, deepcopy(self._tracker), is_last=True) if self._blocks else []
        self._blocks, self._overlap = [], []
        return steps

    def slide(self, taps: int) -> list[Step]:
        return self.finish() + self._tracker.slide(taps)

    def expect_path(self, mic_path: MicPath) -> None:
        self._motion = self._motion._replace(mic_path=mic_path)

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._repeats = repeats

    def retime(self, times_s: Array) -> None:
        self._route = self._route and replace(self._route, times_s=times_s)
        self._tracker.retime(times_s)

    def _has_gap(self, block: Block) -> bool:
        return block.start // self._block % GAP_EVERY_BLOCKS == GAP_EVERY_BLOCKS // 2

    def _feed_through(self, blocks: list[Tracked]) -> Array:
        return np.concatenate([self._before, *(each.block.feed[:, -self._block :] for each in blocks)], axis=1)

    def _smooth(self, blocks: list[Tracked], tracker: AdaptiveTracker, is_last: bool) -> list[Step]:
        steps = [each.forward for each in blocks]
        is_snapshot = np.array([each.block.start // self._block % self._settings.stride == 0 for each in blocks])
        is_snapshot[-1] |= is_last
        samples = np.array([each.sample - blocks[0].block.start for each in steps])
        wanted = Wanted(samples, min(self._settings.taps, TRACKED_TAPS), is_snapshot, self._settings.taps)
        by_mic = self._fit(blocks, tracker, wanted, self._padding * is_last)
        early, late, error_spectra, residuals, disturbed, held_out = zip(*by_mic, strict=True)
        self._figures.held_out_energies += np.transpose(held_out)
        for at, (step, snapshot) in enumerate(zip(steps, np.cumsum(is_snapshot) - 1, strict=True)):
            parts = early, error_spectra, residuals, disturbed
            rirs, spectra, residual, is_disturbed = (np.array([each[at] for each in part]) for part in parts)
            if is_snapshot[at]:
                rirs = np.concatenate([rirs, [each[snapshot] for each in late]], axis=2)
            rates = resized(step.delay_rates, rirs.shape[2])
            found = Step(step.sample, rirs, rates, spectra.mean(axis=1), residual, error_spectra=spectra)
            steps[at] = found._replace(is_snapshot=is_snapshot[at], is_disturbed=is_disturbed)
        return self._crossfade(steps)

    def _fit(self, blocks: list[Tracked], tracker: AdaptiveTracker, wanted: Wanted, padding: int) -> list[Fused]:
        """For each microphone."""
        size = self._block
        first = blocks[0].block.start
        frames = min(self._rir_frames, prior.distinct_length(self._repeats, self._bank, self._settings.taps))
        feed = self._feed_through(blocks)[:, self._rir_frames - frames :]
        mics = np.concatenate([each.block.mic[:, -size:] for each in blocks], axis=1)
        unpredicted = np.concatenate([each.forward.residual for each in blocks], axis=1)[:, : mics.shape[1] - padding]
        offsets = significant(unpredicted.mean(axis=1), mics.std(axis=1))
        sounding = np.flatnonzero((mics.std(axis=1) > 0) & feed.any() & (len(blocks) >= FEWEST_BLOCKS))
        weights = [each.block.weights for each in blocks]
        mics = mics - offsets[:, None] * (mics != 0)

        gapped = [at for at, each in enumerate(blocks[:-2]) if at > 1 and self._has_gap(each.block)]
        signals = Signals(
            feed[:, : feed.shape[1] - padding],
            mics[:, : mics.shape[1] - padding],
            [slice(at * size + size // 2 + 1, (at + 1) * size) for at in gapped],
            self._known_rirs(first, mics.shape[1]),
            weights,
        ).of(sounding)
        mic_path = self._motion.mic_path and self._motion.mic_path.later(-first / self._settings.samplerate)
        given = Given(self._settings.decay_s, self._motion._replace(mic_path=mic_path), bool(self._repeats))
        found = posteriors(signals, self._bank, wanted, given) if len(sounding) else []

        steps = [each.forward for each in blocks]
        forward_errors = np.transpose([each.error_energy for each in steps])
        if len(sounding) < len(mics) or any(map(tracker_may_help, found, forward_errors)):
            steps = both_ways(blocks, tracker)
        feeds = np.stack([each.block.feed[:, 1 - size - wanted.early_taps :] for each in blocks])
        scored = slice(size // 2 + 1, 2 * size - self.mic_span)  # the tracker's whitening looks back into a gap's end
        tracked = np.stack([each.rirs for each in steps], axis=1)
        errors = np.stack([each.error_energy for each in steps], axis=1)
        residuals = np.stack([each.residual for each in steps], axis=1)
        fused = {}
        for mic, posterior in zip(sounding.tolist(), found, strict=True):
            self._figures.echo_energies += posterior.echo_energies
            self._figures.top_speed_m_s = max(self._figures.top_speed_m_s, float(posterior.speeds_m_s.max()))
            undisturbed = [at for at in gapped if not ((own := weights[at]) and own.of(np.array([mic])))]
            audio = SegmentAudio(feeds, mics[mic].reshape(-1, size), undisturbed, scored, self._settings.samplerate)
            both = fuse(audio, posterior, tracked[mic], errors[mic])
            fused[mic] = both._replace(residual=both.residual + offsets[mic])
        by_mic = enumerate(zip(tracked, errors, residuals, strict=True))
        return [fused.get(mic) or self._tracked_alone(wanted, *own) for mic, own in by_mic]

    def _tracked_alone(self, wanted: Wanted, tracked: Array, errors: Array, residual: Array) -> Fused:
        late = np.zeros((wanted.snapshots.sum(), tracked.shape[1], self._settings.taps - wanted.early_taps), np.float32)
        # Nothing is known of the late taps, which may well hold as much as the early ones.
        errors = errors + np.square(tracked).sum(axis=(1, 2)) * (self._settings.taps > wanted.early_taps)
        return Fused(tracked, late, np.outer(errors, np.ones(self._bank.bands)), residual, np.zeros(len(errors), bool))

    def _crossfade(self, steps: list[Step]) -> list[Step]:
        for index, (old, new) in enumerate(zip(self._overlap, steps, strict=False)):
            weight = float(np.sin(np.pi / 2 * np.clip(2 * (index + 0.5) / self._overlap_blocks - 0.5, 0, 1)) ** 2)
            parts = ((name, getattr(old, name), getattr(new, name)) for name in CROSSFADED)
            steps[index] = new._replace(**{name: a + weight * (b - a) for name, a, b in parts})
        return steps

    def _known_rirs(self, first: int, frames: int) -> list[tuple[float, Array]]:
        if not self._route:
            return []
        samples = self._route.times_s * self._settings.samplerate - first
        reach = WAYPOINT_REACH_S * self._settings.samplerate
        near = np.flatnonzero((-reach < samples) & (samples < frames + reach))
        fitting = [each for each in near.tolist() if each not in self._tracker.mismatched_waypoints]
        return [(samples[each], waypoint_rirs(self._route, each, self._channels, self._rir_frames)) for each in fitting]


def _is_long_enough(route: Route, taps: int) -> bool:
    """RIRs that were cut off before the taps end would say that the room is silent from there on."""
    length = route.rirs.shape[2]
    last = route.rirs[..., -route.rirs.shape[2] // 10 :]
    return length >= taps or bool(np.vdot(last, last) < CUT_FRACTION * np.vdot(route.rirs, route.rirs))
