"""Smoothing in real time: each estimate waits for a fraction of a second of the audio after it.

The filter in bands is best in reverberation, and the adaptive tracker where the RIR is a few clean reflections.
Both run, and at each frequency each counts by the other's doubt.
"""

from collections import deque
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from streamrir.basics.history import History
from streamrir.basics.metrics import ratio_db, rest_share
from streamrir.basics.settings import LAG_SLACK_S, Settings
from streamrir.basics.signals import Array, Channels, Repeats
from streamrir.basics.taps import fitted
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Block, Method, Step
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS, QUICK, Bank
from streamrir.methods.smooth.blending import TRACKED_TAPS, between_arrivals, blend_by_doubt
from streamrir.methods.smooth.lagged.follower import Follower, Known
from streamrir.methods.smooth.offset import Offset
from streamrir.motion.route import Route, waypoint_rirs
from streamrir.motion.trajectory import Trajectory

LONG_STAGES_FROM_S = 0.3  # of lag; longer stages cost less, and leave less of the lag to smooth with
STAGE_SAMPLES = (4, 8)
SPARSE_CAUTION = 0.5  # of the error, as a stage's few estimates judge a tap's power only roughly
SWEEP_SPEED_MARGIN = 1.2  # too low a speed does more harm than too high a one
LENGTH_EVERY = 64  # band samples between looks at what lies beyond the taps
FIRST_SWEEP_M_S = 0.04  # until a sweep has come twice; about the most that sweeps are good for


class _Waiting(NamedTuple):
    tracked: Step
    start: int  # counted from the first block
    slid: int  # taps by which the RIR had been moved by then, in all
    offset: Array  # (mics, 1): the DC that was taken out of the mic


