"""The filter of every band, with the stages of its recent past, from which it smooths."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamrir.basics.signals import Array
from streamrir.basics.spectra import power
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import Bank
from streamrir.methods.smooth.lagged.recursion import advance, likelihoods, retreat
from streamrir.methods.smooth.prior import ORDER
from streamrir.motion.warp import slide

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
    states: Array  # z of the kept taps at its start, and their rows of P
    rows: Array
    doubt: Array  # of the probe at its start, given all that has come since
    gains: Array
    whiteners: Array
    innovations: Array
    pulls: Array  # u, as last smoothed
    cleared: Array  # the bands that were cleared just before it
    adjoints: tuple[Array, Array] | None = None  # λ at its start and end, likewise


class StageFilter:
    def __init__(self, bank: Bank, taps: int, mics: int, probe: Array) -> None:
        """`probe` (bands, kept taps) weighs the taps whose smoothed variance is followed. Only those can be read."""
        self._bank, self._taps, self._mics, self._kept = bank, taps, mics, probe.shape[1]
        self._probe = (prior.output()[:, None] * probe[:, None]).reshape(bank.bands, 1, -1).astype(np.complex64)
        self._covariances = np.zeros((bank.bands, ORDER * taps, ORDER * taps), np.complex64)
        self._states = np.zeros((bank.bands, mics, ORDER * taps), np.complex64)  # then a row for each stage's probe
        self.stages: deque[Stage] = deque()
        self._turn = self.shifted = 0
        self._cleared = np.zeros(bank.bands, bool)
        self._model = lru_cache(MODELS_KEPT)(self._make_model)
        self._reading = lru_cache(MODELS_KEPT)(self._make_reading)

    def taps_now(self) -> tuple[Array, Array]:
        """ĝ (bands, mics, taps) at the end of the newest stage, and its variance (bands, taps)."""
        output = prior.output()
        shape = self._bank.bands, ORDER, self._taps
        own = np.einsum("bqlrl->bqrl", self._covariances.reshape(*shape, *shape[1:])).real
        taps = output.astype(np.float32) @ self._states[:, : self._mics].reshape(shape[0], self._mics, *shape[1:])
        return taps, np.einsum("q,r,bqrl->bl", output, output, own)

    def gradients(self) -> Array:
        """Xᴴ S⁻¹ e of the newest stage, as (bands, mics, taps)."""
        stage = self.stages[-1]
        solved = stage.innovations[:, : self._mics] @ stage.whiteners.conj()
        return solved @ stage.feed.conj()

    def clear(self, bands: Array) -> None:
        """Know nothing in these bands. Older stages keep what they had learned by then."""
        self._covariances[bands] = self._states[bands] = 0
        self._cleared |= bands

    def add_variance(self, variances: Array) -> None:
        np.einsum("bii->bi", self._covariances)[:] += np.tile(variances, ORDER)

    def shift(self, taps: int) -> None:
        """Move the state later by whole band taps. Those that come in have no variance yet."""
        self._states = self._slid(self._states, taps)
        self._covariances = np.ascontiguousarray(self._slid(self._slid(self._covariances, taps).mT, taps).mT)
        self.shifted += taps

    def predict(self, feed: Array, speed_m_s: float) -> Array:
        """The (bands, mics, samples) sound of a stage with these rows of feed."""
        samples = feed.shape[1]
        on_start = self._model(speed_m_s, samples, tuple(range(samples)))[0].on_start
        sounds = self._states[:, : self._mics].reshape(len(feed), -1, self._taps) @ feed.mT
        return (sounds.reshape(len(feed), self._mics, ORDER, samples) * on_start.mT[:, None]).sum(axis=2)

    def likelihoods(self, *arguments: Array) -> Array:
        return np.asarray(likelihoods(self._covariances, self._states, *arguments))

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
        """Run a stage on the feed's rows and the mic's samples. Returns the evidence about R."""
        (feed, mic), bands, size = observed, self._bank.bands, self._states.shape[2]
        views, transitions = self._model(speed_m_s, duration, tuple(moments))
        rows = (
            self._covariances.reshape(bands, ORDER, self._taps, size)[:, :, : self._kept]
            .reshape(bands, -1, size)
            .copy()
        )
        kept = self._kept_part(self._states[:, : self._mics])
        cross = (self._probe @ rows).conj()
        doubt = np.vecdot(self._probe.conj(), self._kept_part(cross))[:, 0].real
        self._states = np.concatenate([self._states, cross], axis=1)

        samples = len(moments)
        gains, whiteners = np.zeros((bands, samples, size), np.complex64), np.zeros((bands, samples, samples), complex)
        innovations, evidence = np.zeros((bands, self._states.shape[1], samples), complex), np.zeros((bands, 2))
        self._turn += 1
        advance(
            self._covariances,
            self._states,
            feed,
            mic,
            weights,
            variances,
            noise,
            *views,
            transitions,
            self._turn,
            OUTLIER_RATIO,
            gains,
            whiteners,
            innovations,
            evidence,
        )
        if not np.isfinite(evidence).all():
            raise FloatingPointError("A band's filter is no longer finite.")
        pulls = np.zeros((bands, self._mics, samples), complex)
        self.stages.append(
            Stage(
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
                kept,
                rows,
                doubt,
                gains,
                whiteners,
                innovations,
                pulls,
                self._cleared,
            )
        )
        self._cleared = np.zeros(bands, bool)
        for stage, learned in zip(self.stages, power(innovations[:, self._mics :]).sum(axis=2).T, strict=True):
            stage.doubt = stage.doubt - learned
        return evidence

    def drop_before(self, time: float) -> None:
        while len(self.stages) > 1 and self.stages[0].start + self.stages[0].duration <= time:
            self.stages.popleft()
            self._states = np.delete(self._states, self._mics, axis=1)

    def smooth(self) -> None:
        adjoints = np.zeros_like(self._states[:, : self._mics], order="C")
        shifted = self.shifted
        for stage in reversed(self.stages):
            if stage.shifted != shifted:
                adjoints, shifted = self._slid(adjoints, stage.shifted - shifted), stage.shifted
            at_end, adjoints = adjoints, np.empty_like(adjoints)
            model = stage.feed, stage.views.on_start, stage.transitions.mT.copy()
            retreat(at_end, *model, stage.gains, stage.whiteners, stage.innovations, stage.pulls, adjoints)
            stage.adjoints = adjoints, at_end
            adjoints = adjoints * ~stage.cleared[:, None, None]

    def taps_at(self, times: Array) -> tuple[Array, Array, list[int]]:
        """The smoothed kept taps (times, mics, bands, taps), the probe's variance (times, bands), and their shifts."""
        stages = [stage for stage in self.stages if stage.duration]
        starts = np.array([stage.start for stage in stages])
        owners = np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        taps = [self._taps_in(stages[owner], times[owners == owner]) for owner in np.unique(owners)]
        nearest = np.abs(starts - times[:, None]).argmin(axis=1)
        doubts = np.maximum([stages[index].doubt for index in nearest], 0)
        return np.concatenate(taps), doubts, [stages[owner].shifted for owner in owners]

    def _taps_in(self, stage: Stage, times: Array) -> Array:
        """ĝ = a · (z + P λ) + K (V · λ′ + Σ W X* u)."""
        assert stage.adjoints
        moments = tuple((times - stage.start).clip(0, stage.duration).round(6))
        on_start, on_end, among = self._reading(stage.speed_m_s, stage.duration, tuple(stage.moments), moments)
        shape = *stage.pulls.shape[:2], ORDER, self._kept
        states = (stage.states + stage.adjoints[0] @ stage.rows.mT).reshape(shape)
        renewed = on_end @ self._kept_part(stage.adjoints[1]).reshape(shape)
        renewed += (among * stage.pulls[:, :, None].astype(np.complex64)) @ stage.feed[:, None, :, : self._kept].conj()
        taps = on_start @ states + stage.variances[:, None, None, : self._kept].astype(np.float32) * renewed
        return taps.transpose(2, 1, 0, 3)

    def _slid(self, rows: Array, taps: int) -> Array:
        return slide(rows.reshape(*rows.shape[:2], ORDER, self._taps), taps).reshape(rows.shape)

    def _kept_part(self, rows: Array) -> Array:
        return rows.reshape(*rows.shape[:2], ORDER, self._taps)[..., : self._kept].reshape(*rows.shape[:2], -1).copy()

    def _make_model(self, speed_m_s: float, duration: float, moments: tuple[float, ...]) -> tuple[prior.Views, Array]:
        phases = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s * np.array([*moments, duration]))
        return prior.views(phases[:, :-1], phases[:, :-1], phases[:, -1]), prior.transition(phases[:, -1])

    def _make_reading(
        self, speed_m_s: float, duration: float, observed: tuple[float, ...], read: tuple[float, ...]
    ) -> list[Array]:
        per_sample = prior.phases(self._bank.top_hz, speed_m_s * self._bank.step_s)
        views = prior.views(np.outer(per_sample, read), np.outer(per_sample, observed), per_sample * duration)
        return [each.astype(np.float32)[:, None] for each in views]
