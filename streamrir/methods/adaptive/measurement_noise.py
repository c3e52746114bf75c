"""R for the adaptive tracker: the noise's colour, its level, and how it differs between microphones.

Reverberation and talkers are far from white. One short filter whitens them, and rumble is weighed down.
Both are done to the regressors and the errors alike, so the RIR between the two stays as it is.
"""

import numpy as np

from streamrir.basics.machine.algebra import dot, invert
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import correlate
from streamrir.basics.rumble import ALL_OF_EACH, FEWEST_SAMPLES, SHAPES, rumble_shapes, strip_rumble, without_rumble
from streamrir.basics.signals import TINY, Array
from streamrir.methods.adaptive.regressors import Regressors, combine

WHITENING_ORDER = 16  # enough for the formants of speech
SPECTRUM_MEMORY = 0.5  # a block; a talker's spectrum holds for about 30 ms
WHITE_FLOOR = 0.02  # whitening lifts no band by more than 17 dB
# Taken alone, the residual's spectrum would mark the tracker's own errors as noise and so keep them.
# Mixing in the feed's spectrum, at this share of the echo's power, lets it win only when it is loud.
FEED_SHARE = 0.2

FALL_STEP, RISE_STEP = 0.28, 0.5  # a block; underrating the noise does more harm than overrating it
# Errors beyond this many times what P explains are taken as noise in the very block that they come in.
SURPRISE_MARGIN = 2.0
SURPRISE_SHARE = 0.7  # of that excess; the rest may be a real change
TONE_WEIGHT = 3.0  # times its power, as white noise that misleads as much
BALANCE_MEMORY = 0.9  # a block; slow beside R, so that P keeps its scale
BALANCE_RANGE = 1e6  # a dead microphone must not get an infinite weight

RUMBLE_MEMORY = 0.9  # a block
RUMBLE_TOLERATED = 4.0  # times the power of the rest; only what is louder is weighed down

_PASS_THROUGH = np.eye(WHITENING_ORDER + 1, dtype=np.float32)[0]


class MeasurementNoise:
    def __init__(self, mics: int, block: int, fixed_variance: float | None) -> None:
        self._fixed = fixed_variance
        self._window = np.hanning(block + WHITENING_ORDER + 2)[1:-1].astype(np.float32)
        self._correlations = np.zeros((3, WHITENING_ORDER + 1))  # of the feed, the residual and the echo
        self.rumble_shares = np.zeros(SHAPES)  # of each shape, that is taken out
        self._rumble = np.zeros(SHAPES + 1)  # the errors' power in each shape, and in the rest
        self._variance: float | None = None
        self._least_share = 0.0  # of the errors' power
        self._mic_powers = np.zeros(mics)
        # Scales each microphone so that all have the same noise, and one P can serve them.
        self.balance, self.weights = np.ones((mics, 1), np.float32), np.ones(mics)  # of amplitudes, and of powers

    def restart(self) -> None:
        self._variance = None

    def hold_back(self, share: float) -> None:
        """For the next block. Under a sweep the reverberation is one tone, which does not average out as noise does."""
        self._least_share = (1 - share) * TONE_WEIGHT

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
            self._mic_powers = BALANCE_MEMORY * self._mic_powers + np.vecdot(errors, errors)
            powers = np.maximum(self._mic_powers, self._mic_powers.max() / BALANCE_RANGE) + TINY
            self.weights = powers.mean() / powers
            self.balance = np.sqrt(self.weights).astype(np.float32)[:, None]
        return rows, self.balance * errors

    def variance(self, errors: Array, first: int) -> tuple[float, float]:
        """R, and the share of a `surprise` that it is raised to. The `first` errors give its start."""
        if self._fixed is not None:
            return self._fixed, 0.0
        if self._variance is None:
            self._variance = float(np.mean(np.square(errors[:, :first], dtype=float))) / 3 + TINY
        least, self._least_share = self._least_share * float(np.vdot(errors, errors)) / errors.size, 0.0
        return max(self._variance, least), SURPRISE_SHARE

    def learn(self, likeliest: float) -> None:
        """Move toward the variance that best fits the last block."""
        if self._variance is not None and likeliest < self._variance:
            self._variance *= (max(likeliest, TINY) / self._variance) ** FALL_STEP
        elif self._variance is not None:
            self._variance += RISE_STEP * (likeliest - self._variance)

    def _weigh_down_rumble(self, rows: Regressors, errors: Array) -> tuple[Regressors, Array]:
        """So short a filter cannot resolve the lowest frequencies, so they are whitened shape by shape."""
        shapes = rumble_shapes(errors.shape[1])
        if not _judge_rumble(self.balance * errors, shapes, self._rumble, self.rumble_shares):
            return rows, errors
        rumble = combine(*rows, self.rumble_shares.astype(np.float32)[:, None] * shapes)
        return rows._replace(shapes=shapes, rumble=rumble), without_rumble(errors, self.rumble_shares)


