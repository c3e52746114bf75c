"""Fixed-lag smoothing as a method: each estimate waits for a fraction of a second of the audio after it.

    audio ─ `filter_bank` ─ `subband_estimator` ─ `filter_bank` ─┬─ `fusion` ─ `shrinkage` ─ RIRs
          └ the adaptive tracker ────────────────────────────────┘

`prior` and `stage` have the model, and `window` runs its `forward` and `backward` passes. This file keeps the time:
it cuts blocks into stages, and gives each block's estimate when that is due.

Its plain numpy twin is in `tests/methods/test_stages.py`.
"""

from collections import deque
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from streamrir.dsp.history import History
from streamrir.dsp.responses import resized
from streamrir.dsp.signals import Array, Channels, Repeats
from streamrir.dsp.spectra import row_medians
from streamrir.methods.adaptive.tracker import companion_tracker
from streamrir.methods.fixed_lag.fusion import fuse, unfused
from streamrir.methods.fixed_lag.subband_estimator import Known, StageWeights, SubbandEstimator, band_tap_counts
from streamrir.methods.interface import Block, Method, Step, Weights
from streamrir.methods.subband import prior
from streamrir.methods.subband.band_weights import band_weights, missing_samples
from streamrir.methods.subband.dc_offset import DcOffset
from streamrir.methods.subband.figures import echo_energies, low_rirs
from streamrir.methods.subband.filter_bank import PRECURSORS, QUICK, FilterBank
from streamrir.methods.subband.precursors import precursor_spectra
from streamrir.methods.subband.shrinkage import between_arrivals
from streamrir.motion.path import MicPath
from streamrir.motion.route import Route, waypoint_rirs
from streamrir.report.findings import Finding
from streamrir.settings import LAG_SLACK_S, LONG_STAGES_FROM_S, Settings

STAGE_SAMPLES = (4, 8)
SPARE_COVARIANCES = 2.5  # the newest, the next, and their like in other arrays
SWEEP_SPEED_MARGIN = 1.2  # too low a speed does more harm than too high a one
IDLE_ERROR_RATIO = 10.0  # of the tracker's error to the median band's; with less, as in a very live room, it helps
LENGTH_EVERY = 64  # band samples between looks at what lies beyond the taps
PRECURSORS_EVERY = 24  # likewise before them
PRECURSOR_LOOKS = 3  # whose median counts, as one may find sound there by chance
FIRST_SWEEP_M_S = 0.04  # until a sweep has come twice; about the most that sweeps are good for


class _Waiting(NamedTuple):
    tracked: Step
    start: int  # counted from the first block
    slid: int  # taps by which the RIR had been moved by then, in all
    offset: Array  # (mics, block): the DC that was taken out of the mic


def needed_bytes(settings: Settings, channels: Channels) -> float:
    """For the covariances, of which each stage within the lag has its own."""
    assert settings.lag_s is not None
    bank = FilterBank(settings.samplerate, QUICK)
    samples = STAGE_SAMPLES[settings.lag_s >= LONG_STAGES_FROM_S]
    states = prior.ORDER * channels.loudspeakers * band_tap_counts(bank, settings.taps)[1]
    return 4 * bank.bands * states**2 * (settings.lag_s / (samples * bank.step_s) + SPARE_COVARIANCES)


