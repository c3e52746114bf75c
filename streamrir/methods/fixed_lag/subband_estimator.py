"""Runs the fixed-lag smoother on the band samples as they come, with the speed, decay and noise that they show.

In each stage, from the prediction errors and before the filter sees the audio:

1. `hyperparameters` sets the taps' prior variances k and the noise R, and restarts the bands that have diverged.
2. `speed` chooses the speed, by maximum likelihood.

Then the filter advances, k and R learn from its result, and `consistency` widens P where the state is plainly wrong.

Missing audio and disturbances are more noise. P is shared, so it takes the least that any microphone has. One that has
more gets its innovations scaled down, teaches the hyperparameters nothing, and has its own variance added to P's.
"""

from collections import deque
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from streamrir.dsp.responses import resized
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import moving_average, power
from streamrir.methods.fixed_lag.consistency import ConsistencyTest
from streamrir.methods.fixed_lag.hyperparameters import Hyperparameters
from streamrir.methods.fixed_lag.speed import SpeedEstimator
from streamrir.methods.fixed_lag.stage import LATER_TAPS, Observations, regressors, sound_powers
from streamrir.methods.fixed_lag.window import Span, StageWindow
from streamrir.methods.subband import prior
from streamrir.methods.subband.band_weights import disturbance_powers
from streamrir.methods.subband.figures import Figures
from streamrir.methods.subband.filter_bank import PRECURSORS, FilterBank
from streamrir.settings import LAG_RANGE_S

BEYOND_TAPS = 4  # band taps that are modelled and kept after those asked for
MODEL_ERROR = 3e-4  # of a band's power; motion carries some sound across its edges
KNOWN_ERROR = 5e-3  # of a measured RIR's power, as its variance
MIC_TIME_CONSTANT_S = 2.0
MIC_RANGE = 1e12  # a microphone whose power is further below the loudest is dead
UNPREDICTED = 0.03  # of the sound's power, about what is left in the innovations
TOLERATED = 0.01  # of a stage; a microphone that has lost so much more than the best one teaches nothing
RECOVERY_S = 0.1  # in which a microphone makes up for audio that it missed, by a factor of e
RATIO_REACH_S, RATIO_RADIUS = 0.15, 3  # on each side, in time and in bands
SWEPT_RATIO_REACH_S = 0.6  # a sweep tests each band only once in about so long
SWEPT_MOTION_FACTOR = 2.0  # of the error; the speed that sweeps show is rough, and a period or two old
SPEED_STAGES = 19  # the top speed is one that held for most of this many; the filter's own overshoots for moments


class Known(NamedTuple):
    """An RIR that is known at one moment."""

    time: float  # in band samples
    taps: Array  # (bands, mics, loudspeakers × taps)


class StageWeights(NamedTuple):
    """Of a stage's audio."""

    missing: Array  # (mics, samples)
    bands: Array | None  # (bands, mics, band samples), unless all are 1


