"""R for the adaptive tracker: the noise's colour, its level, and how it differs between microphones.

Reverberation and talkers are far from white. A short linear predictor whitens them, and rumble is weighed down. Both
are done to the regressors and the errors alike, so the RIR between the two stays as it is. That is the prediction-error
method (van Waterschoot et al. 2007). R's level follows the `evidence`.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.cholesky import invert
from streamrir.dsp.rumble import ALL_OF_EACH, FEWEST_SAMPLES, SHAPES, rumble_shapes, strip_rumble, without_rumble
from streamrir.dsp.signals import TINY, Array
from streamrir.jit import compiled, correlate, dot, empty, subroutine, zeros
from streamrir.jit.layouts import Double, Matrix, Vector
from streamrir.methods.adaptive.regressors import Regressors, combine

WHITENING_ORDER = 16  # enough for the formants of speech
SPECTRUM_FORGETTING = 0.5  # a block; a talker's spectrum holds for about 30 ms
WHITE_FLOOR = 0.02  # whitening lifts no band by more than 17 dB
# Taken alone, the residual's spectrum would mark the tracker's own errors as noise and so keep them.
# Mixing in the feed's spectrum, at this fraction of the echo's power, lets it win only when it is loud.
FEED_WEIGHT = 0.2

FALL_STEP, RISE_STEP = 0.28, 0.5  # a block; underrating the noise does more harm than overrating it
# Errors beyond this many times what P explains are taken as noise in the very block that they come in.
EXCESS_MARGIN = 2.0
EXCESS_FRACTION = 0.7  # of that excess; the rest may be a real change
TONE_WEIGHT = 4.0  # times its power, as white noise that misleads as much
BALANCE_FORGETTING = 0.9  # a block; slow beside R, so that P keeps its scale
USUAL_FORGETTING = 0.995  # a block; slow beside a bang or a sentence
BALANCE_RANGE = 1e6  # a dead microphone must not get an infinite weight

RUMBLE_FORGETTING = 0.9  # a block
RUMBLE_TOLERATED = 4.0  # times the power of the rest; only what is louder is weighed down

_PASS_THROUGH = np.eye(WHITENING_ORDER + 1, dtype=np.float32)[0]


class NoiseLevel(NamedTuple):
    variance: float  # R
    excess_fraction: float  # of the errors' unexplained power, to which a chunk's R is raised


class MeasurementNoise:
    def __init__(self, mics: int, block: int, fixed_variance: float | None) -> None:
        self._fixed = fixed_variance
        self._window = np.hanning(block + WHITENING_ORDER + 2)[1:-1].astype(np.float32)
        self._correlations = np.zeros((3, WHITENING_ORDER + 1))  # of the feed, the residual and the echo
        self.rumble_fractions = np.zeros(SHAPES)  # of each shape, that is taken out
        self._rumble = np.zeros(SHAPES + 1)  # the errors' power in each shape, and in the rest
        self._variance: float | None = None
        self._least_fraction = 0.0  # of the errors' power
        self.is_present = np.ones(mics, bool)  # in this block; the others' errors are zeros, which say nothing of R
        self._mic_powers, self._usual_powers = np.zeros((2, mics))  # of the errors, lately and over seconds
        # Scales each microphone so that all have the same noise, and one P can serve them.
        self.balance = np.ones((mics, 1), np.float32)  # of amplitudes
        self.weights = np.ones(mics)  # of powers

    def restart(self) -> None:
        self._variance = None

    def hold_back(self, observability: float) -> None:
        """For the next block. Under a sweep the reverberation is one tone, which does not average out as noise does."""
        self._least_fraction = (1 - observability) * TONE_WEIGHT

    def whiten(self, feed: Array, errors: Array, echo: Array, observed: slice) -> tuple[Regressors, Array]:
        """Take the (loudspeakers, samples) feed, and the (mics, samples) errors and echo, each with its look-back.

        Returns the regressors and the (mics, observations) errors of the `observed` samples, whitened.
        """
        span = len(self._window)
        weights = _PASS_THROUGH
        if self._fixed is None:
            signals = np.concatenate([feed[:, -span:], self.balance * errors, self.balance * echo])
            shapes = rumble_shapes(WHITENING_ORDER + observed.stop)
            strip_rumble(signals, shapes, ALL_OF_EACH)
            weights = _whitening_filter(signals, len(feed), self._window[: shapes.shape[1]], self._correlations)
        errors = np.ascontiguousarray(_filtered(errors, weights)[:, observed])
        rows = Regressors(
            _filtered(feed, weights),
            observed.start,
            observed.step,
            np.zeros((0, errors.shape[1]), np.float32),
            np.zeros((0, len(feed) * (feed.shape[1] - span + 1)), np.float32),
        )
        if errors.shape[1] >= FEWEST_SAMPLES:
            rows, errors = self._weigh_down_rumble(rows, errors)
        if len(errors) > 1 and self._fixed is None:
            self._balance(np.vecdot(errors, errors))
        return rows, self.balance * errors

    def level(self, errors: Array, first: int) -> NoiseLevel:
        """For this block. The `first` errors give R its start."""
        if self._fixed is not None:
            return NoiseLevel(self._fixed, 0.0)
        if self._variance is None:
            self._variance = float(np.mean(np.square(errors[:, :first], dtype=float))) / 3 + TINY
        least = self._least_fraction * float(np.vdot(errors, errors)) / errors.size
        self._least_fraction = 0.0
        return NoiseLevel(max(self._variance, least), EXCESS_FRACTION)

    def learn(self, estimate: float) -> None:
        """Move toward the variance that best fits the last block."""
        if self._variance is not None and estimate < self._variance:
            self._variance *= (max(estimate, TINY) / self._variance) ** FALL_STEP
        elif self._variance is not None:
            self._variance += RISE_STEP * (estimate - self._variance)

    def _balance(self, powers: Array) -> None:
        """The microphones that are no noisier than usual keep their weights, so that P keeps its meaning for them."""
        present = self.is_present
        self._mic_powers[present] += (1 - BALANCE_FORGETTING) * (powers - self._mic_powers)[present]
        powers = np.maximum(self._mic_powers, self._mic_powers.max() / BALANCE_RANGE) + TINY
        risen = np.where(self._usual_powers > TINY, self._usual_powers / USUAL_FORGETTING, np.inf)
        self._usual_powers = np.minimum(risen, powers)
        self.weights = self._usual_powers.mean() * np.min((powers / self._usual_powers)[present]) / powers
        self.balance = np.sqrt(self.weights).astype(np.float32)[:, None]

    def _weigh_down_rumble(self, rows: Regressors, errors: Array) -> tuple[Regressors, Array]:
        """So short a filter cannot resolve the lowest frequencies, so they are whitened shape by shape."""
        shapes = rumble_shapes(errors.shape[1])
        if not _update_rumble(self.balance * errors, shapes, self._rumble, self.rumble_fractions):
            return rows, errors
        rumble = combine(rows, self.rumble_fractions.astype(np.float32)[:, None] * shapes)
        return rows._replace(shapes=shapes, rumble=rumble), without_rumble(errors, self.rumble_fractions)


@subroutine
def raised_variance(noise: NoiseLevel, error_power: float, explained_power: float) -> float:
    """R for one chunk, given the power of its errors and what the state's variance explains of it."""
    return max(noise.variance, noise.excess_fraction * (error_power - EXCESS_MARGIN * explained_power))


