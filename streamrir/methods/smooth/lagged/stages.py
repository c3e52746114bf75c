"""The filter of every band, with the stages of its recent past, from which it smooths."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import numpy as np

from streamrir.basics.machine.cores import in_halves
from streamrir.basics.signals import Array
from streamrir.basics.taps import slide
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import Bank
from streamrir.methods.smooth.lagged.covariance import add_variances, scale
from streamrir.methods.smooth.lagged.recursion import advance, all_times, likelihoods, retreat
from streamrir.methods.smooth.prior import ORDER

OUTLIER_RATIO = 6.0  # innovations this many times their variance come from a talker or a door
MODELS_KEPT = 48  # the speed keeps returning to the same few values


@dataclass
class Stage:
    """What going back through a stage needs. Times are in band samples, and `recursion` explains the rest."""

    start: float
    duration: float
    moments: Array  # of its observations, from its start
    speed_m_s: float
    shifted: int  # taps by which the state had been moved, in all
    feed: Array
    variances: Array
    noise: Array
    views: prior.Views
    transitions: Array
    states: Array  # z and P at its start
    covariances: Array
    column: int  # of z, that follows how its probe is correlated with the newest state
    doubt: Array  # of the probe at its start, given all that has come since
    gains: Array
    whiteners: Array
    innovations: Array
    pulls: Array  # u, as last smoothed
    cleared: Array  # the bands that were cleared just before it
    adjoints: tuple[Array, Array] | None = None  # λ at its start and end, likewise


class StageFilter:
    """The feed is always Xᴴ, as (bands, taps, samples). The loudspeakers' taps lie end to end."""

    def __init__(self, bank: Bank, taps: int, mics: int, probe: Array) -> None:
        """`probe` (bands, loudspeakers, first taps) weighs the taps whose smoothed variance is followed.

        Only those can be read. `taps` counts all loudspeakers'.
        """
        self._bank, self._taps, self._mics, self._each = bank, taps, mics, taps // probe.shape[1]
        self._kept = np.flatnonzero(np.arange(taps) % self._each < probe.shape[2])
        padded = np.zeros((bank.bands, taps), complex)
        padded[:, self._kept] = probe.conj().reshape(bank.bands, -1)
        self._probe = (prior.output()[:, None] * padded[:, None]).reshape(bank.bands, -1, 1).astype(np.complex64)
        self._covariances = np.zeros((bank.bands, ORDER, ORDER * taps, taps), np.float32)
        self._unused: list[Array] = []  # room for P, which is too large to ask the system for again and again
        self._states = np.zeros((bank.bands, ORDER * taps, mics), np.complex64)  # then a column for each stage's probe
        self.stages: deque[Stage] = deque()
        self.shifted = 0
        self.doubts = np.zeros((bank.bands, taps))  # the variance of each tap at the end of the newest stage
        self._cleared = np.zeros(bank.bands, bool)
        self._model = lru_cache(MODELS_KEPT)(self._make_model)
        self._reading = lru_cache(MODELS_KEPT)(self._make_reading)

    def taps_now(self) -> Array:
        """ĝ at the end of the newest stage, as (bands, taps, mics)."""
        by_state = self._by_state(self._states[..., : self._mics])
        return np.asarray(sum(np.float32(share) * by_state[:, state] for state, share in enumerate(prior.output())))

    def gradients(self) -> Array:
        """Xᴴ S⁻¹ e of the newest stage, as (bands, taps, mics)."""
        stage = self.stages[-1]
        return stage.feed @ (stage.whiteners @ stage.innovations[..., : self._mics]).astype(np.complex64)

    def clear(self, bands: Array) -> None:
        """Know nothing in these bands. Older stages keep what they had learned by then."""
        self._covariances[bands] = self._states[bands] = 0
        self._cleared |= bands

    def add_variance(self, variances: Array) -> None:
        add_variances(self._covariances, variances)

    def shrink(self, factors: Array) -> None:
        """Scale the (bands, taps) taps and their variances, as a narrower prior would have."""
        by_state = np.tile(factors.astype(np.float32), ORDER)
        self._states *= by_state[:, :, None]
        in_halves(scale, (), self._covariances, np.sqrt(by_state))

    def shift(self, taps: int) -> None:
        """Move the state later by whole band taps. Those that come in have no variance yet."""
        self._states = self._slid(self._states, taps)
        squares = self._covariances.reshape(-1, self._each, self._taps // self._each, self._each)
        self._covariances = slide(slide(squares, taps), taps, axis=1).reshape(self._covariances.shape)
        self.shifted += taps

    def predict(self, feed: Array, speed_m_s: float) -> Array:
        """The (bands, mics, samples) sound of the coming stage."""
        samples = feed.shape[2]
        on_start = self._model(speed_m_s, samples, tuple(range(samples)))[0].on_start
        states = self._by_state(self._states[..., : self._mics]).transpose(0, 3, 1, 2)
        sounds = states.conj().reshape(len(feed), -1, self._taps) @ feed
        return (sounds.reshape(len(feed), self._mics, ORDER, samples) * on_start.mT[:, None]).sum(axis=2).conj()

    def likelihoods(self, weights: Array, *arguments: Array) -> Array:
        return np.asarray(likelihoods(weights, self._covariances, self._states, *arguments))

    def advance(
        self,
        start: float,
        duration: float,
        moments: Array,
        speed_m_s: float,
        observed: tuple[Array, Array],
        weights: Array,
        variances: Array,
        noise: Array,
    ) -> Array:
        """Run a stage on the feed and the (bands, mics, samples) mic. Returns the evidence about R."""
        (feed, mic), bands, samples = observed, self._bank.bands, len(moments)
        views, transitions = self._model(speed_m_s, duration, tuple(moments))
        column = self._free_column()
        stage = Stage(
            start,
            duration,
            moments,
            speed_m_s,
            self.shifted,
            feed,
            variances,
            noise,
            views,
            transitions,
            self._states,
            self._covariances,
            column,
            doubt=np.empty(bands),
            gains=np.empty((bands, ORDER * self._taps, samples), np.complex64),
            whiteners=np.empty((bands, samples, samples), complex),
            innovations=np.empty((bands, samples, self._states.shape[2]), complex),
            pulls=np.zeros((bands, samples, self._mics), complex),
            cleared=self._cleared,
        )
        self._covariances = self._unused.pop() if self._unused else np.empty_like(self._covariances)
        self._states, self._cleared, evidence = np.empty_like(self._states), np.zeros(bands, bool), np.empty((bands, 2))
        given = stage.covariances, stage.states, feed, mic, variances, noise, *views, transitions, self._probe
        found = self._covariances, self._states, stage.gains, stage.whiteners, stage.innovations, self.doubts
        in_halves(advance, (OUTLIER_RATIO, prior.output(), column, weights), *given, *found, stage.doubt, evidence)
        if not np.isfinite(evidence).all():
            raise FloatingPointError("A band's filter is no longer finite.")
        self.stages.append(stage)
        learned = np.vecdot(stage.innovations.mT, stage.innovations.mT).real
        for each in self.stages:
            each.doubt -= learned[:, each.column]
        return evidence

    def drop_before(self, time: float) -> None:
        while len(self.stages) > 1 and self.stages[0].start + self.stages[0].duration <= time:
            self._unused = [self.stages.popleft().covariances]

    def smooth(self) -> None:
        adjoints = np.zeros((*self._states.shape[:2], self._mics), np.complex64)
        shifted = self.shifted
        for stage in reversed(self.stages):
            if stage.shifted != shifted:
                adjoints, shifted = self._slid(adjoints, stage.shifted - shifted), stage.shifted
            at_end, adjoints = adjoints, np.empty_like(adjoints)
            model = stage.feed, stage.views.on_start, stage.transitions
            in_halves(
                retreat, (), at_end, *model, stage.gains, stage.whiteners, stage.innovations, stage.pulls, adjoints
            )
            stage.adjoints = adjoints, at_end
            if stage.cleared.any():
                adjoints = adjoints * ~stage.cleared[:, None, None]

    def taps_at(self, times: Array) -> tuple[Array, Array, list[int]]:
        """The smoothed (times, mics, loudspeakers, bands, taps), the probe's variance (times, bands), the shifts."""
        stages = [stage for stage in self.stages if stage.duration]
        starts = np.array([stage.start for stage in stages])
        owners = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        taps = [self._taps_in(stages[owner], times[owners == owner]) for owner in dict.fromkeys(owners.tolist())]
        nearest = np.abs(starts - times[:, None]).argmin(axis=1)
        doubts = np.maximum([stages[index].doubt for index in nearest], 0)
        return np.concatenate(taps), doubts, [stages[owner].shifted for owner in owners]

    def _free_column(self) -> int:
        taken = {stage.column for stage in self.stages}
        column = next(each for each in count(self._mics) if each not in taken)
        if column == self._states.shape[2]:
            self._states = np.pad(self._states, ((0, 0), (0, 0), (0, 1)))
        return column

    def _taps_in(self, stage: Stage, times: Array) -> Array:
        """ĝ = a · (z + P λ) + K (V · λ′ + Σ W X* u), as one product of a real matrix with all that is known."""
        assert stage.adjoints
        moments = tuple((times - stage.start).clip(0, stage.duration).round(6))
        reading = self._reading(stage.speed_m_s, stage.duration, tuple(stage.moments), moments)
        kept, (bands, samples, mics) = self._kept, stage.pulls.shape
        smoothed = np.empty_like(stage.adjoints[0])
        in_halves(all_times, (), stage.covariances, stage.adjoints[0], smoothed)
        smoothed += stage.states[..., :mics]
        terms = np.empty((bands, 2 * ORDER + samples, len(kept), mics), np.complex64)
        terms[:, :ORDER] = self._by_state(smoothed)[:, :, kept]
        terms[:, ORDER : 2 * ORDER] = self._by_state(stage.adjoints[1])[:, :, kept]
        terms[:, 2 * ORDER :] = stage.feed.mT[:, :, kept, None] * stage.pulls[:, :, None].astype(np.complex64)
        terms[:, ORDER:] *= stage.variances[:, None, kept, None].astype(np.float32)
        taps = (reading @ terms.view(np.float32).reshape(*terms.shape[:2], -1)).view(np.complex64)
        return taps.reshape(bands, len(times), self._taps // self._each, -1, mics).transpose(1, 4, 2, 0, 3)

    def _by_state(self, columns: Array) -> Array:
        return columns.reshape(len(columns), ORDER, self._taps, -1)

    def _slid(self, columns: Array, taps: int) -> Array:
        return slide(columns.reshape(-1, self._each, columns.shape[2]), taps, axis=1).reshape(columns.shape)

    def _make_model(self, speed_m_s: float, duration: float, moments: tuple[float, ...]) -> tuple[prior.Views, Array]:
        phases = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s * np.array([*moments, duration]))
        return prior.views(phases[:, :-1], phases[:, :-1], phases[:, -1]), prior.transition(phases[:, -1]).astype(
            np.float32
        )

    def _make_reading(
        self, speed_m_s: float, duration: float, observed: tuple[float, ...], read: tuple[float, ...]
    ) -> Array:
        """a, V and W side by side."""
        per_sample = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s)
        views = prior.views(np.outer(per_sample, read), np.outer(per_sample, observed), per_sample * duration)
        return np.concatenate(views, axis=2, dtype=np.float32)
