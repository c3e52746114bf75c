"""Q for the adaptive tracker: three shapes, each with a weight that follows the evidence.

    Q = q₁ (recent corrections' outer product) + q₂ (the slope's envelope and spectrum) + q₃ I

The first puts uncertainty where, in time and frequency, the model has lately been wrong. The second
is what diffuse motion does to any RIR. The third lets sound appear where there was none.

Each weight climbs the likelihood. ψᵢ = ∂h/∂log qᵢ is carried along; when the next errors point along
X ψᵢ, a larger qᵢ would have predicted them. Noise and a near talker point nowhere in particular.
"""

import math

import numpy as np

from streamrir.basics.machine.algebra import dot, multiply
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array

SHAPES = 3
# Weights are the share of the RIR's energy that is renewed in a block.
START_WEIGHTS = (2.5e-4, 2.5e-4, 1e-5)  # the middle of the range that moving microphones need
COLD_WEIGHTS = (2.5e-4, 2.5e-4, 2.5e-3)  # with no RIR yet, sound may turn up at any tap
WEIGHT_RANGE = (1e-5, 0.25)  # from alert enough for a change after a rest, to forgetting all in four blocks
BRISK_WEIGHT = 0.025  # about the most that plain motion needs
WEIGHT_STEP = 0.2  # in log weight for each standard deviation of evidence: a decade in 2 to 10 blocks
SCALE_STEP = 0.35  # how fast all weights follow the innovations' size, which sets P's scale when R is tiny
PLAIN_EVIDENCE = 3.0  # standard deviations that chance seldom gives
LARGEST_RATIO = 3.0  # by which one block may find that size wrong
SENSITIVITY_MEMORY = 0.7  # a block; ψ forgets in about the time that P does

CORRECTION_MEMORY = 0.65  # a block; adds up corrections that agree, and averages out those that do not
SHAPE_MEMORY = 0.9  # a block; short enough to keep up with a moving reflection
CORRECTION_REACH_TAPS = 24  # taps further apart change independently; about one reflection's width
ENVELOPE_REACH_TAPS = 12  # resolves the broad shape of the spectrum, and no more
RIPPLE_REACH_TAPS = 4  # on each side; evens out the ripple inside one reflection
ENVELOPE_FLOOR = 0.02  # of its mean, so that quiet stretches can still change
SPECTRUM_FLOOR = 0.05  # likewise for quiet frequencies
SLOPE_FLOOR = 1e-3  # of the expected RIR energy, so that Q does not vanish with the estimate


class ProcessNoise:
    def __init__(self, tiles: int, size: int, mics: int) -> None:
        lags = np.abs(np.arange(size) - np.arange(size)[:, None])
        self._correction_taper = np.maximum(0, 1 - lags / CORRECTION_REACH_TAPS).astype(np.float32)
        self._corrections = np.zeros((mics, tiles * size), np.float32)
        self._shapes = np.zeros((2, tiles, size, size), np.float32)  # the first two
        self._tiles = np.zeros((tiles, size, size), np.float32)
        self._scales = np.zeros(SHAPES)
        self._sensitivities: Array = np.zeros((mics, SHAPES, tiles * size), np.float32)  # ψ
        self._weights = np.array(START_WEIGHTS)

    @property
    def sensitivities(self) -> Array:
        """ψ, as (mics, shapes, taps)."""
        return self._sensitivities

    def restart(self, cold: bool) -> None:
        self._weights = np.array(COLD_WEIGHTS if cold else START_WEIGHTS)
        self._corrections[:] = self._shapes[:] = self._sensitivities[:] = 0

    def hold_back(self, share: float) -> None:
        """Allow only this share of the change that moving microphones need."""
        self._weights = np.minimum(self._weights, max(share * BRISK_WEIGHT, WEIGHT_RANGE[0]))

    def terms(self, slopes: Array, rir_energy: float) -> tuple[Array, float]:
        """Q for RIRs with these (mics, taps) slopes: the tiles of its first two terms, and the third's variance."""
        slope_energy = _draw_envelope(slopes, rir_energy, self._shapes[1])
        _add_up(self._shapes, self._weights, slope_energy, rir_energy, self._scales, self._tiles)
        return self._tiles, self._scales[2]

    def weigh(self, evidence: Array, innovation_ratio: float, informative: float) -> None:
        """Move the weights.

        `evidence` is in standard deviations for each shape, `innovation_ratio` is the measured over the
        expected size of the innovations, and `informative` falls from 1 to 0 as the block teaches less.
        """
        common = SCALE_STEP * math.log(min(max(innovation_ratio, 1 / LARGEST_RATIO), LARGEST_RATIO))
        for shape, own in enumerate(evidence.tolist()):
            # In a pause the weights would only wander, but plain evidence of a change counts even then.
            plain = own - min(max(own, -PLAIN_EVIDENCE), PLAIN_EVIDENCE)
            change = informative * (WEIGHT_STEP * own + common) + (1 - informative) * WEIGHT_STEP * plain
            self._weights[shape] = min(max(self._weights[shape] * math.exp(change), WEIGHT_RANGE[0]), WEIGHT_RANGE[1])

    def remember(self, corrections: Array, scores: Array, filtered_sensitivities: Array) -> None:
        """Take in a block's (mics, taps) corrections Δh and likelihood gradients Xᵀ S⁻¹ e, and ψ after its update."""
        self._sensitivities = filtered_sensitivities
        _carry(self._sensitivities, scores, self._shapes, self._scales)
        self._corrections = CORRECTION_MEMORY * self._corrections + corrections
        _draw_corrections(self._corrections, self._correction_taper, self._shapes[0])


