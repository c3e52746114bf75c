"""The linear estimate of the echo, which the `combiner` makes of two filters' estimates.

The `subband_filter` learns the whole path, with any sound and alike at every sample rate. The adaptive tracker follows
the early reflections as they move. It starts from the other's response, and runs only while that is worth its cost.

The plain numpy twins of both updates are in `tests/methods/test_update.py`.
"""

from typing import NamedTuple

import numpy as np

from streamrir.cancel.linear.bands import SubbandFilters
from streamrir.cancel.linear.combiner import Combiner, TrackerTrials, handover
from streamrir.cancel.linear.subband_filter import MOST_TAPS
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import energies, fade
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.frontend.front_end import WeighedBlock
from streamrir.jit import compiled
from streamrir.jit.layouts import Double, Matrix, ReadOnly, Strided, Vector
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Block
from streamrir.motion.route import Route
from streamrir.report.findings import Finding
from streamrir.settings import EARLY_S, LONGEST_BLOCK_S, Settings

RELEARNED_BLOCKS = 40  # of those that were heard at another delay; they hold one call up by about 20 ms
BY_CHANCE = 0.2  # of the error's energy
LEAST_GAIN = 0.3  # a deeper fall is a mute or a volume step, where a fit would only modulate a wrong estimate
LOUD_FRACTION = 0.1  # of the echo's peak energy, below which no limiter acts
PEAK_FORGETTING = 0.999  # a block


class Echo(NamedTuple):
    sound: Array  # (mics, 2 blocks): this one, and the next as far as the feed is known
    misadjustments: Array  # (mics, block + 1): the power that it expects to miss, in a frame of two blocks


class LinearOutput(NamedTuple):
    echo: Echo | None  # unless the feed is silent
    residual: Array  # (mics, block): the mic less what was predicted before hearing it
    rirs: Array  # (mics, loudspeakers, early taps), likewise


class EchoEstimator:
    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        self._settings = settings
        self._channels = channels
        self._block = block = settings.block
        self._bands = self._new_bands()
        # It runs in spells, which are short and cheap already, and whose errors say nothing of the reverberation.
        self._tracker = AdaptiveTracker(settings, channels, route, economises=False)
        self._trials = TrackerTrials()
        # Only the tracker can follow a route, or a tail that is too long for the bands.
        self._always_tracks = route is not None or EARLY_S + settings.tail_s > MOST_TAPS * LONGEST_BLOCK_S
        self._combiner = Combiner(block, channels.mics)
        self._feed_span = max(self._bands.feed_span, self._tracker.feed_span)
        self._gain_window = fade(block // 8, block - 2 * (block // 8), block // 8)
        self._peak_energies = np.zeros(channels.mics)  # of the echo
        self.path_taps = self._tracker.response.shape[2]

    @property
    def response(self) -> Array:
        """One to resume from. What a tracker on trial has fitted to a passing tone would not last."""
        return self.combined_response if self._always_tracks else self._bands.responses

    @property
    def combined_response(self) -> Array:
        banded = self._bands.responses
        return self._combiner.response(banded, self._tracker.response) if self._is_tracking else banded

    @property
    def findings(self) -> list[Finding]:
        return self._tracker.route_findings

    def process(self, weighed: WeighedBlock) -> LinearOutput:
        size = self._block
        block = weighed.with_past(self._feed_span, 2 * size, feed_ahead=size)
        mic = block.mic[:, size:]
        rirs = self._bands.responses[..., : self._settings.taps]
        if not block.feed.any():
            self.skip()
            if self._always_tracks:  # a route moves on in silence too
                self._track(block)
            return LinearOutput(None, mic, rirs)

        before, after = self._bands.run(block)
        sound = before[:, size:] + handover(size) * (after - before)[:, size:]
        residual = mic - before[:, size : 2 * size]
        if self._bands.are_cold and not self._always_tracks:  # the tracker is the quicker to learn a direct sound
            self._tracker.restart()
            self._start_trial()
        if self._is_tracking:
            self._track(block)
            band_residual = residual
            residual = self._combiner.combine(mic, sound, band_residual, self._tracker)
            self._trials.judge(*energies(np.array([band_residual, residual])))
        elif self._trials.is_due(self._bands.renewal):
            self._start_tracker()
        refit_gain(mic, sound[:, :size], self._peak_energies, self._gain_window)
        return LinearOutput(Echo(sound, self._bands.misadjustments), residual, rirs)

    def skip(self) -> None:
        """In place of `process`, for a block whose feed is all zeros."""
        self._bands.skip()

    def slide(self, taps: int) -> None:
        self._bands.slide(taps)
        self._tracker.slide(taps)

    def resume(self, response: Array) -> None:
        self._bands.resume(response)
        self._tracker.resume(response)

    def adopt(self, route: Route) -> None:
        self._tracker.adopt(route)

    def relearn(self, newest: AlignedBlock) -> list[tuple[Array, Array]]:
        """Start afresh on the blocks before this one, at its delay. Returns the mic and the residual of each."""
        size = self._block
        self._bands = self._new_bands()
        self._bands.slide(0)  # so that it takes the feed's past too
        learned = []
        for start in range(max(newest.start - RELEARNED_BLOCKS * size, 0), newest.start, size):
            past = newest._replace(start=start)
            block = Block(past.recent_feed(self._feed_span, size), past.recent_mic(2 * size), start, size)
            mic = block.mic[:, size:]
            learned.append((mic, mic - self._bands.run(block).before[:, size : 2 * size]))
        if not self._always_tracks:
            self._start_tracker()
        return learned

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
        self._combiner = Combiner(self._block, self._channels.mics)
        self._trials.start()

    def _track(self, block: Block) -> None:
        self._tracker.step(block._replace(feed=block.feed[:, : -self._block]))


@compiled
def refit_gain(mic: Strided[Matrix], echo: Strided[Matrix], peaks: Double[Vector], window: ReadOnly[Vector]) -> None:
    """Scales the (mics, block) echo in place, and updates its peak energies. The window keeps the gain smooth.

    A loudspeaker's limiter changes the echo's level within a block, which no filter follows. So the error is projected
    on the echo times a constant and a ramp. A talker lies along those two by chance as well, so the fit is shrunk by
    the error's size, and by how little of the error it explains (James and Stein 1961).
    """
    for row in range(len(mic)):
        middle = (mic.shape[1] - 1) / 2
        error_energy = 0.0
        energy = moment = inertia = overlap = tilt = 0.0  # Σ y², Σ t y², Σ t² y², Σ y e and Σ t y e
        for at in range(mic.shape[1]):
            sound = np.float64(echo[row, at])
            time = at - middle
            error = mic[row, at] - sound
            energy = energy + sound**2
            moment = moment + time * sound**2
            inertia = inertia + (time * sound) ** 2
            overlap = overlap + sound * error
            tilt = tilt + time * sound * error
            error_energy = error_energy + error**2
        peaks[row] = max(energy, PEAK_FORGETTING * peaks[row])
        centre, gain = moment / (energy + TINY), overlap / (energy + TINY)
        slope = (tilt - centre * overlap) / (max(inertia - centre * moment, 0) + energy + TINY)
        explained = gain * overlap + slope * (tilt - centre * overlap)
        if energy > LOUD_FRACTION * peaks[row] and explained > BY_CHANCE * error_energy and 1 + gain > LEAST_GAIN:
            weight = (1 - BY_CHANCE * error_energy / explained) * energy / (energy + error_energy)
            for at in range(mic.shape[1]):
                echo[row, at] *= 1 + weight * window[at] * (gain + slope * (at - middle - centre))
