"""Q for the adaptive tracker: three shapes, each with a weight that is tuned by `score_ascent`.

    Q = q₁ (recent corrections' outer product) + q₂ (the slope's envelope and spectrum) + q₃ I

The first puts variance where, in time and frequency, the model has lately been wrong. The second is what diffuse motion
does to any RIR. The third, which is the paper's Q, lets sound appear where there was none. The first two are our own:
with the third alone, a filter that is quick enough for one moving reflection is noisy at every other tap.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, copy, dot, empty, multiply, subroutine, zeros
from streamrir.jit.layouts import Double, Matrices, Matrix, Vector
from streamrir.methods.kalman import trace
from streamrir.methods.score_ascent import ScoreAscent, ascend

SHAPES = 3
# From alert enough for a change after a rest, to forgetting all in four blocks; a decade takes 2 to 10 blocks. The
# first two start in the middle of the range that moving microphones need, and the third at the least.
TUNING = ScoreAscent(initial=2.5e-4, least=1e-5, most=0.25, step=0.2, forgetting=0.7)
BRISK_WEIGHT = 0.025  # about the most that plain motion needs
MATCHING_WEIGHT = 1.75  # of covariance matching beside the score; it sets P's scale when R is tiny

CORRECTION_FORGETTING = 0.65  # a block; adds up corrections that agree, and averages out those that do not
SHAPE_FORGETTING = 0.9  # a block; short enough to keep up with a moving reflection
CORRECTION_REACH_TAPS = 24  # taps further apart change independently; about one reflection's width
SPECTRUM_REACH_TAPS = 12  # resolves the broad shape of the spectrum, and no more
ENVELOPE_RADIUS_TAPS = 4  # evens out the ripple inside one reflection
ENVELOPE_FLOOR = 0.02  # of its mean, so that quiet stretches can still change


class _Shapes(NamedTuple):
    """Q = scales[0] outer + scales[1] diag(envelope) spectrum diag(envelope) + scales[2] I, in each of P's tiles."""

    outer: Matrices
    spectrum: Matrix  # a Toeplitz matrix, the same for all tiles
    envelope: Matrix  # (tiles, taps of a tile)
    scales: Double[Vector]


class ProcessNoise:
    def __init__(self, tiles: int, size: int, mics: int) -> None:
        lags = np.abs(np.arange(size) - np.arange(size)[:, None])
        self._taper = np.maximum(0, 1 - lags / CORRECTION_REACH_TAPS).astype(np.float32)
        self._corrections = np.zeros((mics, tiles * size), np.float32)
        self._shapes = _Shapes(
            outer=np.zeros((tiles, size, size), np.float32),
            spectrum=np.zeros((size, size), np.float32),
            envelope=np.zeros((tiles, size), np.float32),
            scales=np.zeros(SHAPES),
        )
        # ψ. The measurement update takes it through the Kalman gain in place.
        self.sensitivities = np.zeros((SHAPES, mics, tiles * size), np.float32)
        self.restart()

    def restart(self) -> None:
        self._weights = np.array([TUNING.initial, TUNING.initial, TUNING.least])
        self._corrections[:] = self._shapes.outer[:] = self._shapes.envelope[:] = self.sensitivities[:] = 0

    def hold_back(self, observability: float) -> None:
        """Allow only this fraction of the change that moving microphones need."""
        self._weights = np.minimum(self._weights, max(observability * BRISK_WEIGHT, TUNING.least))

    def add_to(self, covariance: Array, slopes: Array, rir_energy: float) -> float:
        """Add Q's first two terms to P's tiles, for these (mics, taps) slopes. Returns the third's variance."""
        return float(_add(self._shapes, self._weights, slopes, rir_energy, covariance))

    def tune(self, scores: Array, innovation_ratio: float) -> None:
        """Move the weights by their standard scores, and all by the measured over the expected innovation power."""
        matching = MATCHING_WEIGHT * math.log(max(innovation_ratio, TINY))
        for shape, score in enumerate(scores.tolist()):
            self._weights[shape] = ascend(TUNING, self._weights[shape], score + matching)

    def learn(self, corrections: Array, gradients: Array) -> None:
        """Take in a block's (mics, taps) corrections Δh and likelihood gradients Xᵀ S⁻¹ e."""
        _advance_sensitivities(self._shapes, gradients, self.sensitivities)
        _update_outer(corrections, self._taper, self._corrections, self._shapes.outer)


