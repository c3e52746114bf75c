"""The prior variances k of each band's taps and its noise R, learned by the `evidence` update as the audio comes.

    k = Σ |ĝ|² / Σ (1 − P / k)        R ← R |S⁻¹ e|² / tr S⁻¹

The sums run over the recent past and the neighbouring bands. Where the data determines little, k stays near the band's
`path_gain` times a decay. That decay is learned by the same update from many more bands, and so far sooner.
"""

import math
from statistics import median

import numpy as np

from streamrir.dsp.responses import slide
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.methods.evidence import evidence_update
from streamrir.methods.fixed_lag.forward import Statistics
from streamrir.methods.fixed_lag.stage import TapPrior
from streamrir.methods.path_gain import PathGain
from streamrir.methods.subband.filter_bank import PRECURSORS, FilterBank
from streamrir.settings import LONGEST_BLOCK_S

VARIANCE_RADIUS, NOISE_RADIUS = 4, 2  # bands on each side that are pooled
STRONG_FRACTION = 0.25  # of the bands, those in which the feed is loudest, set the typical gain
LOUDEST_BAND = 3.0  # where the feed is too weak to tell, a band's RIR is not thought louder than this times that
VARIANCE_TIME_CONSTANT_S = 1.0
PRIOR_WEIGHT = 0.2  # in fully determined taps
DECAY_GROUPS = 5  # of bands, between which the decay is interpolated
DECAY_TIME_CONSTANT_S = 0.25  # short, as each estimate is only a step from the last
DECAY_PRIOR_WEIGHT = 0.02  # in fully determined taps
FIRST_NOISE = 0.2  # of a band's power; with less, real noise would be taken for fast motion
LEAST_FIRST_NOISE = 1e-4  # likewise, for a mic that began with zeros; a floor above its own noise costs for seconds
QUICK_STAGES = 4.0  # R takes whole steps for this many, and then ever smaller ones
NOISE_TIME_CONSTANT_S = 0.25
NOISE_STEP_RANGE = (0.2, 3.0)  # of the ratio that one stage may find R wrong by
FEED_TIME_CONSTANT_S = 4.0
KNOWN_WEIGHT = 0.5  # of a known RIR's powers, beside all that was learned