@compiled("f8(f4[:, ::1], f8, f4[:, :, ::1])", allocates=True)
def _draw_envelope(slopes: Array, rir_energy: float, shape: Array) -> float:
    """The slopes' tapered autocorrelation, with their envelope on both sides of it. Returns their energy."""
    (mics, taps), size = slopes.shape, shape.shape[1]
    powers, spectrum = np.zeros(taps + 2 * RIPPLE_REACH_TAPS), np.zeros(2 * size - 1, np.float32)
    width, reach, slope_energy, first = 2 * RIPPLE_REACH_TAPS + 1, min(ENVELOPE_REACH_TAPS, size), 0.0, TINY
    for lag in range(reach):
        correlation = 0.0
        for mic in range(mics):
            correlation += dot(slopes[mic, lag:], slopes[mic])
        first += correlation * (lag == 0)
        spectrum[size - 1 - lag] = spectrum[size - 1 + lag] = correlation / first * (1 - lag / reach)
    spectrum[size - 1] = 1 + SPECTRUM_FLOOR
    for mic in range(mics):
        for tap in range(taps):
            powers[tap + RIPPLE_REACH_TAPS] += np.float64(slopes[mic, tap]) ** 2 / (mics * width)
    for tap in range(taps):
        for near in range(1, width):
            powers[tap] += powers[tap + near]
        slope_energy += powers[tap]
    slope_energy, amplitudes = max(slope_energy, SLOPE_FLOOR * rir_energy), np.zeros(taps, np.float32)
    for tap in range(taps):
        amplitudes[tap] = np.sqrt(powers[tap] + ENVELOPE_FLOOR * slope_energy / taps)
    for tile in range(len(shape)):
        own = amplitudes[tile * size :]
        for row in range(size):
            lags, amplitude = spectrum[size - 1 - row :], own[row]
            for column in range(size):
                shape[tile, row, column] = amplitude * lags[column] * own[column]
    return slope_energy


@compiled("void(f4[:, :, :, ::1], f8[::1], f8, f8, f8[::1], f4[:, :, ::1])")
def _add_up(shapes: Array, weights: Array, slope_energy: float, rir_energy: float, scales: Array, out: Array) -> None:
    """Set each term's scale, and add the first two."""
    (tiles, size, _), correction_energy = out.shape, 0.0
    for tile in range(tiles):
        for tap in range(size):
            correction_energy += shapes[0, tile, tap, tap]
    scales[0] = weights[0] * slope_energy / max(correction_energy, slope_energy * 1e-20, TINY)
    scales[1], scales[2] = weights[1], weights[2] * rir_energy / (tiles * size)
    first, second = np.float32(scales[0]), np.float32(scales[1])
    for tile in range(tiles):
        for row in range(size):
            for column in range(size):
                out[tile, row, column] = first * shapes[0, tile, row, column] + second * shapes[1, tile, row, column]


@compiled("void(f4[:, :, ::1], f4[:, ::1], f4[:, :, :, ::1], f8[::1])")
def _carry(sensitivities: Array, scores: Array, shapes: Array, scales: Array) -> None:
    """ψᵢ = memory · ψᵢ + Qᵢ Xᵀ S⁻¹ e"""
    size, memory = shapes.shape[2], np.float32(SENSITIVITY_MEMORY)
    for index in range(2):
        for tile in range(shapes.shape[1]):
            taps = slice(tile * size, (tile + 1) * size)
            multiply(
                np.float32(scales[index]), scores[:, taps], shapes[index, tile], memory, sensitivities[:, index, taps]
            )
    for mic in range(len(scores)):
        for tap in range(scores.shape[1]):
            sensitivities[mic, 2, tap] = memory * sensitivities[mic, 2, tap] + scales[2] * scores[mic, tap]


@compiled("void(f4[:, ::1], f4[:, ::1], f4[:, :, ::1])")
def _draw_corrections(corrections: Array, taper: Array, shape: Array) -> None:
    size = len(taper)
    for mic in range(len(corrections)):
        memory = np.float32(1 if mic else SHAPE_MEMORY)
        for tile in range(len(shape)):
            own = corrections[mic, tile * size :]
            for row in range(size):
                target, correction = shape[tile, row], own[row]
                for column in range(size):
                    target[column] = memory * target[column] + correction * own[column] * taper[row, column]
