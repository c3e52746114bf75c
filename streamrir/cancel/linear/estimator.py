"""The echo, as a convex `combination` of two filters' estimates, weighted at each frequency by their recent errors.

The `subband_filter` learns the whole path, with any sound and alike at every sample rate. The adaptive tracker follows
the early reflections as they move. It starts from the other's response, and runs only while its `trials` say so.
"""

from collections.abc import Iterable

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.cancel.linear.bands import SubbandFilters
from streamrir.cancel.linear.gain_fit import refit_gain
from streamrir.cancel.linear.subband_filter import MOST_TAPS, frame_window
from streamrir.cancel.linear.trials import TrackerTrials
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import energies, fade, interpolated, moving_average, moving_average_rows, pair_powers
from streamrir.dsp.taps import resized
from streamrir.jit.allocation import empty
from streamrir.jit.compiled import compiled
from streamrir.jit.layouts import Double, Matrices
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.combination import weight_by_prediction
from streamrir.methods.interface import Block, Echo, Method, Step
from streamrir.motion.route import Route
from streamrir.report.findings import Finding
from streamrir.settings import EARLY_S, LONGEST_BLOCK_S, Settings

WEIGHT_FORGETTING = 0.95  # a block; a third of a second
WEIGHT_RADIUS = 8  # bins on each side, 21 Hz each; a smooth weight spreads the combination little in time
PRIOR_WEIGHT = 0.01  # of an even combination, in frames
HANDOVER_FRACTION = 1 / 16  # of a block, over which a corrected filter takes over, so that it makes no click


