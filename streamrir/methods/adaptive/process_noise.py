"""Q for the adaptive tracker: three shapes, each with a weight that follows the evidence.

    Q = q₁ (recent corrections' outer product) + q₂ (the slope's envelope and spectrum) + q₃ I

The first puts uncertainty where, in time and frequency, the model has lately been wrong. The second
is what diffuse motion does to any RIR. The third lets sound appear where there was none.

Each weight climbs the likelihood. ψᵢ = ∂h/∂log qᵢ is carried along; when the next errors point along
X ψᵢ, a larger qᵢ would have predicted them. Noise and a near talker point nowhere in particular.
"""

import math

import numpy as np

from streamrir.basics.machine.algebra import copy, dot
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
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
        self._outer = np.zeros((tiles, size, size), np.float32)  # the first shape
        # The second is one matrix for the spectrum, with each tile's envelope on both sides of it.
        self._spectrum, self._envelope = np.zeros((size, size), np.float32), np.zeros((tiles, size), np.float32)
        self._scales = np.zeros(SHAPES)
        self._sensitivities: Array = np.zeros((SHAPES, mics, tiles * size), np.float32)  # ψ
        self._weights = np.array(START_WEIGHTS)

    @property
    def sensitivities(self) -> Array:
        """ψ, as (shapes, mics, taps). The update takes it through the Kalman gain in place."""
        return self._sensitivities

    def restart(self, cold: bool) -> None:
        self._weights = np.array(COLD_WEIGHTS if cold else START_WEIGHTS)
        self._corrections[:] = self._outer[:] = self._envelope[:] = self._sensitivities[:] = 0

    def hold_back(self, share: float) -> None:
        """Allow only this share of the change that moving microphones need."""
        self._weights = np.minimum(self._weights, max(share * BRISK_WEIGHT, WEIGHT_RANGE[0]))

    def add_to(self, covariance: Array, slopes: Array, rir_energy: float) -> float:
        """Add Q's first two terms to P's tiles, for these (mics, taps) slopes. Returns the third's variance."""
        slope_energy = _draw_envelope(slopes, rir_energy, self._spectrum, self._envelope.reshape(-1))
        shapes = self._outer, self._spectrum, self._envelope
        return float(_add(*shapes, self._scales, self._weights, slope_energy, rir_energy, covariance))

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

    def remember(self, corrections: Array, scores: Array) -> None:
        """Take in a block's (mics, taps) corrections Δh and likelihood gradients Xᵀ S⁻¹ e."""
        _carry(self._outer, self._spectrum, self._envelope, self._scales, scores, self._sensitivities)
        _draw_corrections(corrections, self._correction_taper, self._corrections, self._outer)


_F2, _F3 = "f4[:, ::1]", "f4[:, :, ::1]"
_SHAPES = f"{_F3}, {_F2}, {_F2}, f8[::1]"  # with their scales


@compiled(f"f8({_F2}, f8, {_F2}, f4[::1])", allocates=True)
def _draw_envelope(slopes: Array, rir_energy: float, toeplitz: Array, envelope: Array) -> float:
    """The slopes' tapered autocorrelation as a matrix, and their envelope. Returns their energy."""
    (mics, taps), size = slopes.shape, len(toeplitz)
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
    evened = np.zeros(taps)
    for tap in range(taps):
        for near in range(width):
            evened[tap] += powers[tap + near]
        slope_energy += evened[tap]
    slope_energy = max(slope_energy, SLOPE_FLOOR * rir_energy)
    for tap in range(taps):
        envelope[tap] = np.sqrt(evened[tap] + ENVELOPE_FLOOR * slope_energy / taps)
    for row in range(size):
        copy(spectrum[size - 1 - row :], toeplitz[row])
    return slope_energy


@compiled(f"f8({_SHAPES}, f8[::1], f8, f8, {_F3})", allocates=True)
def _add(
    outer: Array,
    spectrum: Array,
    envelope: Array,
    scales: Array,
    weights: Array,
    slope_energy: float,
    rir_energy: float,
    covariance: Array,
) -> float:
    """Set each term's scale, and add the first two. Returns the third."""
    (tiles, size, _), correction_energy = outer.shape, 0.0
    for tile in range(tiles):
        for tap in range(size):
            correction_energy += outer[tile, tap, tap]
    scales[0] = weights[0] * slope_energy / max(correction_energy, slope_energy * 1e-20, TINY)
    scales[1], scales[2] = weights[1], weights[2] * rir_energy / (tiles * size)
    sides, scale = np.empty((size, size), np.float32), np.float32(scales[0])
    for tile in range(tiles):
        multiply(np.float32(scales[1]), envelope[tile : tile + 1].T, envelope[tile : tile + 1], 0, sides)
        target, first, second, both = covariance[tile].ravel(), outer[tile].ravel(), spectrum.ravel(), sides.ravel()
        for at in range(len(target)):
            target[at] += scale * first[at] + second[at] * both[at]
    return scales[2]


@compiled(f"void({_SHAPES}, {_F2}, {_F3})", allocates=True)
def _carry(outer: Array, spectrum: Array, envelope: Array, scales: Array, scores: Array, sensitivities: Array) -> None:
    """ψᵢ = memory · ψᵢ + Qᵢ Xᵀ S⁻¹ e"""
    size, memory, sides = len(spectrum), np.float32(SENSITIVITY_MEMORY), envelope.ravel()
    for tile in range(len(outer)):
        taps = slice(tile * size, (tile + 1) * size)
        multiply(np.float32(scales[0]), scores[:, taps], outer[tile], memory, sensitivities[0, :, taps])
    shaped = np.empty(len(sides), np.float32)
    for mic in range(len(scores)):
        multiply(np.float32(scales[1]), (sides * scores[mic]).reshape(-1, size), spectrum, 0, shaped.reshape(-1, size))
        for tap in range(len(sides)):
            sensitivities[1, mic, tap] = memory * sensitivities[1, mic, tap] + sides[tap] * shaped[tap]
            sensitivities[2, mic, tap] = memory * sensitivities[2, mic, tap] + scales[2] * scores[mic, tap]


@compiled(f"void({_F2}, {_F2}, {_F2}, {_F3})", allocates=True)
def _draw_corrections(newest: Array, taper: Array, corrections: Array, outer: Array) -> None:
    size, products = len(taper), np.empty(taper.shape, np.float32)
    for mic in range(len(newest)):
        for tap in range(newest.shape[1]):
            corrections[mic, tap] = np.float32(CORRECTION_MEMORY) * corrections[mic, tap] + newest[mic, tap]
    for tile in range(len(outer)):
        own = corrections[:, tile * size : (tile + 1) * size]
        multiply(1, own.T, own, 0, products)
        target, added, shares = outer[tile].ravel(), products.ravel(), taper.ravel()
        for at in range(len(target)):
            target[at] = np.float32(SHAPE_MEMORY) * target[at] + shares[at] * added[at]
