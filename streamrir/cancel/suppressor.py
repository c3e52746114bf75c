"""The residual echo suppressor: the frames of the canceller's output, and when its filters are no guide.

A frame is the last two blocks. Its windows are asymmetric (Mauler and Martin 2007), so that bins lie 31 Hz apart though
only half a block is held back. What the gains remove is subtracted, so gains of 1 leave every sample as it was.
"""

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.cancel.linear.estimator import Echo
from streamrir.cancel.residual_echo import LOWEST_BIN, STRENGTHS, Frame, first_state, suppression_gains
from streamrir.cancel.status import LOCKED, SEARCHING
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, moving_average, pair_powers, power
from streamrir.frontend.delay.aligner import AlignedBlock

UNKNOWN_GAIN = 40.0  # of the echo's power over the feed's, until the filters have found it
EARLIER_BLOCKS, LATER_BLOCKS = 6, 19  # around the delay, in which an echo that they do not know may lie
RADIUS = 4  # bins on each side, over which powers are pooled
# The filters have lost the echo if less than this of their estimate is in the mic, as after a jump of the latency. It
# must then stand out in so many bins. For so many blocks, the echo is taken to be this many times as loud as usual.
LOST_FRACTION, LOST_BINS, LOST_BLOCKS, LOST_MARGIN = 0.4, 20, 12, 10.0
TALKER_RATIO = 3.0  # a mic that is so much louder than the estimate holds more than an echo that has moved
NOISE_MARGIN = 10.0  # over the noise, for a bin to count
GAIN_FORGETTING = 0.996  # a block


class Suppressor:
    """Its output is lined up with its input, so the last half block comes only with the next, or with `finish`."""

    def __init__(self, strength: str, block: int, mics: int) -> None:
        self._strength = STRENGTHS[strength]
        self._block = block
        half = block // 2
        self._analysis = np.sqrt(fade(block, half, half))
        self._synthesis = fade(half, half, half) / self._analysis[half:]
        self._states = [first_state(block + 1) for _ in range(mics)]
        self._gains = np.ones((mics, block + 1), np.float32)
        self._frames = np.zeros((3, mics, 2 * block), np.float32)  # of the output, the echo and the mic
        self._removed = np.zeros((mics, half), np.float32)  # by the last frame, from what is held back
        self._nothing = np.zeros((mics, block + 1))
        self._lost_blocks = np.zeros(mics)  # that are left
        self._echo_sums = np.zeros(mics)  # for the echo's power ...
        self._feed_sum = 0.0  # ... over the feed's
        self._taken = 0
        self._given = -half

    def process(self, output: Array, block: AlignedBlock, echo: Echo | None, state: str) -> Array:
        """Take a block's (valid, mics) linear output, and the canceller's state."""
        size = self._block
        echo = echo if state == LOCKED else None
        self._advance(output)
        _, echo_frame, mic_frame = self._frames
        echo_frame[:, size:] = echo.sound[:, :size] if echo else 0
        mic_frame[:, size:] = block.mic.T
        spectra = rfft(self._frames * self._analysis)
        output_powers, echo_powers = power(spectra[:2])
        feed = self._feed_powers(block, 0, 1)[0] if echo else self._nothing[0]
        if echo:
            gains = self._gains_if_lost(spectra, float(feed[LOWEST_BIN:].sum()))
        else:
            gains = np.full(len(self._states), UNKNOWN_GAIN * (state == SEARCHING))
        unmodelled = np.outer(gains, self._loudest_feed(block)) if gains.any() else self._nothing
        for mic, own in enumerate(self._states):
            misadjustment = (echo.misadjustments if echo else self._nothing)[mic]
            frame = Frame(output_powers[mic], echo_powers[mic], misadjustment, feed, unmodelled[mic])
            suppression_gains(own, frame, self._strength, self._gains[mic])
        if not (echo or unmodelled.any()):
            self._gains[:] = 1
        return self._suppressed(spectra[0])

    def finish(self) -> Array:
        self._advance(np.zeros((0, len(self._states)), np.float32))
        return self._suppressed(rfft(self._frames[0] * self._analysis))

    def _advance(self, output: Array) -> None:
        size = self._block
        self._frames[..., :size] = self._frames[..., size:]
        self._frames[0, :, size:] = 0
        self._frames[0, :, size : size + len(output)] = output.T
        self._taken += len(output)

    def _suppressed(self, spectra: Array) -> Array:
        size = self._block
        half = self._block // 2
        output = self._frames[0, :, half : half + size].copy()
        output[:, :half] -= self._removed
        self._removed[:] = 0
        if self._gains.min() < 1:
            removed = irfft(spectra * (1 - self._gains))[:, half:] * self._synthesis
            output -= removed[:, :size]
            self._removed = removed[:, size:]
        first = self._given
        self._given = self._given + size
        return output.T[max(-first, 0) : max(self._taken - first, 0)]

    def _gains_if_lost(self, spectra: Array, feed_power: float) -> Array:
        """The echo's power over the feed's, for each microphone whose echo has lately been lost, or else 0.

        Bins count by how far the estimate stands out in them, and not by their power, so that no talker decides it.
        """
        echo, common, mic = pair_powers(spectra[1:])[..., LOWEST_BIN:]
        noises = np.array([each.noise[LOWEST_BIN:] for each in self._states])
        levels = moving_average(echo + mic, RADIUS) + NOISE_MARGIN * noises + TINY
        weights = moving_average(echo, RADIUS) / levels**2
        found, sought = np.vecdot(common, weights), np.vecdot(echo, weights)
        is_lost = (sought > LOST_BINS) & (found < LOST_FRACTION * sought)
        is_lost &= mic.sum(axis=1) < TALKER_RATIO * echo.sum(axis=1)
        self._lost_blocks = np.where(is_lost, LOST_BLOCKS, self._lost_blocks - 1)
        self._echo_sums = GAIN_FORGETTING * self._echo_sums + echo.sum(axis=1) * feed_power
        self._feed_sum = GAIN_FORGETTING * self._feed_sum + feed_power**2
        return np.asarray((self._lost_blocks > 0) * LOST_MARGIN * self._echo_sums / (self._feed_sum + TINY**2))

    def _loudest_feed(self, block: AlignedBlock) -> Array:
        earlier = min(EARLIER_BLOCKS * self._block, block.delay)
        powers = self._feed_powers(block, earlier, EARLIER_BLOCKS + LATER_BLOCKS)
        return moving_average(powers.max(axis=0), RADIUS)

    def _feed_powers(self, block: AlignedBlock, ahead: int, count: int) -> Array:
        """(frames, bins) of all loudspeakers, up to so many samples ahead of the block's delayed feed."""
        size = self._block
        feed = block.recent_feed((count + 1) * size - ahead, ahead).reshape(-1, count + 1, size)
        if not feed.any():
            return self._nothing[:1]
        frames = np.concatenate([feed[:, :-1], feed[:, 1:]], axis=2)
        return np.asarray(power(rfft(frames * self._analysis)).sum(axis=0))