class EchoEstimator(Method):
    """Its steps hold the echo, in frames of the block and the one after it, as far as the feed is known."""

    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        self._block = block = settings.block
        self._settings, self._channels, mics = settings, channels, channels.mics
        # It runs in spells, which are short and cheap already, and whose errors say nothing of the reverberation.
        self._tracker, self._trials = AdaptiveTracker(settings, channels, route, economises=False), TrackerTrials()
        self.path_taps = self._tracker.response.shape[2]
        # Only the tracker can follow a route, or a tail that is too long for the bands.
        self._always_tracks = route is not None or EARLY_S + settings.tail_s > MOST_TAPS * LONGEST_BLOCK_S
        self._bands = self._new_bands()
        self.feed_span = max(self._bands.feed_span, self._tracker.feed_span)
        self.feed_ahead, self.mic_span = block, 2 * block
        self._window = frame_window(block)
        self._handover = fade(round(HANDOVER_FRACTION * block), 2 * block - round(HANDOVER_FRACTION * block))
        self._fall = fade(0, 0, block // 2).take(np.arange(block), mode="clip")
        # Of the last block: each filter's error before it learned, and the difference of their sounds after.
        self._last = np.zeros((3, mics, block), np.float32)
        self._sums = np.zeros((2, mics, 3 * block // 2 + 1))
        self._weights = np.zeros((mics, 3 * block // 2 + 1), np.float32)  # the tracker's
        self._no_rates, self._no_errors = np.zeros((*channels, settings.taps), np.float32), np.zeros(mics)
        self._gain_window = fade(block // 8, block - 2 * (block // 8), block // 8)
        self._peak_energies = np.zeros(mics)  # of the echo
        self.latest_residual = np.zeros((mics, block), np.float32)

    @property
    def response(self) -> Array:
        """One to resume from. What a tracker on trial has fitted to a passing tone would not last."""
        return self.combined_response if self._always_tracks else self._bands.responses

    @property
    def combined_response(self) -> Array:
        banded = self._bands.responses
        if not self._is_tracking:
            return banded
        tracked = self._tracker.response
        taps = max(banded.shape[2], tracked.shape[2])
        size, banded = next_fast_len(taps + self._block, real=True), resized(banded, taps)
        differences = rfft(resized(tracked, taps) - banded, size)
        return banded + irfft(interpolated(self._weights, size // 2 + 1)[:, None] * differences, size)[..., :taps]

    @property
    def findings(self) -> list[Finding]:
        return self._tracker.route_findings

    def push(self, block: Block) -> list[Step]:
        size, rirs = self._block, self._bands.responses[..., : self._settings.taps]
        if not block.feed.any():
            self.skip()
            self.latest_residual, echo = block.mic[:, size:], None
            if self._always_tracks:  # a route moves on in silence too
                self._track(block)
        else:
            before, after = self._bands.run(block)
            banded = before[:, size:] + self._handover * (after - before)[:, size:]
            self.latest_residual = block.mic[:, size:] - before[:, size : 2 * size]
            if self._bands.are_cold and not self._always_tracks:  # the tracker is the quicker to learn a direct sound
                self._tracker.restart()
                self._start_trial()
            if self._is_tracking:
                self._track(block)
                self._combine(block.mic[:, size:], banded)
            elif self._trials.is_due(self._bands.renewal):
                self._start_tracker()
            refit_gain(block.mic[:, size:], banded[:, :size], self._peak_energies, self._gain_window)
            echo = Echo(banded, self._bands.misadjustments)
        sample = block.start + min(size // 2, block.valid - 1)
        return [Step(sample, rirs, self._no_rates, self._no_errors, self.latest_residual, echo)]

    def slide(self, taps: int) -> list[Step]:
        self._bands.slide(taps)
        return self._tracker.slide(taps)

    def resume(self, response: Array) -> list[Step]:
        self._bands.resume(response)
        return self._tracker.resume(response)

    def skip(self) -> None:
        """In place of `push`, for a block whose feed is all zeros."""
        self._bands.skip()

    def relearn(self, blocks: Iterable[Block]) -> list[Array]:
        """Start afresh on past blocks, now that they are lined up. Returns their residuals."""
        self._bands, size = self._new_bands(), self._block
        self._bands.slide(0)  # so that it takes the feed's past too
        residuals = [each.mic[:, size:] - self._bands.run(each).before[:, size : 2 * size] for each in blocks]
        if not self._always_tracks:
            self._start_tracker()
        return residuals

    def retime(self, times_s: Array) -> None:
        self._tracker.retime(times_s)

    def adopt(self, route: Route) -> bool:
        return self._tracker.adopt(route)

    @property
    def _is_tracking(self) -> bool:
        return self._always_tracks or self._trials.is_running

    def _new_bands(self) -> SubbandFilters:
        length = round((EARLY_S + self._settings.tail_s) * self._settings.samplerate)
        return SubbandFilters(self._block, length, self._channels)

    def _start_tracker(self) -> None:
        self._tracker.resume(self._bands.responses)
        self._start_trial()

    def _start_trial(self) -> None:
        self._last[:] = self._sums[:] = self._weights[:] = 0
        self._trials.start()

    def _track(self, block: Block) -> None:
        self._tracker.step(block._replace(feed=block.feed[:, : -self._block]))

    def _combine(self, mic: Array, banded: Array) -> None:
        """Turns the subband filters' sound, of this block and the next, and their residual into the combination's."""
        size, band_error, residual = self._block, self.latest_residual, self._tracker.latest_residual
        tracker_error = residual + self._handover[:size] * (self._tracker.refined_residual - residual)
        newest = np.array([residual, band_error, mic - tracker_error - banded[:, :size]])
        frames, self._last = np.concatenate([self._last, newest], axis=2), newest
        old_weights = self._weights
        spectra = rfft(np.array([*(frames[:2] * self._window), frames[2], frames[1] - frames[0]]), 3 * size)
        self._weights = _tracker_weights(moving_average(pair_powers(spectra[:2]), WEIGHT_RADIUS), self._sums)
        old, new, early = irfft(spectra[[2, 2, 3]] * np.array([old_weights, self._weights, old_weights]))[..., size:]
        banded[:, :size] += (old + self._handover * (new - old))[:, :size]
        banded[:, size:] += new[:, size:] * self._fall
        self.latest_residual = band_error - early[:, :size]
        self._trials.judge(*energies(np.array([band_error, self.latest_residual])))


@compiled(allocates=True)
def _tracker_weights(products: Double[Matrices], sums: Double[Matrices]) -> Array:
    """The tracker's least-squares weight, from `pair_powers` of its error and the bands'. Updates the `sums`.

    Frames count alike, or a loud talker would decide it.
    """
    weights = empty((sums.shape[1], sums.shape[2]), np.float64)
    for mic in range(len(weights)):
        for at in range(weights.shape[1]):
            tracked, common, banded = products[0, mic, at], products[1, mic, at], products[2, mic, at]
            both = tracked + banded + TINY
            cross = WEIGHT_FORGETTING * sums[0, mic, at] + (banded - common) / both
            difference = WEIGHT_FORGETTING * sums[1, mic, at] + (banded - 2 * common + tracked) / both
            sums[0, mic, at], sums[1, mic, at] = cross, difference
            weights[mic, at] = weight_by_prediction(cross, difference, 0.5, PRIOR_WEIGHT)
    return moving_average_rows(weights, WEIGHT_RADIUS // 2).astype(np.float32)
