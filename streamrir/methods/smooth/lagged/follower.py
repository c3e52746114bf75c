"""Takes the band samples as they come, and runs the filter on them with the speed, decay and noise that they show."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamrir.basics.signals import TINY, Array, Channels
from streamrir.basics.spectra import power
from streamrir.basics.taps import fitted
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.lagged.misfit import Misfit
from streamrir.methods.smooth.lagged.powers import Powers
from streamrir.methods.smooth.lagged.sent import LATER_TAPS, regressors, sound_powers
from streamrir.methods.smooth.lagged.speed import Speedometer
from streamrir.methods.smooth.lagged.stages import StageFilter

BEYOND_TAPS = 4  # band taps that are modelled and kept after those asked for
MODEL_ERROR = 3e-4  # of a band's power; motion carries some sound across its edges
MISSING_WEIGHT = 30.0  # the noise where audio is missing, in the power that it would have had
KNOWN_ERROR = 5e-3  # of a measured RIR's power, as its variance
MIC_MEMORY_S = 2.0
MIC_RANGE = 1e12  # a microphone whose power is further below the loudest is dead
UNLIKE_SHARE = 0.7  # of an RIR's power; the tracker's own error is less
SPEED_STAGES = 19  # the top speed is one that held for most of this many; the filter's own overshoots for moments


class Known(NamedTuple):
    """An RIR that is known at one moment."""

    time: float  # in band samples
    taps: Array  # (bands, mics, loudspeakers × taps)


class Follower:
    def __init__(self, bank: Bank, taps: int, channels: Channels, samples: int, top_speed_m_s: float | None) -> None:
        """Serves RIRs of `taps`, in stages of `samples` band samples."""
        self._bank, self._samples, (mics, loudspeakers) = bank, samples, channels
        kept = PRECURSORS + -(-taps // bank.step) + BEYOND_TAPS
        self.taps = max(kept, PRECURSORS + round(prior.LAGGED_RIR_S / bank.step_s))  # for each loudspeaker
        decay = np.tile(prior.decay(self.taps, bank.step_s) / loudspeakers, (loudspeakers, 1))
        # One sum with random signs has, on average, the variance of all the views together.
        views = bank.core_views(kept, taps)
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random((bank.bands, views.shape[2], loudspeakers)))
        self.filter = StageFilter(bank, decay.size, mics, (views @ turns).mT)
        self._stage_s = samples * bank.step_s
        self._powers = Powers(bank, decay, samples)
        self._speedometer = Speedometer(bank, samples, top_speed_m_s)
        self._misfit = Misfit(bank.bands, mics, decay.ravel(), self._stage_s)
        self._mic_powers = np.zeros(mics)
        self.scales = np.ones(mics)  # each microphone's power in P's scale
        self.predicted_energies = np.zeros((2, mics))  # of the mic, and of the error in predicting each stage
        self.speeds_m_s: list[float] = []
        self.top_speed_m_s = 0.0
        self.length = self.taps * bank.step  # in samples, after which the response is taken to be over
        self.given_speed_m_s: float | None = None  # for a feed under which one stage cannot tell it
        self.expected_speed_m_s: float | None = None  # from known positions
        # The samples that a stage needs, ending half a window after its last band sample.
        self.mic_span = (samples - 1 + 2 * bank.reach) * bank.step
        self.feed_span = self.mic_span + (self.taps - 1 - PRECURSORS + LATER_TAPS) * bank.step

    def take(self, start: int, feed: Array, mic: Array, heard: Array, known: Sequence[Known]) -> None:
        """Run the stage that begins at band sample `start`.

        `heard` marks which of the mic's samples are real, and `known` holds the known RIRs of this stage, in order.
        """
        bank, stages = self._bank, self.filter
        # The precursors reach into feed that is yet to come. No mic sample depends on that, so zeros serve.
        sent = np.ascontiguousarray(bank.split(fitted(feed, feed.shape[1] + PRECURSORS * bank.step)).transpose(1, 0, 2))
        feed, tap_feeds = regressors(sent, self.taps, self._samples)
        bands = np.ascontiguousarray(bank.split(mic).transpose(1, 0, 2))
        missing = np.zeros(self._samples) if heard.all() else self._missing_shares(heard)
        whole = missing.max() < 0.5

        weights = self._weigh_mics(bands, feed) if whole else self._weights()
        if self.given_speed_m_s is not None:
            self._speedometer.take_as_given(self.given_speed_m_s)
        errors = bands - stages.predict(feed, self._speedometer.speed_m_s)
        if whole:
            energies = power(np.array([bands, errors])) @ np.full(self._samples, 1 / self._samples)
            self.predicted_energies += energies[:, 2:].sum(axis=1)
            stages.clear(self._powers.hear(tap_feeds, *(energies @ weights)))
        for each in known:
            self._powers.expect(power(each.taps).mT @ weights)
        stages.reweigh(*self._powers.renew(PRECURSORS + self.length // bank.step))

        variances = self._powers.variances
        sound, later = sound_powers(sent, variances, self._samples)
        lacking = MISSING_WEIGHT * missing * (sound + self._powers.noise[:, None])
        noise = self._powers.noise[:, None] + later + MODEL_ERROR * sound + lacking + TINY
        if whole and self.given_speed_m_s is None:
            numbers, *tables = self._speedometer.candidates(self.expected_speed_m_s)
            likelihoods = stages.likelihoods(weights, feed, bands, variances, noise, self._speedometer.probes, *tables)
            self._speedometer.choose(numbers, likelihoods, self.expected_speed_m_s)
        if whole:
            self._log_speed()

        if known:
            self._run_past(known, start, feed, bands, weights, noise)
            return
        moments, speed_m_s = np.arange(self._samples), self._speedometer.speed_m_s
        evidence = stages.advance(start, self._samples, moments, speed_m_s, (feed, bands), weights, variances, noise)
        if not missing.any():
            self._powers.learn(power(stages.taps_now) @ weights, stages.doubts, noise.mean(axis=1), evidence)
            error_gains = energies[1] @ weights / (tap_feeds.mean(axis=1) + TINY)
            stages.add_variance(self._misfit.variances(stages.gradients, weights, error_gains))

    def shift(self, taps: int) -> None:
        self.filter.shift(taps)
        self._powers.shift(taps)

    def forget_unless_like(self, taps: Array) -> None:
        """Clear the bands whose state is far from these (bands, mics, taps), which are known to predict better."""
        gaps, sizes = (power(each).sum(axis=2) @ self._weights() for each in (taps - self.filter.taps_now.mT, taps))
        self.filter.clear(gaps > UNLIKE_SHARE * sizes)
        self._powers.clear(gaps > UNLIKE_SHARE * sizes)

    def _missing_shares(self, heard: Array) -> Array:
        """Of each band sample's window."""
        window = self._bank.window
        frames = np.lib.stride_tricks.sliding_window_view(~heard, len(window))[:: self._bank.step]
        return np.asarray(frames @ window**2 / (window @ window))

    def _run_past(
        self, known: Sequence[Known], start: int, feed: Array, bands: Array, weights: Array, noise: Array
    ) -> None:
        """Cut the stage at each known RIR, which is a stage of no length that observes every tap."""
        variances, speed_m_s = self._powers.variances, self._speedometer.speed_m_s
        times, identity = start + np.arange(self._samples), np.eye(feed.shape[1], dtype=np.complex64)
        edges = [start, *(each.time for each in known), start + self._samples]
        for index, (begin, end) in enumerate(pairwise(edges)):
            if index:
                observed = np.tile(identity, (len(feed), 1, 1)), known[index - 1].taps
                error = KNOWN_ERROR * (variances + variances.mean(axis=1, keepdims=True)) + TINY
                self.filter.advance(begin, 0, np.zeros(len(identity)), 0, observed, weights, variances, error)
            if end > begin:
                inside, moments = (times >= begin) & (times < end), (times - begin).clip(0, end - begin)
                observed = feed * inside, bands * inside
                self.filter.advance(begin, end - begin, moments, speed_m_s, observed, weights, variances, noise.copy())

    def _weigh_mics(self, bands: Array, feed: Array) -> Array:
        """Microphones share P, so each counts by its power beside the loudest, over the times that the feed plays."""
        heard = power(bands[2:]).sum(axis=(0, 2)) * power(feed[2:, PRECURSORS :: self.taps]).sum()
        self._mic_powers = np.exp(-self._stage_s / MIC_MEMORY_S) * self._mic_powers + heard
        if self._mic_powers.any():
            self.scales = self._mic_powers / self._mic_powers.max()
        return self._weights()

    def _weights(self) -> Array:
        alive = self.scales > 1 / MIC_RANGE
        return alive / (self.scales + TINY) / alive.sum()

    def _log_speed(self) -> None:
        self.speeds_m_s = [*self.speeds_m_s[1 - SPEED_STAGES :], self._speedometer.speed_m_s]
        held = float(np.median(self.speeds_m_s))
        self.top_speed_m_s = max(self.top_speed_m_s, held) if len(self.speeds_m_s) == SPEED_STAGES else held