def band_tap_counts(bank: FilterBank, taps: int) -> tuple[int, int]:
    """For each loudspeaker: those that RIRs of `taps` are read from, and all that are modelled."""
    kept = PRECURSORS + -(-taps // bank.step) + BEYOND_TAPS
    return kept, max(kept, PRECURSORS + round(prior.FIXED_LAG_RIR_S / bank.step_s))


class SubbandEstimator:
    def __init__(
        self, bank: FilterBank, taps: int, channels: Channels, samples: int, top_speed_m_s: float | None
    ) -> None:
        """Serves RIRs of `taps`, in stages of `samples` band samples."""
        self._bank = bank
        self._samples = samples
        mics, loudspeakers = channels
        kept, self.taps = band_tap_counts(bank, taps)
        decay = np.tile(prior.decay(self.taps, bank.step_s) / loudspeakers, (loudspeakers, 1))
        # One sum with random phases has, on average, the variance of all the projections together (Hutchinson 1989).
        projections = bank.core_projections(kept, taps)
        phasors = np.exp(2j * np.pi * np.random.default_rng(0).random((bank.bands, projections.shape[2], loudspeakers)))
        self.smoother = StageWindow(bank, decay.size, mics, (projections @ phasors).mT)
        self._hyperparameters = Hyperparameters(bank, decay, samples)
        self._speed = SpeedEstimator(bank, samples, top_speed_m_s)
        self._consistency = ConsistencyTest(bank.bands, mics, decay.ravel(), self._stage_s)
        self._mic_powers = np.zeros(mics)
        self._speeds_m_s = deque[float](maxlen=SPEED_STAGES)
        self.scales = np.ones(mics)  # each microphone's power in P's scale
        self._probe_powers = power(self.smoother.probe)
        # The fraction of each microphone's taps that it knows less of than P says; for the last stages too.
        self._unknown = np.zeros((bank.bands, mics))
        self._unknown_at = deque[tuple[int, Array]](maxlen=round(LAG_RANGE_S[1] / self._stage_s) + 2)
        self._innovation_ratios = deque[tuple[int, Array]](maxlen=self._unknown_at.maxlen)
        self.figures = Figures(mics, top_speed_m_s)
        self.length = self.taps * bank.step  # in samples, after which the response is taken to be over
        self.given_speed_m_s: float | None = None  # for a feed under which one stage cannot tell it
        self.expected_speed_m_s: float | None = None  # from known positions
        # The samples that a stage needs, ending half a window after its last band sample.
        self.mic_span = (samples - 1 + 2 * bank.reach) * bank.step
        self.feed_span = self.mic_span + (self.taps - 1 - PRECURSORS + LATER_TAPS) * bank.step

    @property
    def _stage_s(self) -> float:
        return self._samples * self._bank.step_s

    def run_stage(self, start: int, feed: Array, mic: Array, given: StageWeights, known: Sequence[Known]) -> None:
        """From band sample `start`. `known` holds the known RIRs of this stage, in order."""
        smoother, learned = self.smoother, self._hyperparameters
        # The precursors reach into feed that is yet to come. No mic sample depends on that, so zeros serve.
        feed_bands, mic_bands = map(self._analyse, (resized(feed, feed.shape[1] + PRECURSORS * self._bank.step), mic))
        rows, feed_powers = regressors(feed_bands, self.taps, self._samples)
        missing = self._missing_fractions(given.missing)
        band_weights = np.ones(mic_bands.shape) if given.bands is None else given.bands
        lost = missing.max(axis=1) + 1 - band_weights.mean(axis=(0, 2))  # the fraction of each microphone's stage
        is_best = lost + self._unknown.mean(axis=0) <= np.min(lost + self._unknown.mean(axis=0)) + TOLERATED
        is_usable = missing[is_best].max() < 0.5

        if is_usable:
            self._scale_mics(power(mic_bands) * band_weights, rows, is_best)
        weights = self._mic_weights(is_best)
        if self.given_speed_m_s is not None:
            self._speed.take_as_given(self.given_speed_m_s)
        errors = mic_bands - smoother.predict(rows, self._speed.speed_m_s)
        powers = np.vecdot(power(np.array([mic_bands, errors])), band_weights) / self._samples
        if is_usable:
            self.figures.held_out_energies += powers[:, 2:].sum(axis=1) * (missing.max(axis=1) < 0.5)
            smoother.clear(learned.observe(feed_powers, *(powers @ weights)))
        for each in known:
            learned.expect(power(each.taps).mT @ weights)
        smoother.set_prior(learned.next_prior(PRECURSORS + self.length // self._bank.step))

        sound, later = sound_powers(feed_bands, learned.variances, self._samples)
        noise = learned.noise[:, None] + later + MODEL_ERROR * sound + TINY
        innovation_weights = np.ones(self._unknown.shape)
        if lost.any():
            extra = prior.MISSING_NOISE * missing * (sound + learned.noise[:, None])[:, None]
            extra += disturbance_powers(mic_bands, band_weights) / (self.scales[:, None] + TINY)
            least = extra[:, weights > 0].min(axis=1)
            usual = (noise + UNPREDICTED * sound)[:, None]
            gains = np.minimum((usual + least[:, None]) / (usual + extra), 1)
            mic_bands = (mic_bands - (1 - gains) * errors).astype(np.complex64)
            noise = noise + least
            innovation_weights = gains.mean(axis=2)
        self._follow_unknown(start, innovation_weights)
        observations = Observations(rows, mic_bands, noise)
        if is_usable:
            self._choose_speed(observations, weights)

        if known:
            self._run_past(known, start, observations, weights)
            return
        span = Span(start, self._samples, tuple(range(self._samples)), self._speed.speed_m_s)
        smoother.advance(span, observations, weights)
        energies, degrees_of_freedom = smoother.statistics.noise_evidence.T
        self._innovation_ratios.append((start, energies / (degrees_of_freedom + TINY)))
        if not lost[is_best].any():
            learned.learn(smoother.statistics, weights, observations.noise.mean(axis=1))
            error_gains = powers[1] @ weights / (feed_powers.mean(axis=1) + TINY)
            smoother.add_variance(self._consistency.variances(smoother.statistics.gradients, weights, error_gains))

    def error_spectra(self, times: Array, probe_variances: Array) -> Array:
        """(times, mics, bands) in each microphone's own scale, from the smoother's (times, bands)."""
        starts, unknown = zip(*self._unknown_at, strict=True)
        own = np.array(unknown)[np.maximum(np.searchsorted(starts, times, "right") - 1, 0)].mT
        prior_variances = np.vecdot(self._probe_powers, self._hyperparameters.variances)
        return np.asarray(self.scales[:, None] * (probe_variances[:, None] + own * prior_variances))

    def innovation_ratios(self, times: Array) -> Array:
        """(times, bands): by how much the innovations nearby outgrew their variance, as the errors then did too."""
        if not self._innovation_ratios:
            return np.ones((len(times), self._bank.bands))
        starts, ratios = map(np.array, zip(*self._innovation_ratios, strict=True))
        reach_s = RATIO_REACH_S if self.given_speed_m_s is None else SWEPT_RATIO_REACH_S
        is_near = np.abs(starts + self._samples / 2 - times[:, None]) * self._bank.step_s <= reach_s
        largest = np.max(is_near[..., None] * moving_average(ratios, RATIO_RADIUS), axis=1, initial=1)
        return np.asarray(largest * (SWEPT_MOTION_FACTOR if self.given_speed_m_s else 1))

    def shift(self, taps: int) -> None:
        self.smoother.shift(taps)
        self._hyperparameters.shift(taps)

    def _analyse(self, signals: Array) -> Array:
        """(bands, channels, band samples)."""
        return np.ascontiguousarray(self._bank.analyse(signals).transpose(1, 0, 2))

    def _missing_fractions(self, missing: Array) -> Array:
        """Of each band sample's window, as (mics, band samples)."""
        if not missing.any():
            return np.zeros((len(missing), self._samples))
        window = self._bank.window
        frames = np.lib.stride_tricks.sliding_window_view(missing, len(window), axis=1)[:, :: self._bank.step]
        return np.asarray(frames @ window**2 / (window @ window))

    def _follow_unknown(self, start: int, innovation_weights: Array) -> None:
        """As far as its innovations were scaled down, a microphone loses what the motion has changed."""
        phases = prior.phases(self._bank.top_hz, self._speed.speed_m_s * self._stage_s)[:, None]
        angles = np.arcsin(np.sqrt(self._unknown)) + (1 - innovation_weights) * phases / 2
        lost = np.sin(np.minimum(angles, np.pi / 2)) ** 2
        self._unknown = lost * np.exp(-innovation_weights * self._stage_s / RECOVERY_S)
        self._unknown_at.append((start, lost))

    def _choose_speed(self, observations: Observations, weights: Array) -> None:
        if self.given_speed_m_s is None:
            self._speed.choose(partial(self.smoother.log_likelihoods, observations, weights), self.expected_speed_m_s)
        self._speeds_m_s.append(self._speed.speed_m_s)
        held = median(self._speeds_m_s)
        self.figures.top_speed_m_s = max(held, self.figures.top_speed_m_s * (len(self._speeds_m_s) == SPEED_STAGES))

    def _run_past(self, known: Sequence[Known], start: int, observations: Observations, weights: Array) -> None:
        """Cut the stage at each known RIR, which is a stage of no length that observes every tap."""
        feed, mic, noise = observations
        variances = self._hyperparameters.variances
        times = start + np.arange(self._samples)
        identity = np.eye(feed.shape[1], dtype=np.complex64)
        edges = [start, *(each.time for each in known), start + self._samples]
        for index, (begin, end) in enumerate(pairwise(edges)):
            if index:
                error = KNOWN_ERROR * (variances + variances.mean(axis=1, keepdims=True)) + TINY
                of_rir = Observations(np.tile(identity, (len(feed), 1, 1)), known[index - 1].taps, error)
                self.smoother.advance(Span(begin, 0, (0,) * len(identity), 0), of_rir, weights)
            if end > begin:
                inside = (times >= begin) & (times < end)
                moments = (times - begin).clip(0, end - begin)
                span = Span(begin, end - begin, tuple(moments), self._speed.speed_m_s)
                self.smoother.advance(span, Observations(feed * inside, mic * inside, noise.copy()), weights)

    def _scale_mics(self, mic_powers: Array, rows: Array, is_best: Array) -> None:
        """Microphones share P, so each counts by its power beside the loudest, over the times that the feed plays."""
        powers = mic_powers[2:].sum(axis=(0, 2)) * power(rows[2:, PRECURSORS :: self.taps]).sum()
        as_before = self._mic_powers * (powers[is_best].sum() / (self._mic_powers[is_best].sum() + TINY))
        self._mic_powers *= np.exp(-self._stage_s / MIC_TIME_CONSTANT_S)
        self._mic_powers += np.where(is_best | ~(as_before > 0), powers, as_before)
        if self._mic_powers.any():
            self.scales = self._mic_powers / self._mic_powers.max()

    def _mic_weights(self, is_best: Array | bool = True) -> Array:
        alive = self.scales > 1 / MIC_RANGE
        alive = alive & is_best if (alive & is_best).any() else alive
        return alive / (self.scales + TINY) / alive.sum()
