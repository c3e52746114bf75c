"""The variances k of each band's taps and its noise R, learned as the audio comes.

Both follow MacKay's rule for the likeliest variance: what the estimate holds, over how much of it the data decided.

    k = Σ |ĝ|² / Σ (1 − P / k)        R ← R |S⁻¹ e|² / tr S⁻¹

The sums run over the recent past and the neighbouring bands. Where the data decides little, k stays near the
level that the signals suggest, times a decay. That is learned by the same rule from many more bands, and so far sooner.
"""

import numpy as np

from streamrir.basics.settings import LONGEST_BLOCK_S
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import smoothed
from streamrir.basics.taps import slide
from streamrir.methods.level import Level
from streamrir.methods.smooth.bank import PRECURSORS, Bank

LEVEL_REACH, DECAY_REACH, NOISE_REACH = 2, 4, 2  # bands on each side that are pooled
LEVEL_POOLING = 1e-6
STRONG_SHARE = 0.25  # of the bands, those in which the feed is loudest, set the typical level
LOUDEST_BAND = 3.0  # where the feed is too weak to tell, a band's RIR is not thought louder than this times that
DECAY_MEMORY_S = 1.0
PRIOR_WEIGHT = 0.2  # in fully known taps
SHAPE_GROUPS = 5  # of bands, between which that decay is interpolated
SHAPE_MEMORY_S = 0.25  # short, as each estimate is only a step from the last
SHAPE_PRIOR_WEIGHT = 0.02  # in fully known taps
FIRST_NOISE = 0.2  # of a band's power; with less, real noise would be taken for fast motion
QUICK_STAGES = 4.0  # R takes whole steps for this many, and then ever smaller ones
NOISE_MEMORY_S = 0.25
NOISE_STEP_RANGE = (0.2, 3.0)  # of the ratio that one stage may find R wrong by
FEED_MEMORY_S = 4.0
KNOWN_WEIGHT = 0.5  # of a known RIR's powers, beside all that was learned


class Powers:
    def __init__(self, bank: Bank, decay: Array, samples: int) -> None:
        """`decay` is the prior's, as (loudspeakers, taps). Stages are `samples` band samples long."""
        bands, taps, self._each = bank.bands, decay.size, decay.shape[1]
        self._decay, self._stage_s = decay.ravel(), samples * bank.step_s
        self._level = Level(bands, self._stage_s / LONGEST_BLOCK_S, LEVEL_POOLING)
        self._noise_ages = np.zeros(bands)  # in stages
        self._feed_powers, self._levels = np.zeros((2, bands))
        self._sums: Array = np.zeros((2, bands, taps))
        self._shape_sums: Array = np.zeros((2, SHAPE_GROUPS, taps))
        self._groups = np.maximum(
            1 - np.abs(np.linspace(0, SHAPE_GROUPS - 1, bands)[:, None] - np.arange(SHAPE_GROUPS)), 0
        )
        self._unknown = np.ones((bands, taps))  # P / k
        self.variances: Array = np.zeros((bands, taps))  # k
        self.noise = np.zeros(bands)  # R

    def hear(self, feed_powers: Array, mic_power: Array, error_power: Array) -> Array:
        """Take the coming stage's powers, the feed's by tap. Returns the bands that are lost."""
        feed_power = feed_powers @ self._decay
        lost, _ = self._level.observe(
            smoothed(
                np.array([feed_power, feed_powers[:, PRECURSORS :: self._each].mean(axis=1), mic_power, error_power]),
                LEVEL_REACH,
            )
        )
        self._feed_powers = np.exp(-self._stage_s / FEED_MEMORY_S) * self._feed_powers + feed_power
        strong = self._feed_powers >= np.quantile(self._feed_powers, 1 - STRONG_SHARE)
        self._levels = np.minimum(self._level.energies, LOUDEST_BAND * np.median(self._level.energies[strong]))
        self.clear(lost)
        heard = smoothed(mic_power, NOISE_REACH)
        self.noise = np.where(self.noise == 0, FIRST_NOISE * heard, np.minimum(self.noise, heard))
        return lost

    def expect(self, tap_powers: Array) -> None:
        """Take |g|² of a known RIR."""
        self._sums += KNOWN_WEIGHT * (np.array([tap_powers, np.ones_like(tap_powers)]) - self._sums)

    def clear(self, bands: Array) -> None:
        self._sums[:, bands] = self.variances[bands] = self._unknown[bands] = self.noise[bands] = 0
        self._noise_ages[bands] = 0

    def shift(self, taps: int) -> None:
        self._sums, self._shape_sums, self.variances = (
            slide(each.reshape(-1, self._each), taps).reshape(each.shape)
            for each in (self._sums, self._shape_sums, self.variances)
        )

    def renew(self, taps: int) -> tuple[Array, Array]:
        """Set k of the first `taps` for the coming stage. Returns what that does to the state, where it is unknown.

        A fall shrinks each tap and its variance by a factor, and a rise adds a variance.
        """
        used, allowed = smoothed(self._sums.mT, DECAY_REACH).mT
        decay = (self._shape_sums[0] + SHAPE_PRIOR_WEIGHT * self._decay) / (self._shape_sums[1] + SHAPE_PRIOR_WEIGHT)
        before = self.variances
        self.variances = np.ascontiguousarray(
            (used + PRIOR_WEIGHT * self._levels[:, None] * (self._groups @ decay)) / (allowed + PRIOR_WEIGHT)
        )
        self.variances.reshape(-1, self._each)[:, taps:] = 0
        factors = 1 / (1 + self._unknown * np.maximum(before / (self.variances + TINY) - 1, 0))
        return np.ascontiguousarray(factors), np.maximum(self.variances - before, 0) * np.where(
            before > 0, self._unknown**2, 1
        )

    def learn(self, tap_powers: Array, doubts: Array, noise: Array, evidence: Array) -> None:
        """Take |ĝ|² and P of each tap after a stage, the R that it was run with, and |S⁻¹ e|² and tr S⁻¹."""
        self._unknown = (doubts / (self.variances + TINY)).clip(0, 1)
        self._sums += min(self._stage_s / DECAY_MEMORY_S, 1) * (np.array([tap_powers, 1 - self._unknown]) - self._sums)
        relative = np.array(
            [tap_powers / np.maximum(self._levels, tap_powers.sum(axis=1) + TINY)[:, None], 1 - self._unknown]
        )
        pooled = (self._groups / self._groups.sum(axis=0)).T @ relative
        self._shape_sums += min(self._stage_s / SHAPE_MEMORY_S, 1) * (pooled - self._shape_sums)
        room = noise * evidence[:, 1]  # about how many samples speak of R
        own = (noise * evidence[:, 0] / (self.noise * evidence[:, 1] + TINY)).clip(*NOISE_STEP_RANGE)
        pull, room = smoothed(np.array([own * room, room]), NOISE_REACH)
        ratio = (pull + TINY) / (room + TINY)
        self._noise_ages += 1
        self.noise = self.noise * ratio ** np.clip(QUICK_STAGES / self._noise_ages, self._stage_s / NOISE_MEMORY_S, 1)