class _RecentAudio:
    """As much as a stage needs. Samples are counted from the first block."""

    def __init__(self, mic_span: int, block: int, mics: int) -> None:
        self._block = block
        self.feed: Array = np.zeros((0, 0), np.float32)  # up to the newest block's end
        self.mic = History(mic_span + block, mics)
        self._weights = deque[Weights | None]([None] * (mic_span // block + 2))  # of the last blocks
        self._valid_end = 0
        self._began_in_sound = False
        self.first = 0  # the mic sample that it began at

    def add(self, block: Block, mic: Array) -> None:
        if not self.mic.end:
            self.first = block.start
            self._began_in_sound = bool(block.feed[:, : -self._block].any())
        self._valid_end = self.mic.end + block.valid
        self.mic.append(mic.T)
        self._weights.append(block.weights)
        self._weights.popleft()
        self.feed = block.feed

    def weights(self, samples: Array, band_samples: Array, bank: FilterBank) -> StageWeights:
        mics = self.mic.shape[0]
        missing = np.tile((samples >= self._valid_end) | ((samples < 0) & self._began_in_sound), (mics, 1))
        if not any(self._weights):
            return StageWeights(missing, None)
        first = self.mic.end - len(self._weights) * self._block
        missing |= missing_samples(self._weights, mics, self._block).take(samples - first, axis=1, mode="clip")
        moments = band_samples * bank.step - first
        return StageWeights(missing, band_weights(self._weights, mics, bank, moments / self._block))


class FixedLagSmoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        assert settings.lag_s is not None
        self._settings = settings
        self._channels = channels
        self._route = route
        self._lag = int((settings.lag_s - LAG_SLACK_S) * settings.samplerate)
        self._sweep_speed_m_s: float | None = None
        self._mic_path: MicPath | None = None
        self._tracker = companion_tracker(settings, channels, route)
        self._bank = bank = FilterBank(settings.samplerate, QUICK)
        self._samples = STAGE_SAMPLES[settings.lag_s >= LONG_STAGES_FROM_S]
        self._bands = SubbandEstimator(bank, settings.taps, channels, self._samples, settings.speed_m_s)
        self.feed_span = max(self._bands.feed_span + self._block + bank.step, self._tracker.feed_span)
        self.mic_span = self._tracker.mic_span
        self._audio = _RecentAudio(self._bands.mic_span, self._block, channels.mics)
        self._next = 1 - QUICK.reach  # the band sample at which the next stage begins; the first ends with a block
        self._slid = 0
        self._precursors = deque(np.zeros((PRECURSOR_LOOKS, channels.mics, bank.bands)), PRECURSOR_LOOKS)
        self._dc = DcOffset(channels.mics)
        self._waiting: deque[_Waiting] = deque()
        self._noises: dict[int, Array] = {}  # (bands, mics, samples) of recent stages, by their first band sample

    @property
    def _block(self) -> int:
        return self._settings.block

    @property
    def findings(self) -> list[Finding]:
        return self._tracker.route_findings

    @property
    def figures(self) -> dict[str, Any]:
        return self._bands.figures.by_key()

    @property
    def response(self) -> Array:
        return self._tracker.response

    def push(self, block: Block) -> list[Step]:
        _, mic, _, valid, weights = block
        tracked = self._tracker.step(block)
        self.latest_residual = tracked.residual
        mic = mic[:, -self._block :]
        is_whole = np.ones(len(mic), bool) if weights is None else ~weights.missing[:, self._block :].max(axis=1)
        offset = self._dc.follow(mic[:, :valid], tracked.residual[:, :valid], is_whole) * (mic != 0)
        self._waiting.append(_Waiting(tracked, self._audio.mic.end, self._slid, offset))
        self._audio.add(block, mic - offset)
        if self._end_of(self._next) > self._audio.mic.end:
            return []
        self._run_stage()
        # Give what would be overdue by the time that the next stage has run.
        due = -(-self._end_of(self._next) // self._block) * self._block - self._lag
        return self._steps(sum(each.start - self._block // 2 < due for each in self._waiting))

    def finish(self) -> list[Step]:
        while self._waiting and self._next * self._bank.step < self._audio.mic.end + QUICK.reach * self._bank.step:
            self._run_stage()
        return self._steps(len(self._waiting))

    def slide(self, taps: int) -> list[Step]:
        """The bands move by whole band taps only, and read the feed earlier or later to make up the rest."""
        self._slid += taps
        if shift := round(self._slid / self._bank.step) - self._bands.smoother.shifted:
            self._bands.shift(shift)
        return self._tracker.slide(taps)

    def resume(self, response: Array) -> list[Step]:
        return self._tracker.resume(response)

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._bands.length = prior.distinct_length(repeats, self._bank, self._settings.taps)
        # A sweep is in each band for only a moment, so the filter cannot find the speed by itself.
        if repeats and repeats.speed_m_s is not None:
            self._sweep_speed_m_s = SWEEP_SPEED_MARGIN * repeats.speed_m_s

    def expect_path(self, mic_path: MicPath) -> None:
        self._mic_path = mic_path

    def retime(self, times_s: Array) -> None:
        self._route = self._route and replace(self._route, times_s=times_s)
        self._tracker.retime(times_s)

    @property
    def _offset(self) -> int:
        """The tap of the RIR at which the bands have their lag 0."""
        return self._slid - self._bands.smoother.shifted * self._bank.step

    def _end_of(self, stage: int) -> int:
        return (stage + self._samples - 1 + QUICK.reach) * self._bank.step

    def _run_stage(self) -> None:
        bands = self._bands
        end = self._end_of(self._next)
        feed_end = self._audio.feed.shape[1] + end - self._audio.mic.end - self._offset
        feed = resized(self._audio.feed[:, feed_end - bands.feed_span :], bands.feed_span)
        if self._mic_path:
            ends_s = np.array([self._next, self._next + self._samples]) * self._bank.step_s
            first_s = self._audio.first / self._settings.samplerate
            bands.expected_speed_m_s = self._mic_path.top_speed_m_s(*(first_s + ends_s))
        guesses = self._sweep_speed_m_s, bands.expected_speed_m_s, self._settings.speed_m_s, FIRST_SWEEP_M_S
        is_swept = self._tracker.assessment.sweeps.is_sweep
        bands.given_speed_m_s = next(each for each in guesses if each is not None) if is_swept else None
        start = end - bands.mic_span
        weights = self._audio.weights(np.arange(start, end), self._next + np.arange(self._samples), self._bank)
        bands.run_stage(self._next, feed, self._audio.mic.read(start, end).T, weights, self._known_rirs())
        self._next += self._samples
        if self._next % LENGTH_EVERY < self._samples:
            newest = bands.smoother.statistics.taps[..., 0].reshape(self._bank.bands, -1, bands.taps)
            rirs = low_rirs(self._bank, newest.transpose(1, 0, 2), PRECURSORS * self._bank.step - self._offset)
            bands.figures.echo_energies += echo_energies(rirs, self._settings.taps)

    def _known_rirs(self) -> list[Known]:
        """Those of the coming stage, as far as the tracker has found them to fit."""
        first = self._next
        stop = self._next + self._samples
        if not self._route:
            return []
        times = (self._route.times_s * self._route.samplerate - self._audio.first) / self._bank.step
        if first <= 0 < stop <= times[0]:  # the microphone rests there until then
            times[0] = 0
        length = self._bands.taps * self._bank.step
        return [
            Known(float(times[each]), self._band_taps(waypoint_rirs(self._route, each, self._channels, length)))
            for each in np.flatnonzero((times >= first) & (times < stop)).tolist()
            if each not in self._tracker.mismatched_waypoints
        ]

    def _band_taps(self, rirs: Array) -> Array:
        taps = self._bank.taps_of(rirs, self._bands.taps, self._offset).transpose(2, 0, 1, 3)
        return np.ascontiguousarray(taps.reshape(*taps.shape[:2], -1), np.complex64)

    def _steps(self, count: int) -> list[Step]:
        smoother = self._bands.smoother
        bank = self._bank
        waiting = [self._waiting.popleft() for _ in range(count)]
        if not waiting:
            return []
        smoother.smooth()
        times = np.array([each.tracked.sample - self._audio.first for each in waiting]) / bank.step
        taps, variances, shifts = smoother.taps_at(times)
        residuals = self._residual(waiting[0].start, count * self._block).reshape(-1, count, self._block)
        smoother.drop_before(self._next + (times[-1] - self._next) // self._samples * self._samples)
        firsts = [(PRECURSORS + shift) * bank.step - each.slid for shift, each in zip(shifts, waiting, strict=True)]
        runs = ((first, list(places)) for first, places in groupby(range(count), firsts.__getitem__))
        by_run = [bank.synthesise_taps(taps[places], first, self._settings.taps) for first, places in runs]
        rirs = np.concatenate(by_run)
        spectra = self._bands.error_spectra(times, variances)
        if self._next % PRECURSORS_EVERY < self._samples:
            self._follow_precursors(taps[-1], max(firsts[-1], 0), spectra[-1])
        is_wanted = ~self._is_tracker_behind(waiting[-1].tracked, spectra[-1])
        self._tracker.is_idle = not any(is_wanted)
        if self._tracker.is_idle:
            spectra = unfused(spectra)
        else:
            tracked_rirs = np.concatenate([each.tracked.rirs * is_wanted[:, None, None] for each in waiting])
            tracked_errors = np.concatenate([each.tracked.error_energy for each in waiting])
            rirs = rirs.reshape(-1, self._channels.loudspeakers, self._settings.taps)
            rirs, spectra = fuse(rirs, spectra.reshape(-1, bank.bands), tracked_rirs, tracked_errors)
        rirs = rirs.reshape(count, *self._channels, -1)
        spectra = spectra.reshape(count, -1, bank.bands)
        rirs -= between_arrivals(rirs, spectra, self._settings.samplerate)
        spectra *= self._bands.innovation_ratios(times)[:, None]
        spectra += np.median(self._precursors, axis=0)
        errors = spectra.mean(axis=2)
        steps = []
        for at, (tracked, _, _, offset) in enumerate(waiting):
            rates = resized(tracked.delay_rates, self._settings.taps)
            steps.append(Step(tracked.sample, rirs[at], rates, errors[at], residuals[:, at] + offset, spectra[at]))
        return steps

    def _follow_precursors(self, band_taps: Array, lead: int, error_spectra: Array) -> None:
        by_mic = band_taps.reshape(*self._channels, *band_taps.shape[-2:])
        excess = precursor_spectra(self._bank, by_mic, lead) - error_spectra
        self._precursors.append(np.maximum(excess, 0))

    def _is_tracker_behind(self, tracked: Step, error_spectra: Array) -> Array:
        """For each microphone. Where reverberation leaves it far behind, it only makes the bands' estimate worse."""
        of_bands = row_medians(error_spectra)[:, 0] * (tracked.rirs.shape[2] / self._settings.taps)
        is_far_worse = tracked.error_energy > IDLE_ERROR_RATIO * of_bands
        return is_far_worse & self._tracker.assessment.is_limited_by_reverberation

    def _residual(self, first: int, samples: int) -> Array:
        """The smoothed noise. Band samples that have left the window keep their last value."""
        step = self._bank.step
        stages = [stage for stage in self._bands.smoother.stages if stage.span.duration]
        newest: dict[int, Array] = {}
        for stage in stages:  # the parts of a stage that was cut each hold some of its samples
            begin = self._next + int((stage.span.start - self._next) // self._samples) * self._samples
            newest[begin] = newest.get(begin, 0) + stage.smoothed_noise
        oldest = first // step - QUICK.synthesis_reach - self._samples
        self._noises = {begin: each for begin, each in self._noises.items() if begin > oldest} | newest
        noises = np.concatenate(list(self._noises.values()), axis=2).transpose(1, 0, 2)
        return self._bank.synthesise(noises, first - min(self._noises) * step, samples)
