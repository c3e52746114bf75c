"""R for the adaptive tracker: the noise's colour, its level, and how it differs between microphones.

Reverberation and talkers are far from white. One short filter whitens them, and rumble is weighed down.
Both are done to the regressors and the errors alike, so the RIR between the two stays as it is.
"""

import numpy as np
from scipy.linalg import toeplitz

from streamrir.basics.rumble import FEWEST_SAMPLES, SHAPES, rumble_in, without_rumble
from streamrir.basics.signals import TINY, Array
from streamrir.methods.kalman import regressors, solve_positive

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
BALANCE_MEMORY = 0.9  # a block; slow beside R, so that P keeps its scale
BALANCE_RANGE = 1e6  # a dead microphone must not get an infinite weight

RUMBLE_MEMORY = 0.9  # a block
RUMBLE_TOLERATED = 4.0  # times the power of the rest; only what is louder is weighed down

_PASS_THROUGH = np.eye(WHITENING_ORDER + 1, dtype=np.float32)[0]
_LAGS = toeplitz(range(WHITENING_ORDER))


class MeasurementNoise:
    def __init__(self, mics: int, block: int, fixed_variance: float | None) -> None:
        self._fixed = fixed_variance
        self._window = np.hanning(block + WHITENING_ORDER + 2)[1:-1]
        self._correlations = np.zeros((2, WHITENING_ORDER + 1))  # of the residual and of the feed
        self._echo_power = 0.0
        self.rumble_shares = np.zeros(SHAPES, np.float32)  # of each shape, that is taken out
        self._rumble, self._rest = np.zeros(SHAPES), 0.0  # powers in the errors
        self._variance: float | None = None
        self._mic_powers = np.zeros(mics)
        # Scales each microphone so that all have the same noise, and one P can serve them.
        self.balance = np.ones((mics, 1), np.float32)

    def restart(self) -> None:
        self._variance = None

    def whiten(self, feed: Array, errors: Array, echo: Array, observed: slice) -> tuple[Array, Array]:
        """Take the feed, and the (mics, samples) errors and echo, each with its look-back.

        Returns the regressors (observations, taps) and errors (mics, observations) of the `observed` samples, whitened.
        """
        real = WHITENING_ORDER + observed.stop
        taps = self._whitening_filter(feed, errors, echo, real) if self._fixed is None else _PASS_THROUGH
        rows = regressors(np.convolve(feed, taps, "valid"), len(feed) - len(self._window) + 1)[observed]
        errors = np.array([np.convolve(each[:real], taps, "valid")[observed] for each in errors])
        rows, errors = self._weigh_down_rumble(np.ascontiguousarray(rows), errors)
        if len(errors) > 1 and self._fixed is None:
            self._mic_powers = BALANCE_MEMORY * self._mic_powers + np.vecdot(errors, errors)
            powers = np.maximum(self._mic_powers, self._mic_powers.max() / BALANCE_RANGE) + TINY
            self.balance = np.sqrt(powers.mean() / powers).astype(np.float32)[:, None]
        return rows, self.balance * errors

    def variance(self, error_power: float, explained_power: float) -> float:
        """R for observations whose errors have this power, of which the state's uncertainty explains some."""
        if self._fixed is not None:
            return self._fixed
        if self._variance is None:
            self._variance = error_power / 3 + TINY
        return max(self._variance, SURPRISE_SHARE * (error_power - SURPRISE_MARGIN * explained_power))

    def learn(self, likeliest: float) -> None:
        """Move toward the variance that best fits the last block."""
        if self._variance is not None and likeliest < self._variance:
            self._variance *= (max(likeliest, TINY) / self._variance) ** FALL_STEP
        elif self._variance is not None:
            self._variance += RISE_STEP * (likeliest - self._variance)

    def _weigh_down_rumble(self, rows: Array, errors: Array) -> tuple[Array, Array]:
        """So short a filter cannot resolve the lowest frequencies, so they are whitened shape by shape."""
        if len(rows) < FEWEST_SAMPLES:
            return rows, errors
        balanced = self.balance * errors
        powers = np.mean(np.square(rumble_in(balanced), dtype=float), axis=0)
        self._rumble = RUMBLE_MEMORY * self._rumble + powers
        self._rest = RUMBLE_MEMORY * self._rest + np.mean(np.square(without_rumble(balanced), dtype=float))
        shares = (1 - np.sqrt(np.minimum(RUMBLE_TOLERATED * self._rest / (self._rumble + TINY), 1))).astype(np.float32)
        self.rumble_shares = shares
        if not shares.any():
            return rows, errors
        return without_rumble(rows.T, shares).T, without_rumble(errors, shares)

    def _whitening_filter(self, feed: Array, errors: Array, echo: Array, real: int) -> Array:
        signals = np.concatenate([feed[None, -len(self._window) :], self.balance * errors, self.balance * echo])
        signals[:, :real], signals[:, real:] = without_rumble(signals[:, :real]), 0
        feed, errors, echo = np.split(signals, [1, 1 + len(errors)])
        newest = _autocorrelation(errors * self._window), _autocorrelation(feed * self._window)
        self._correlations = SPECTRUM_MEMORY * self._correlations + newest
        self._echo_power = SPECTRUM_MEMORY * self._echo_power + float(np.vdot(echo, echo * self._window**2))
        of_errors, of_feed = self._correlations
        mixed = of_errors + FEED_SHARE * self._echo_power / (of_feed[0] + TINY) * of_feed
        mixed[0] = mixed[0] * (1 + WHITE_FLOOR) + TINY
        predictor = solve_positive(mixed[_LAGS], mixed[1:])
        return np.concatenate([[1], -predictor]).astype(np.float32)


def _autocorrelation(rows: Array) -> Array:
    """Lags 0 to the whitening order, summed over the rows."""
    joined = np.concatenate([rows, np.zeros((len(rows), WHITENING_ORDER))], axis=1).ravel()
    return np.correlate(joined, joined[:-WHITENING_ORDER])