@subroutine(allocates=True)
def _set_spectrum(slopes: Matrix, toeplitz: Matrix) -> None:
    """The slopes' autocorrelation under a Bartlett window, as a matrix."""
    size = len(toeplitz)
    correlations = zeros(2 * size - 1, np.float32)
    reach = min(SPECTRUM_REACH_TAPS, size)
    energy = TINY
    for lag in range(reach):
        correlation = 0.0
        for mic in range(len(slopes)):
            correlation += dot(slopes[mic, lag:], slopes[mic])
        energy += correlation * (lag == 0)
        correlations[size - 1 - lag] = correlations[size - 1 + lag] = correlation / energy * (1 - lag / reach)
    for row in range(size):
        copy(correlations[size - 1 - row :], toeplitz[row])


@subroutine(allocates=True)
def _set_envelope(slopes: Matrix, envelope: Vector) -> float:
    """The slopes' RMS about each tap. Returns their energy."""
    mics, taps = slopes.shape
    width = 2 * ENVELOPE_RADIUS_TAPS + 1
    slope_energy = 0.0
    powers, averaged = zeros(taps + width - 1, np.float64), zeros(taps, np.float64)
    for mic in range(mics):
        for tap in range(taps):
            powers[tap + ENVELOPE_RADIUS_TAPS] += np.float64(slopes[mic, tap]) ** 2 / (mics * width)
    for tap in range(taps):
        for near in range(width):
            averaged[tap] += powers[tap + near]
        slope_energy += averaged[tap]
    for tap in range(taps):
        envelope[tap] = np.sqrt(averaged[tap] + ENVELOPE_FLOOR * slope_energy / taps)
    return slope_energy


@compiled(allocates=True)
def _add(shapes: _Shapes, weights: Double[Vector], slopes: Matrix, rir_energy: float, covariance: Matrices) -> float:
    """Scale each term to its weight, and add the first two. Returns the third."""
    outer, spectrum, envelope, scales = shapes
    tiles, size = envelope.shape
    _set_spectrum(slopes, spectrum)
    slope_energy = _set_envelope(slopes, envelope.reshape(-1))
    scales[0] = weights[0] * slope_energy / max(trace(outer), slope_energy * 1e-20, TINY)
    scales[1] = weights[1]
    scales[2] = weights[2] * rir_energy / (tiles * size)
    sides = empty((size, size), np.float32)
    scale = np.float32(scales[0])
    for tile in range(tiles):
        multiply(np.float32(scales[1]), envelope[tile : tile + 1].T, envelope[tile : tile + 1], 0, sides)
        target = covariance[tile].ravel()
        first = outer[tile].ravel()
        second = spectrum.ravel()
        both = sides.ravel()
        for at in range(len(target)):
            target[at] += scale * first[at] + second[at] * both[at]
    return scales[2]


@compiled(allocates=True)
def _advance_sensitivities(shapes: _Shapes, gradients: Matrix, sensitivities: Matrices) -> None:
    """ψᵢ = forgetting · ψᵢ + Qᵢ Xᵀ S⁻¹ e"""
    outer, spectrum, envelope, scales = shapes
    size = len(spectrum)
    kept = np.float32(TUNING.forgetting)
    sides = envelope.ravel()
    for tile in range(len(outer)):
        taps = slice(tile * size, (tile + 1) * size)
        multiply(np.float32(scales[0]), gradients[:, taps], outer[tile], kept, sensitivities[0, :, taps])
    weighted, shaped = empty(len(sides), np.float32), empty(len(sides), np.float32)
    for mic in range(len(gradients)):
        for tap in range(len(sides)):
            weighted[tap] = sides[tap] * gradients[mic, tap]
        multiply(np.float32(scales[1]), weighted.reshape(-1, size), spectrum, 0, shaped.reshape(-1, size))
        for tap in range(len(sides)):
            sensitivities[1, mic, tap] = kept * sensitivities[1, mic, tap] + sides[tap] * shaped[tap]
            sensitivities[2, mic, tap] = kept * sensitivities[2, mic, tap] + scales[2] * gradients[mic, tap]


@compiled(allocates=True)
def _update_outer(newest: Matrix, taper: Matrix, corrections: Matrix, outer: Matrices) -> None:
    """The running sum of the corrections, and that of its tapered outer product."""
    size = len(taper)
    products = empty(taper.shape, np.float32)
    for mic in range(len(newest)):
        for tap in range(newest.shape[1]):
            corrections[mic, tap] = np.float32(CORRECTION_FORGETTING) * corrections[mic, tap] + newest[mic, tap]
    for tile in range(len(outer)):
        own = corrections[:, tile * size : (tile + 1) * size]
        multiply(1, own.T, own, 0, products)
        target, added, weights = outer[tile].ravel(), products.ravel(), taper.ravel()
        for at in range(len(target)):
            target[at] = np.float32(SHAPE_FORGETTING) * target[at] + weights[at] * added[at]