class Hyperparameters:
    def __init__(self, bank: FilterBank, decay: Array, samples: int) -> None:
        """`decay` is the prior's, as (loudspeakers, taps). Stages are `samples` band samples long."""
        bands = bank.bands
        taps = decay.size
        self._each = decay.shape[1]
        self._decay = decay.ravel()
        self._stage_s = samples * bank.step_s
        self._path_gain = PathGain(bands, self._stage_s / LONGEST_BLOCK_S, in_bands=True)
        self._noise_ages = np.zeros(bands)  # in stages
        self._feed_powers, self._gains = np.zeros((2, bands))
        # The evidence: |ĝ|² and 1 − P / k by band, and by group with |ĝ|² over the band's gain.
        self._sums: Array = np.zeros((2, bands, taps))
        self._decay_sums: Array = np.zeros((2, DECAY_GROUPS, taps))
        places = np.linspace(0, DECAY_GROUPS - 1, bands)[:, None]
        self._groups = np.maximum(1 - np.abs(places - np.arange(DECAY_GROUPS)), 0)
        self._unknown = np.ones((bands, taps))  # P / k
        self.variances: Array = np.zeros((bands, taps))  # k
        self.noise = np.zeros(bands)  # R

    def observe(self, feed_powers: Array, mic_power: Array, error_power: Array) -> Array:
        """Take the coming stage's powers, the feed's by tap. Returns the bands that have diverged."""
        feed_power = feed_powers @ self._decay
        newest_power = feed_powers[:, PRECURSORS :: self._each].mean(axis=1)
        diverged, _ = self._path_gain.update(np.array([feed_power, newest_power, mic_power, error_power]))
        self._feed_powers = np.exp(-self._stage_s / FEED_TIME_CONSTANT_S) * self._feed_powers + feed_power
        least_strong = np.sort(self._feed_powers)[-math.ceil(STRONG_FRACTION * len(feed_power))]
        gains = self._path_gain.energies
        self._gains = np.minimum(gains, LOUDEST_BAND * median(gains[self._feed_powers >= least_strong].tolist()))
        self.clear(diverged)
        mic_power = moving_average(mic_power, NOISE_RADIUS)
        self.noise = np.where(self.noise == 0, FIRST_NOISE * mic_power, np.minimum(self.noise, mic_power))
        self.noise = np.maximum(self.noise, LEAST_FIRST_NOISE * mic_power * (self._noise_ages < QUICK_STAGES))
        return diverged

    def expect(self, tap_powers: Array) -> None:
        """Take |g|² of a known RIR."""
        self._sums += KNOWN_WEIGHT * (np.array([tap_powers, np.ones_like(tap_powers)]) - self._sums)

    def clear(self, bands: Array) -> None:
        self._sums[:, bands] = self.variances[bands] = self._unknown[bands] = self.noise[bands] = 0
        self._noise_ages[bands] = 0

    def shift(self, taps: int) -> None:
        self._sums, self._decay_sums, self.variances = (
            slide(each.reshape(-1, self._each), taps).reshape(each.shape)
            for each in (self._sums, self._decay_sums, self.variances)
        )

    def next_prior(self, taps: int) -> TapPrior:
        """k for the coming stage, of the first `taps`. It changes the state as far as that is still unknown."""
        decay = evidence_update(self._decay_sums[0], self._decay_sums[1], self._decay, DECAY_PRIOR_WEIGHT)
        energies, degrees_of_freedom = moving_average(self._sums.mT, VARIANCE_RADIUS).mT
        expected = self._gains[:, None] * (self._groups @ decay)
        variances = evidence_update(energies, degrees_of_freedom, expected, PRIOR_WEIGHT)
        before = self.variances
        self.variances = np.ascontiguousarray(variances)
        self.variances.reshape(-1, self._each)[:, taps:] = 0
        factors = 1 / (1 + self._unknown * np.maximum(before / (self.variances + TINY) - 1, 0))
        added = np.maximum(self.variances - before, 0) * np.where(before > 0, self._unknown**2, 1)
        return TapPrior(self.variances, np.ascontiguousarray(factors), added)

    def learn(self, statistics: Statistics, mic_weights: Array, noise: Array) -> None:
        """Take a stage's results, and the R that it was run with."""
        self._learn_variances(power(statistics.taps) @ mic_weights, statistics.tap_variances)
        energies, degrees_of_freedom = noise * statistics.noise_evidence.T
        ratios = (energies / (self.noise * degrees_of_freedom / noise + TINY)).clip(*NOISE_STEP_RANGE)
        pooled = moving_average(np.array([ratios * degrees_of_freedom, degrees_of_freedom]), NOISE_RADIUS)
        ratios = evidence_update(*pooled)
        self._noise_ages += 1
        pace = np.clip(QUICK_STAGES / self._noise_ages, self._stage_s / NOISE_TIME_CONSTANT_S, 1)
        self.noise = self.noise * ratios**pace

    def _learn_variances(self, tap_powers: Array, posterior_variances: Array) -> None:
        self._unknown = (posterior_variances / (self.variances + TINY)).clip(0, 1)
        newest = np.array([tap_powers, 1 - self._unknown])
        self._sums += min(self._stage_s / VARIANCE_TIME_CONSTANT_S, 1) * (newest - self._sums)
        newest[0] /= np.maximum(self._gains, tap_powers.sum(axis=1) + TINY)[:, None]
        pooled = (self._groups / self._groups.sum(axis=0)).T @ newest
        self._decay_sums += min(self._stage_s / DECAY_TIME_CONSTANT_S, 1) * (pooled - self._decay_sums)
