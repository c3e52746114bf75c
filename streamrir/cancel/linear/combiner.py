"""The convex `combination` of the subband filters and the tracker, and when the tracker is worth its cost."""

import math

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.cancel.linear.subband_filter import frame_window
from streamrir.dsp.responses import resized
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, interpolated, moving_average, moving_average_rows, pair_powers
from streamrir.jit import compiled, empty
from streamrir.jit.layouts import Double, Matrices
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.combination import weight_by_prediction

WEIGHT_FORGETTING = 0.95  # a block; a third of a second
WEIGHT_RADIUS = 8  # bins on each side, 21 Hz each; a smooth weight spreads the combination little in time
PRIOR_WEIGHT = 0.01  # of an even combination, in frames
HANDOVER_FRACTION = 1 / 16  # of a block, over which a corrected filter takes over, so that it makes no click
TRIAL_BLOCKS = 32  # half a second, in which the tracker finds the delay rates
MOST_CREDIT_BLOCKS = 500  # 8 s
FIRST_PAUSE_BLOCKS, LONGEST_PAUSE_BLOCKS = 125, 250  # the pause doubles with each trial that fails
MOVING_RENEWAL = 1e-4  # of the echo path, in a block; at rest it falls far below this
LEAST_GAIN = 1.5  # 1.8 dB, ...
GAIN_FORGETTING = 0.9  # ... over the last sixth of a second


def handover(block: int) -> Array:
    """The weight of a corrected filter, over this block and the next."""
    rise = round(HANDOVER_FRACTION * block)
    return fade(rise, 2 * block - rise)


class Combiner:
    """Its weight at each frequency is fitted to the two filters' recent errors. A new one trusts the bands alone."""

    def __init__(self, block: int, mics: int) -> None:
        self._block = block
        self._window = frame_window(block)
        self._handover = handover(block)
        self._fall = fade(0, 0, block // 2).take(np.arange(block), mode="clip")
        # Of the last block: each filter's error before it learned, and the difference of their sounds after.
        self._last = np.zeros((3, mics, block), np.float32)
        self._sums = np.zeros((2, mics, 3 * block // 2 + 1))
        self._weights = np.zeros((mics, 3 * block // 2 + 1), np.float32)  # the tracker's

    def response(self, banded: Array, tracked: Array) -> Array:
        taps = max(banded.shape[2], tracked.shape[2])
        size = next_fast_len(taps + self._block, real=True)
        banded = resized(banded, taps)
        differences = rfft(resized(tracked, taps) - banded, size)
        return banded + irfft(interpolated(self._weights, size // 2 + 1)[:, None] * differences, size)[..., :taps]

    def combine(self, mic: Array, sound: Array, band_error: Array, tracker: AdaptiveTracker) -> Array:
        """Turns the bands' sound, of this block and the next, into the combination's. Returns its residual."""
        size = self._block
        tracker_error = tracker.latest_residual
        refined_error = tracker_error + self._handover[:size] * (tracker.refined_residual - tracker_error)
        newest = np.array([tracker_error, band_error, mic - refined_error - sound[:, :size]])
        tracker_errors, band_errors, sound_differences = np.concatenate([self._last, newest], axis=2)
        self._last = newest

        # One call transforms several signals in little more time than one.
        windowed = tracker_errors * self._window, band_errors * self._window
        spectra = rfft(np.array([*windowed, sound_differences, band_errors - tracker_errors]), 3 * size)
        error_spectra, sound_difference, error_difference = spectra[:2], spectra[2], spectra[3]
        old_weights = self._weights
        self._weights = _tracker_weights(moving_average(pair_powers(error_spectra), WEIGHT_RADIUS), self._sums)
        weighted = sound_difference * old_weights, sound_difference * self._weights, error_difference * old_weights
        old_change, new_change, error_change = irfft(np.array(weighted))[..., size:]

        sound[:, :size] += (old_change + self._handover * (new_change - old_change))[:, :size]
        sound[:, size:] += new_change[:, size:] * self._fall
        return band_error - error_change[:, :size]


@compiled(allocates=True)
def _tracker_weights(products: Double[Matrices], sums: Double[Matrices]) -> Array:
    """The tracker's least-squares weight, from `pair_powers` of its error and the bands'. Updates the `sums`.

    Frames count alike, or a loud talker would decide it.
    """
    weights = empty((sums.shape[1], sums.shape[2]), np.float64)
    for mic in range(len(weights)):
        for at in range(weights.shape[1]):
            tracked = products[0, mic, at]
            common = products[1, mic, at]
            banded = products[2, mic, at]
            both = tracked + banded + TINY
            cross = WEIGHT_FORGETTING * sums[0, mic, at] + (banded - common) / both
            difference = WEIGHT_FORGETTING * sums[1, mic, at] + (banded - 2 * common + tracked) / both
            sums[0, mic, at] = cross
            sums[1, mic, at] = difference
            weights[mic, at] = weight_by_prediction(cross, difference, 0.5, PRIOR_WEIGHT)
    return moving_average_rows(weights, WEIGHT_RADIUS // 2).astype(np.float32)


class TrackerTrials:
    """The tracker costs as much as all the rest together.

    It gains 10 dB where a few clean reflections move, 1 to 3 dB where a live room does, and under 1 dB at rest. So it
    is tried now and then while the echo path changes. Each block in which it plainly lowers the error earns it another,
    which carries it through double talk, when no gain can be seen.
    """

    def __init__(self) -> None:
        self._credit = 0  # blocks that it may still run for
        self._log_gain = 0.0
        self._paused = 0
        self._pause = FIRST_PAUSE_BLOCKS // 2

    @property
    def is_running(self) -> bool:
        return self._credit > 0

    def start(self) -> None:
        self._credit = max(self._credit, TRIAL_BLOCKS)
        self._log_gain = 0.0
        self._paused = 0

    def is_due(self, renewal: float) -> bool:
        """Take a block in which it did not run."""
        self._paused += 1
        return self._paused >= self._pause and renewal > MOVING_RENEWAL

    def judge(self, energy_without: float, energy_with: float) -> None:
        """Take the errors of a block in which it did."""
        log_gain = math.log((energy_without + TINY) / (energy_with + TINY))
        self._log_gain += (1 - GAIN_FORGETTING) * (log_gain - self._log_gain)
        self._credit = min(self._credit + (1 if self._log_gain > math.log(LEAST_GAIN) else -1), MOST_CREDIT_BLOCKS)
        if self._credit > FIRST_PAUSE_BLOCKS:
            self._pause = FIRST_PAUSE_BLOCKS // 2
        elif not self._credit:
            self._pause = min(2 * self._pause, LONGEST_PAUSE_BLOCKS)