@compiled("f8(f8, f8)")
def surprise(error_power: float, explained_power: float) -> float:
    """The errors' power beyond what the state's uncertainty explains."""
    return error_power - SURPRISE_MARGIN * explained_power


@compiled("f4[:, ::1](f4[:, ::1], f4[::1])", allocates=True)
def _filtered(signals: Array, weights: Array) -> Array:
    out = np.empty((len(signals), signals.shape[1] - WHITENING_ORDER), np.float32)
    for row in range(len(signals)):
        correlate(signals[row], 1, weights.reshape(1, -1)[:, ::-1], 0, out[row : row + 1])
    return out


@compiled("b1(f4[:, ::1], f4[:, ::1], f8[::1], f8[::1])")
def _judge_rumble(errors: Array, shapes: Array, powers: Array, shares: Array) -> bool:
    """Update the powers and set the shares. Returns whether there is any to take out. `errors` is used up."""
    for index in range(SHAPES):
        powers[index], shares[index] = RUMBLE_MEMORY * powers[index], 1
        for mic in range(len(errors)):
            powers[index] += dot(shapes[index], errors[mic]) ** 2 / len(errors)
    strip_rumble(errors, shapes, shares)
    powers[SHAPES] *= RUMBLE_MEMORY
    for mic in range(len(errors)):
        powers[SHAPES] += dot(errors[mic], errors[mic]) / errors.size
    found = False
    for index in range(SHAPES):
        shares[index] = 1 - np.sqrt(min(RUMBLE_TOLERATED * powers[SHAPES] / (powers[index] + TINY), 1))
        found |= shares[index] > 0
    return found


@compiled("f4[::1](f4[:, ::1], i8, f4[::1], f8[:, ::1])", allocates=True)
def _whitening_filter(signals: Array, feeds: int, window: Array, correlations: Array) -> Array:
    """The prediction error filter. `signals`, which is used up, holds `feeds` rows of feed, the errors, the echo."""
    mics, order = (len(signals) - feeds) // 2, WHITENING_ORDER
    for kind in range(3):
        for lag in range(order + 1):
            correlations[kind, lag] *= SPECTRUM_MEMORY
    for row in range(len(signals)):
        kind, signal = 0 if row < feeds else 1 + (row - feeds) // mics, signals[row, : len(window)]
        for at in range(len(window)):
            signal[at] *= window[at]
        for lag in range(order + 1 if kind < 2 else 1):
            correlations[kind, lag] += dot(signal[lag:], signal)
    feed_share, size = FEED_SHARE * correlations[2, 0] / (correlations[0, 0] + TINY), (order + 1, order + 1)
    toeplitz, root, inverse = np.zeros(size), np.zeros(size), np.zeros(size)
    for row in range(order + 1):
        for column in range(order + 1):
            toeplitz[row, column] = correlations[1, abs(row - column)] + feed_share * correlations[0, abs(row - column)]
        toeplitz[row, row] = toeplitz[row, row] * (1 + WHITE_FLOOR) + TINY
    invert(toeplitz, root, inverse)
    weights = np.zeros(order + 1, np.float32)
    for lag in range(order + 1):
        weights[lag] = inverse[0, lag] / inverse[0, 0]
    return weights
