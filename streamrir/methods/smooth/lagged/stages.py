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
from streamrir.methods.smooth.lagged.backward import read, retreat
from streamrir.methods.smooth.lagged.covariance import add_variances
from streamrir.methods.smooth.lagged.likelihood import likelihoods
from streamrir.methods.smooth.lagged.recursion import advance, predict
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
        self._kept = probe.shape[2], self._each
        padded = np.pad(probe.conj(), ((0, 0), (0, 0), (0, self._each - probe.shape[2]))).reshape(bank.bands, taps)
        self._probe = (prior.output()[:, None] * padded[:, None]).reshape(bank.bands, -1, 1).astype(np.complex64)
        self._covariances = np.zeros((bank.bands, ORDER, ORDER * taps, taps), np.float32)
        self._unused: list[Array] = []  # room for P, which is too large to ask the system for again and again
        self._states = np.zeros((bank.bands, ORDER * taps, mics), np.complex64)  # then a column for each stage's probe
        self.stages: deque[Stage] = deque()
        self.shifted = 0
        self._factors, self._added = np.ones((bank.bands, taps)), np.zeros((bank.bands, taps))
        # Of the newest stage: ĝ at its end, with the variance of each tap, and Xᴴ S⁻¹ e.
        self.taps_now, self.gradients = np.zeros((2, bank.bands, taps, mics), np.complex64)
        self.doubts = np.zeros((bank.bands, taps))
        self._cleared = np.zeros(bank.bands, bool)
        self._model = lru_cache(MODELS_KEPT)(self._make_model)
        self._reading = lru_cache(MODELS_KEPT)(self._make_reading)

    def clear(self, bands: Array) -> None:
        """Know nothing in these bands. Older stages keep what they had learned by then."""
        self._covariances[bands] = self._states[bands] = self.taps_now[bands] = 0
        self._cleared |= bands

    def add_variance(self, variances: Array) -> None:
        add_variances(self._covariances, variances)

    def reweigh(self, factors: Array, added: Array) -> None:
        """Scale the (bands, taps) taps and their variances, as a narrower prior would have, and then add variances.

        It is left to the next stage, which has each P in the cache anyway.
        """
        self._factors, self._added = factors, added

    def shift(self, taps: int) -> None:
        """Move the state later by whole band taps. Those that come in have no variance yet."""
        self._states, self.taps_now = self._slid(self._states, taps), self._slid(self.taps_now, taps)
        squares = self._covariances.reshape(-1, self._each, self._taps // self._each, self._each)
        self._covariances = slide(slide(squares, taps), taps, axis=1).reshape(self._covariances.shape)
        self.shifted += taps

    def predict(self, feed: Array, speed_m_s: float) -> Array:
        """The (bands, mics, samples) sound of the coming stage."""
        samples = feed.shape[2]
        on_start = self._model(speed_m_s, samples, tuple(range(samples)))[0].on_start
        sounds = np.empty((len(feed), self._mics, samples), np.complex64)
        predict(self._states, feed, on_start, sounds)
        return sounds

    def likelihoods(self, weights: Array, *arguments: Array) -> Array:
        return np.asarray(likelihoods(weights, self._covariances, self._states, self._factors, self._added, *arguments))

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
        given = stage.covariances, stage.states, self._factors, self._added, feed, mic, variances, noise
        found = self._covariances, self._states, stage.gains, stage.whiteners, stage.innovations
        learned = self.taps_now, self.gradients, self.doubts, stage.doubt, evidence
        shared = OUTLIER_RATIO, prior.output(), column, self._kept, weights
        in_halves(advance, shared, *given, *views, transitions, self._probe, *found, *learned)
        if not np.isfinite(evidence).all():
            raise FloatingPointError("A band's filter is no longer finite.")
        self.stages.append(stage)
        explained = np.vecdot(stage.innovations.mT, stage.innovations.mT).real
        for each in self.stages:
            each.doubt -= explained[:, each.column]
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
        """The smoothed (times, mics, loudspeakers, bands, taps), the probe's variance (times, bands), the shifts.

        The times must rise.
        """
        stages = [stage for stage in self.stages if stage.duration]
        starts = np.array([stage.start for stage in stages])
        owners = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        taps = np.empty(
            (len(times), self._mics, self._taps // self._each, self._kept[0], self._bank.bands), np.complex64
        )
        for owner in dict.fromkeys(owners.tolist()):
            own = slice(*np.searchsorted(owners, [owner, owner + 1]))
            self._read(stages[owner], times[own], taps[own].reshape(*taps[own].shape[:2], -1, self._bank.bands))
        nearest = np.abs(starts - times[:, None]).argmin(axis=1)
        doubts = np.maximum([stages[index].doubt for index in nearest], 0)
        return taps.mT, doubts, [stages[owner].shifted for owner in owners]

    def _free_column(self) -> int:
        taken = {stage.column for stage in self.stages}
        column = next(each for each in count(self._mics) if each not in taken)
        if column == self._states.shape[2]:
            self._states = np.pad(self._states, ((0, 0), (0, 0), (0, 1)))
        return column

    def _read(self, stage: Stage, times: Array, out: Array) -> None:
        assert stage.adjoints
        moments = tuple((times - stage.start).clip(0, stage.duration).round(6))
        reading = self._reading(stage.speed_m_s, stage.duration, tuple(stage.moments), moments)
        known = stage.covariances, stage.states, *stage.adjoints, stage.feed, stage.pulls, stage.variances
        in_halves(read, (self._kept,), *known, reading, out.transpose(3, 0, 2, 1))

    def _slid(self, columns: Array, taps: int) -> Array:
        return slide(columns.reshape(-1, self._each, columns.shape[2]), taps, axis=1).reshape(columns.shape)

    def _make_model(self, speed_m_s: float, duration: float, moments: tuple[float, ...]) -> tuple[prior.Views, Array]:
        rates, times = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s), np.array(moments)
        return prior.views(rates, times, times, duration), prior.transition(rates * duration).astype(np.float32)

    def _make_reading(
        self, speed_m_s: float, duration: float, observed: tuple[float, ...], read: tuple[float, ...]
    ) -> Array:
        """a, V and W side by side."""
        rates = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s)
        return np.concatenate(
            prior.views(rates, np.array(read), np.array(observed), duration), axis=2, dtype=np.float32
        )