@compiled(allocates=True)
def _filtered(signals: Matrix, weights: Vector) -> Array:
    out = empty((len(signals), signals.shape[1] - WHITENING_ORDER), np.float32)
    for row in range(len(signals)):
        correlate(signals[row], 1, weights.reshape(1, -1)[:, ::-1], 0, out[row : row + 1])
    return out


@compiled
def _update_rumble(errors: Matrix, shapes: Matrix, powers: Double[Vector], fractions: Double[Vector]) -> bool:
    """Update the powers and set the fractions. Returns whether there is any to take out. `errors` is used up."""
    for index in range(SHAPES):
        powers[index] = RUMBLE_FORGETTING * powers[index]
        fractions[index] = 1
        for mic in range(len(errors)):
            powers[index] += dot(shapes[index], errors[mic]) ** 2 / len(errors)
    strip_rumble(errors, shapes, fractions)
    powers[SHAPES] *= RUMBLE_FORGETTING
    for mic in range(len(errors)):
        powers[SHAPES] += dot(errors[mic], errors[mic]) / errors.size
    found = False
    for index in range(SHAPES):
        fractions[index] = 1 - np.sqrt(min(RUMBLE_TOLERATED * powers[SHAPES] / (powers[index] + TINY), 1))
        found |= fractions[index] > 0
    return found


@compiled(allocates=True)
def _whitening_filter(signals: Matrix, feeds: int, window: Vector, correlations: Double[Matrix]) -> Array:
    """The prediction error filter. `signals`, which is used up, holds `feeds` rows of feed, the errors, the echo."""
    mics = (len(signals) - feeds) // 2
    order = WHITENING_ORDER
    for kind in range(3):
        for lag in range(order + 1):
            correlations[kind, lag] *= SPECTRUM_FORGETTING
    for row in range(len(signals)):
        kind = 0 if row < feeds else 1 + (row - feeds) // mics
        signal = signals[row, : len(window)]
        for at in range(len(window)):
            signal[at] *= window[at]
        for lag in range(order + 1 if kind < 2 else 1):
            correlations[kind, lag] += dot(signal[lag:], signal)
    feed_weight = FEED_WEIGHT * correlations[2, 0] / (correlations[0, 0] + TINY)
    size = (order + 1, order + 1)
    toeplitz = zeros(size, np.float64)
    scratch = zeros(size, np.float64)
    inverse = zeros(size, np.float64)
    for row in range(order + 1):
        for column in range(order + 1):
            apart = abs(row - column)
            toeplitz[row, column] = correlations[1, apart] + feed_weight * correlations[0, apart]
        toeplitz[row, row] = toeplitz[row, row] * (1 + WHITE_FLOOR) + TINY
    invert(toeplitz, scratch, inverse)
    weights = zeros(order + 1, np.float32)
    for lag in range(order + 1):
        weights[lag] = inverse[0, lag] / inverse[0, 0]
    return weights
