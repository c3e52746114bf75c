"""The fixed-lag smoother of every band: the `forward` filter, and the stages within the lag for the `backward` pass."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from streamrir.dsp.responses import slide
from streamrir.dsp.signals import Array
from streamrir.machine import in_halves
from streamrir.methods.fixed_lag import forward
from streamrir.methods.fixed_lag.backward import Adjoints, smoothed_taps, step_back
from streamrir.methods.fixed_lag.covariance import Runs, add_variances
from streamrir.methods.fixed_lag.forward import Layout, Results, Statistics
from streamrir.methods.fixed_lag.likelihood import Candidates, log_likelihoods
from streamrir.methods.fixed_lag.stage import Dynamics, Innovations, Observations, State, TapPrior
from streamrir.methods.subband import prior
from streamrir.methods.subband.filter_bank import FilterBank
from streamrir.methods.subband.prior import ORDER

MODELS_KEPT = 48  # the speed keeps returning to the same few values


class Span(NamedTuple):
    """When a stage is, in band samples, and how fast the microphone goes in it."""

    start: float
    duration: float
    moments: tuple[float, ...]  # of its observations, from its start
    speed_m_s: float


@dataclass
class Stage:
    """What the backward pass needs of one."""

    span: Span
    observations: Observations
    variances: Array  # k
    dynamics: Dynamics
    state: State  # at its start
    innovations: Innovations
    probe_column: int
    probe_variances: Array  # at its start, given all that has come since
    shifted: int  # band taps by which the state had been moved, in all
    cleared: Array  # the bands that were cleared just before it
    adjoints: Adjoints | None = None  # of the last backward pass

    @property
    def smoothed_noise(self) -> Array:
        """R u, as (bands, mics, samples)."""
        assert self.adjoints
        return np.asarray(self.adjoints.of_noise.mT * self.observations.noise[:, None], np.complex64)


class StageWindow:
    def __init__(self, bank: FilterBank, taps: int, mics: int, probe: Array) -> None:
        """`probe` (bands, loudspeakers, first taps) weighs the taps whose smoothed variance is followed.

        Only those can be read. `taps` counts all loudspeakers'.
        """
        self._bank = bank
        self._taps = taps
        self._mics = mics
        self._each = taps // probe.shape[1]
        self._kept = Runs(probe.shape[2], self._each)
        bands = bank.bands
        padded = np.pad(probe.conj(), ((0, 0), (0, 0), (0, self._each - probe.shape[2])))
        self.probe = padded.reshape(bands, taps)
        self._state_probe = (prior.output()[:, None] * self.probe[:, None]).reshape(bands, -1, 1).astype(np.complex64)
        means = np.zeros((bands, ORDER * taps, mics), np.complex64)
        self._state = State(means, np.zeros((bands, ORDER, ORDER * taps, taps), np.float32))
        self._unused: list[Array] = []  # an old P, which is too large to ask the system for again and again
        self._prior = TapPrior(np.zeros((bands, taps)), np.ones((bands, taps)), np.zeros((bands, taps)))
        self._cleared = np.zeros(bands, bool)
        self.stages: deque[Stage] = deque()
        self.shifted = 0
        self.statistics = Statistics(  # of the newest stage
            taps=np.zeros((bands, taps, mics), np.complex64),
            tap_variances=np.zeros((bands, taps)),
            gradients=np.zeros((bands, taps, mics), np.complex64),
            noise_evidence=np.zeros((bands, 2)),
        )
        self._dynamics = lru_cache(MODELS_KEPT)(self._make_dynamics)
        self._reading = lru_cache(MODELS_KEPT)(self._make_reading)

    def clear(self, bands: Array) -> None:
        """Know nothing in these bands. Older stages keep what they had learned by then."""
        self._state.covariances[bands] = self._state.means[bands] = self.statistics.taps[bands] = 0
        self._cleared |= bands

    def add_variance(self, variances: Array) -> None:
        add_variances(self._state.covariances, variances)

    def set_prior(self, tap_prior: TapPrior) -> None:
        """Its change to the state is left to the next stage, which has each P in the cache anyway."""
        self._prior = tap_prior

    def shift(self, taps: int) -> None:
        """Move the state later by whole band taps. Those that come in have no variance yet."""
        means, covariances = self._state
        squares = covariances.reshape(-1, self._each, self._taps // self._each, self._each)
        slid_squares = slide(slide(squares, taps), taps, axis=1)
        self._state = State(self._slid(means, taps), slid_squares.reshape(covariances.shape))
        self.statistics.taps[:] = self._slid(self.statistics.taps, taps)
        self.shifted += taps

    def predict(self, feed: Array, speed_m_s: float) -> Array:
        """The (bands, mics, samples) sound of the coming stage, from its Xᴴ."""
        samples = feed.shape[2]
        sounds = np.empty((len(feed), self._mics, samples), np.complex64)
        dynamics = self._dynamics(samples, tuple(range(samples)), speed_m_s)
        forward.predict(self._state.means, feed, dynamics.on_start, sounds)
        return sounds

    def log_likelihoods(self, observations: Observations, mic_weights: Array, candidates: Candidates) -> Array:
        return np.asarray(log_likelihoods(mic_weights, self._state, self._prior, observations, candidates))

    def advance(self, span: Span, observations: Observations, mic_weights: Array) -> None:
        """Run the filter over one stage."""
        column = self._free_column()
        dynamics = self._dynamics(*span[1:])
        before = self._state
        bands = self._bank.bands
        samples = len(span.moments)
        covariances = self._unused.pop() if self._unused else np.empty_like(before.covariances)
        innovations = Innovations(
            gains=np.empty((bands, ORDER * self._taps, samples), np.complex64),
            whiteners=np.empty((bands, samples, samples), complex),
            whitened=np.empty((bands, samples, before.means.shape[2]), complex),
        )
        after = State(np.empty_like(before.means), covariances)
        results = Results(after, innovations, self.statistics, np.empty(bands))
        layout = Layout(prior.output(), mic_weights, column, self._kept)
        in_halves(forward.advance, (layout,), before, self._prior, dynamics, observations, self._state_probe, results)
        if not np.isfinite(self.statistics.noise_evidence).all():
            raise FloatingPointError("A band's filter is no longer finite.")

        self.stages.append(
            Stage(
                span,
                observations,
                self._prior.variances,
                dynamics,
                before,
                innovations,
                column,
                results.probe_variances,
                self.shifted,
                self._cleared,
            )
        )
        self._state = results.state
        self._cleared = np.zeros(bands, bool)
        explained = np.vecdot(innovations.whitened.mT, innovations.whitened.mT).real
        for each in self.stages:
            each.probe_variances -= explained[:, each.probe_column]

    def drop_before(self, time: float) -> None:
        while len(self.stages) > 1 and self.stages[0].span.start + self.stages[0].span.duration <= time:
            self._unused = [self.stages.popleft().state.covariances]

    def smooth(self) -> None:
        """The backward pass."""
        at_end = np.zeros((*self._state.means.shape[:2], self._mics), np.complex64)
        shifted = self.shifted
        for stage in reversed(self.stages):
            if stage.shifted != shifted:
                at_end = self._slid(at_end, stage.shifted - shifted)
                shifted = stage.shifted
            of_noise = np.empty((self._bank.bands, len(stage.span.moments), self._mics), complex)
            stage.adjoints = Adjoints(np.empty_like(at_end), at_end, of_noise)
            in_halves(step_back, (), stage.observations.feed, stage.dynamics, stage.innovations, stage.adjoints)
            at_end = stage.adjoints.at_start
            if stage.cleared.any():
                at_end = at_end * ~stage.cleared[:, None, None]

    def taps_at(self, times: Array) -> tuple[Array, Array, list[int]]:
        """The smoothed (times, mics, loudspeakers, bands, taps), the probe's variance (times, bands), the shifts.

        The times must rise.
        """
        stages = [stage for stage in self.stages if stage.span.duration]
        starts = np.array([stage.span.start for stage in stages])
        owners = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        loudspeakers = self._taps // self._each
        taps = np.empty((len(times), self._mics, loudspeakers, self._kept.length, self._bank.bands), np.complex64)
        for owner in dict.fromkeys(owners.tolist()):
            own = slice(*np.searchsorted(owners, [owner, owner + 1]))
            self._read(stages[owner], times[own], taps[own].reshape(*taps[own].shape[:2], -1, self._bank.bands))
        nearest = np.abs(starts - times[:, None]).argmin(axis=1)
        variances = np.maximum([stages[index].probe_variances for index in nearest], 0)
        return taps.mT, variances, [stages[owner].shifted for owner in owners]

    def _free_column(self) -> int:
        taken = {stage.probe_column for stage in self.stages}
        column = next(each for each in count(self._mics) if each not in taken)
        if column == self._state.means.shape[2]:
            self._state = self._state._replace(means=np.pad(self._state.means, ((0, 0), (0, 0), (0, 1))))
        return column

    def _read(self, stage: Stage, times: Array, out: Array) -> None:
        assert stage.adjoints
        moments = tuple((times - stage.span.start).clip(0, stage.span.duration).round(6))
        given = stage.state, stage.adjoints, stage.observations.feed, stage.variances
        reading = self._reading(*stage.span[1:], moments)
        in_halves(smoothed_taps, (self._kept,), *given, reading, out.transpose(3, 0, 2, 1))

    def _slid(self, columns: Array, taps: int) -> Array:
        return slide(columns.reshape(-1, self._each, columns.shape[2]), taps, axis=1).reshape(columns.shape)

    def _make_dynamics(self, duration: float, moments: tuple[float, ...], speed_m_s: float) -> Dynamics:
        rates = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s)
        times = np.array(moments)
        transitions = prior.transition(rates * duration).astype(np.float32)
        return Dynamics(*prior.sampling(rates, times, times, duration), transitions)

    def _make_reading(
        self, duration: float, observed: tuple[float, ...], speed_m_s: float, read: tuple[float, ...]
    ) -> Array:
        """a, V and W side by side."""
        rates = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s)
        sampling = prior.sampling(rates, np.array(read), np.array(observed), duration)
        return np.concatenate(sampling, axis=2, dtype=np.float32)