class LaggedSmoother(Method):
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        assert settings.lag_s is not None
        self._taps, self._block, self._route = settings.taps, settings.block, route
        self._channels, mics = channels, channels.mics
        self._lag = int((settings.lag_s - LAG_SLACK_S) * settings.samplerate)
        self._marks = route.times_s * settings.samplerate if route else np.zeros(0)
        self._speed_m_s, self._samplerate = settings.speed_m_s, settings.samplerate
        self._sweep_speed_m_s: float | None = None
        self._trajectory: Trajectory | None = None
        self._tracker = AdaptiveTracker(Settings(settings.samplerate, min(self._taps, TRACKED_TAPS)), channels, route)
        self._bank = bank = Bank(settings.samplerate, QUICK)
        self._samples = STAGE_SAMPLES[settings.lag_s >= LONG_STAGES_FROM_S]
        self._follower = Follower(bank, self._taps, channels, self._samples, settings.speed_m_s)
        self.feed_span = max(self._follower.feed_span + self._block + bank.step, self._tracker.feed_span)
        self.mic_span = self._tracker.mic_span
        self._mic = History(self._follower.mic_span + self._block, mics + 1)  # and whether each sample is missing
        self._next = 1 - QUICK.reach  # the band sample at which the next stage begins; the first ends with a block
        self._first, self._slid, self._began_in_sound = 0, 0, False
        self._feed: Array = np.zeros((0, 0), np.float32)
        self._echo_energies = np.zeros(2)  # within the taps, and in all
        self._dc = Offset(mics)
        self._waiting: deque[_Waiting] = deque()
        self._noises: dict[int, Array] = {}  # (bands, mics, samples) of recent stages, by their first band sample

    @property
    def warnings(self) -> list[str]:
        return self._tracker.warnings

    @property
    def figures(self) -> dict[str, Any]:
        top_m_s = self._follower.top_speed_m_s if self._speed_m_s is None else self._speed_m_s
        held_out_db, left_out = ratio_db(*self._follower.predicted_energies), rest_share(*self._echo_energies)
        return {"held_out_db": held_out_db, "top_speed_m_s": top_m_s, "left_out_share": left_out}

    @property
    def response(self) -> Array:
        return self._tracker.response

    def push(self, block: Block) -> list[Step]:
        feed, mic, start, heard = block
        tracked = self._tracker.step(feed[:, -self._tracker.feed_span :], mic, start, heard)
        self.latest_residual = tracked.residual
        if not self._mic.end:
            self._first, self._began_in_sound = start, bool(feed[:, : -self._block].any())
        mic = mic[:, -self._block :]
        offset = self._dc.follow(mic[:, :heard], tracked.residual[:, :heard]) * mic.any()
        self._waiting.append(_Waiting(tracked, self._mic.end, self._slid, offset))
        # Digital silence is skipped audio or a muted mic, and no evidence.
        self._mic.append(np.vstack([mic - offset, (np.arange(self._block) >= heard) | (not mic.any())]).T)
        self._feed = feed
        if self._end_of(self._next) > self._mic.end:
            return []
        self._run_stage()
        # Give what would be overdue by the time that the next stage has run.
        due = -(-self._end_of(self._next) // self._block) * self._block - self._lag
        return self._steps(sum(each.start - self._block // 2 < due for each in self._waiting))

    def finish(self) -> list[Step]:
        while self._waiting and self._next * self._bank.step < self._mic.end + QUICK.reach * self._bank.step:
            self._run_stage()
        return self._steps(len(self._waiting))

    def slide(self, taps: int) -> list[Step]:
        """The bands move by whole band taps only, and read the feed earlier or later to make up the rest."""
        self._slid += taps
        if shift := round(self._slid / self._bank.step) - self._follower.filter.shifted:
            self._follower.shift(shift)
        return self._tracker.slide(taps)

    def resume(self, response: Array) -> list[Step]:
        self._follower.forget_unless_like(self._band_taps(response))
        return self._tracker.resume(response)

    def expect_repeats(self, repeats: Repeats | None) -> None:
        self._follower.length = prior.distinct_length(repeats, self._bank, self._taps)
        # A sweep is in each band for only a moment, so the filter cannot find the speed by itself.
        if repeats and repeats.speed_m_s is not None:
            self._sweep_speed_m_s = SWEEP_SPEED_MARGIN * repeats.speed_m_s

    def expect_trajectory(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory

    def retime(self, times_s: Array) -> None:
        if self._route:
            self._marks = times_s * self._route.samplerate
        self._tracker.retime(times_s)

    @property
    def _offset(self) -> int:
        """The tap of the RIR at which the bands have their lag 0."""
        return self._slid - self._follower.filter.shifted * self._bank.step

    def _end_of(self, stage: int) -> int:
        return (stage + self._samples - 1 + QUICK.reach) * self._bank.step

    def _run_stage(self) -> None:
        follower, end = self._follower, self._end_of(self._next)
        places = np.arange(end - follower.mic_span, end)
        *mic, missing = self._mic.read(places[0], end).T
        heard = (missing == 0) & (places < self._mic.end) & ((places >= 0) | (not self._began_in_sound))
        feed_end = self._feed.shape[1] + end - self._mic.end - self._offset
        feed = fitted(self._feed[:, feed_end - follower.feed_span :], follower.feed_span)
        if self._trajectory:
            times_s = (
                self._first / self._samplerate + np.array([self._next, self._next + self._samples]) * self._bank.step_s
            )
            follower.expected_speed_m_s = self._trajectory.top_speed_m_s(*times_s)
        guesses = self._sweep_speed_m_s, follower.expected_speed_m_s, self._speed_m_s, FIRST_SWEEP_M_S
        follower.given_speed_m_s = (
            next(each for each in guesses if each is not None) if self._tracker.is_swept else None
        )
        follower.take(self._next, feed, np.array(mic), heard, self._known_rirs())
        self._next += self._samples
        if self._next % LENGTH_EVERY < self._samples:
            taps = follower.filter.taps_now[..., 0].reshape(self._bank.bands, -1, follower.taps).transpose(1, 0, 2)
            self._echo_energies += self._bank.echo_energies(
                taps, PRECURSORS * self._bank.step - self._offset, self._taps
            )

    def _known_rirs(self) -> list[Known]:
        """Those of the coming stage, as far as the tracker has found them to fit."""
        first, stop = self._next, self._next + self._samples
        if not self._route or self._tracker.warnings:
            return []
        times = (self._marks - self._first) / self._bank.step
        if first <= 0 < stop <= times[0]:  # the microphone rests there until then
            times[0] = 0
        length = self._follower.taps * self._bank.step
        return [
            Known(float(times[each]), self._band_taps(waypoint_rirs(self._route, each, self._channels, length)))
            for each in np.flatnonzero((times >= first) & (times < stop)).tolist()
        ]

    def _band_taps(self, rirs: Array) -> Array:
        taps = self._bank.taps_of(rirs, self._follower.taps, self._offset).transpose(2, 0, 1, 3)
        return np.ascontiguousarray(taps.reshape(*taps.shape[:2], -1), np.complex64)

    def _steps(self, count: int) -> list[Step]:
        stages, bank = self._follower.filter, self._bank
        waiting = [self._waiting.popleft() for _ in range(count)]
        if not waiting:
            return []
        stages.smooth()
        times = np.array([each.tracked.sample - self._first for each in waiting]) / bank.step
        taps, doubts, shifts = stages.taps_at(times)
        residuals = self._residual(waiting[0].start, count * self._block).reshape(-1, count, self._block)
        stages.drop_before(self._next + (times[-1] - self._next) // self._samples * self._samples)
        firsts = [(PRECURSORS + shift) * bank.step - each.slid for shift, each in zip(shifts, waiting, strict=True)]
        runs = ((first, list(places)) for first, places in groupby(range(count), firsts.__getitem__))
        rirs, spectra = blend_by_doubt(
            np.concatenate([bank.join_taps(taps[places], first, self._taps) for first, places in runs]).reshape(
                -1, self._channels.loudspeakers, self._taps
            ),
            (self._follower.scales[:, None] * doubts[:, None]).reshape(-1, bank.bands),
            np.concatenate([each.tracked.rirs for each in waiting]),
            np.concatenate([each.tracked.error_energy for each in waiting]),
        )
        rirs, spectra = rirs.reshape(count, *self._channels, -1), spectra.reshape(count, -1, bank.bands)
        errors = spectra.mean(axis=2)
        rirs -= between_arrivals(rirs, SPARSE_CAUTION * spectra, self._samplerate)
        return [
            Step(
                tracked.sample,
                rirs[at],
                fitted(tracked.delay_rates, self._taps),
                errors[at],
                residuals[:, at] + offset,
                error_spectra=spectra[at],
            )
            for at, (tracked, _, _, offset) in enumerate(waiting)
        ]

    def _residual(self, first: int, samples: int) -> Array:
        """The smoothed noise. Band samples that have left the window keep their last value."""
        step = self._bank.step
        stages = [stage for stage in self._follower.filter.stages if stage.duration]
        newest: dict[int, Array] = {}
        for stage in stages:  # the parts of a stage that was cut each hold some of its samples
            begin = self._next + int((stage.start - self._next) // self._samples) * self._samples
            newest[begin] = newest.get(begin, 0) + (stage.pulls.mT * stage.noise[:, None]).astype(np.complex64)
        kept = {
            begin: each
            for begin, each in self._noises.items()
            if begin + self._samples > first // step - QUICK.join_reach
        }
        self._noises = kept | newest
        noises = np.concatenate(list(self._noises.values()), axis=2).transpose(1, 0, 2)
        return self._bank.join(noises, first - min(self._noises) * step, samples)
