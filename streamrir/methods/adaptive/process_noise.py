"""Q for the adaptive tracker: three shapes, each with a weight that follows the evidence.

    Q = q₁ (recent corrections' outer product) + q₂ (the slope's envelope and spectrum) + q₃ I

The first puts uncertainty where, in time and frequency, the model has lately been wrong. The second
is what diffuse motion does to any RIR. The third lets sound appear where there was none.

Each weight climbs the likelihood. ψᵢ = ∂h/∂log qᵢ is carried along; when the next errors point along
X ψᵢ, a larger qᵢ would have predicted them. Noise and a near talker point nowhere in particular.
"""

import math

import numpy as np

from streamrir.basics.signals import TINY, Array
from streamrir.methods.kalman import by_tile

SHAPES = 3
# Weights are the share of the RIR's energy that is renewed in a block.
START_WEIGHTS = (2.5e-4, 2.5e-4, 1e-5)  # the middle of the range that moving microphones need
COLD_WEIGHTS = (2.5e-4, 2.5e-4, 2.5e-3)  # with no RIR yet, sound may turn up at any tap
WEIGHT_RANGE = (1e-5, 0.25)  # from alert enough for a change after a rest, to forgetting all in four blocks
WEIGHT_STEP = 0.2  # in log weight for each standard deviation of evidence: a decade in 2 to 10 blocks
SCALE_STEP = 0.35  # how fast all weights follow the innovations' size, which sets P's scale when R is tiny
PLAIN_EVIDENCE = 3.0  # standard deviations that chance seldom gives
LARGEST_RATIO = 3.0  # by which one block may find that size wrong
SENSITIVITY_MEMORY = 0.7  # a block; ψ forgets in about the time that P does

CORRECTION_MEMORY = 0.65  # a block; adds up corrections that agree, and averages out those that do not
SHAPE_MEMORY = 0.9  # a block; short enough to keep up with a moving reflection
CORRECTION_REACH_TAPS = 24  # taps further apart change independently; about one reflection's width
ENVELOPE_REACH_TAPS = 12  # resolves the broad shape of the spectrum, and no more
_ENVELOPE_WINDOW = np.full(9, 1 / 9, np.float32)  # evens out the ripple inside one reflection
ENVELOPE_FLOOR = 0.02  # of its mean, so that quiet stretches can still change
SPECTRUM_FLOOR = 0.05  # likewise for quiet frequencies
SLOPE_FLOOR = 1e-3  # of the expected RIR energy, so that Q does not vanish with the estimate


class ProcessNoise:
    def __init__(self, tiles: int, size: int, mics: int) -> None:
        self._lags = np.abs(np.arange(size) - np.arange(size)[:, None])
        self._correction_taper = np.maximum(0, 1 - self._lags / CORRECTION_REACH_TAPS).astype(np.float32)
        self._corrections = np.zeros((mics, tiles * size), np.float32)
        self._correction_shape = np.zeros((tiles, size, size), np.float32)
        self._envelope_shape = np.zeros((tiles, size, size), np.float32)
        self._scales = np.zeros(SHAPES)
        self._sensitivities: Array = np.zeros((mics, SHAPES, tiles * size), np.float32)  # ψ
        self._weights = np.array(START_WEIGHTS)

    @property
    def sensitivities(self) -> Array:
        """ψ, as (mics, shapes, taps)."""
        return self._sensitivities

    def restart(self, cold: bool) -> None:
        self._weights = np.array(COLD_WEIGHTS if cold else START_WEIGHTS)
        self._corrections[:] = self._correction_shape[:] = self._sensitivities[:] = 0

    def terms(self, slopes: Array, rir_energy: float) -> tuple[Array, Array, float]:
        """Q for RIRs with these (mics, taps) slopes: the tiles of its first two terms, and the third's variance."""
        taps, size = slopes.shape[1], len(self._lags)
        power = np.convolve(np.vecdot(slopes.T, slopes.T) / len(slopes), _ENVELOPE_WINDOW, "same")
        slope_energy = max(float(power.sum()), SLOPE_FLOOR * rir_energy)
        amplitudes = np.sqrt(power + ENVELOPE_FLOOR * slope_energy / taps).reshape(-1, size, 1)
        np.multiply(amplitudes, self._spectrum_shape(slopes), out=self._envelope_shape)
        self._envelope_shape *= amplitudes.mT

        correction_energy = float(np.einsum("tii->", self._correction_shape))
        correction_scale = slope_energy / max(correction_energy, slope_energy * 1e-20, TINY)
        self._scales = self._weights * (correction_scale, 1, rir_energy / taps)
        first, second, third = self._scales.tolist()
        return first * self._correction_shape, second * self._envelope_shape, third

    def weigh(self, evidence: Array, innovation_ratio: float, informative: float) -> None:
        """Move the weights.

        `evidence` is in standard deviations for each shape, `innovation_ratio` is the measured over the
        expected size of the innovations, and `informative` falls from 1 to 0 as the block teaches less.
        """
        change = WEIGHT_STEP * evidence + SCALE_STEP * math.log(
            min(max(innovation_ratio, 1 / LARGEST_RATIO), LARGEST_RATIO)
        )
        # In a pause the weights would only wander, but plain evidence of a change counts even then.
        plain = WEIGHT_STEP * (evidence - evidence.clip(-PLAIN_EVIDENCE, PLAIN_EVIDENCE))
        self._weights = (self._weights * np.exp(informative * change + (1 - informative) * plain)).clip(*WEIGHT_RANGE)

    def remember(self, corrections: Array, scores: Array, filtered_sensitivities: Array) -> None:
        """Take in a block's (mics, taps) corrections Δh and likelihood gradients Xᵀ S⁻¹ e, and ψ after its update."""
        tiles = len(self._correction_shape)
        self._sensitivities = SENSITIVITY_MEMORY * filtered_sensitivities
        for index, shape in enumerate([self._correction_shape, self._envelope_shape]):
            pull = (by_tile(scores, tiles) @ shape).transpose(1, 0, 2).reshape(scores.shape)
            self._sensitivities[:, index] += self._scales[index] * pull
        self._sensitivities[:, 2] += self._scales[2] * scores

        self._corrections = CORRECTION_MEMORY * self._corrections + corrections
        recent = by_tile(self._corrections, tiles)
        outer = recent.mT * recent if len(corrections) == 1 else recent.mT @ recent.copy()
        self._correction_shape *= SHAPE_MEMORY
        outer *= self._correction_taper
        self._correction_shape += outer

    def _spectrum_shape(self, slopes: Array) -> Array:
        """The slopes' autocorrelation as a tapered Toeplitz tile."""
        reach = min(ENVELOPE_REACH_TAPS, len(self._lags))
        padded = np.concatenate([slopes, np.zeros((len(slopes), reach), np.float32)], axis=1).ravel()
        correlation = np.correlate(padded, padded[: 1 - reach])
        tapered = np.zeros(len(self._lags), np.float32)
        tapered[:reach] = correlation / (correlation[0] + TINY) * (1 - np.arange(reach) / reach)
        tapered[0] = 1 + SPECTRUM_FLOOR
        return tapered[self._lags]
