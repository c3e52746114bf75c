"""Brings feed and mic, each at its own rate, to the working rate, the feed's clock and the same length."""

import numpy as np

from streamrir.dsp.resampling import ClockResampler, Resampler
from streamrir.dsp.signals import Array, Channels


class Intake:
    """Whichever signal is ahead waits for the other. The mic decides where the recording ends."""

    def __init__(self, rates: tuple[int, int], working_rate: int, channels: Channels, clock_ppm: float = 0.0) -> None:
        (mics, loudspeakers), (feed_rate, mic_rate) = channels, rates
        self._feed_resampler = Resampler(feed_rate, working_rate, loudspeakers)
        self._mic_resampler = Resampler(mic_rate, working_rate, mics)
        self._clock = ClockResampler(clock_ppm, mics)
        self.mic_frames = 0  # so far, at the working rate on its own clock
        self._feed, self._mic = np.zeros((0, loudspeakers), np.float32), np.zeros((0, mics), np.float32)

    def push(self, feed: Array, mic: Array) -> tuple[Array, Array]:
        """Take (frames, loudspeakers) and (frames, mics) of any two lengths, and return them equally long."""
        return self._pair(self._feed_resampler.process(feed), self._on_feed_clock(self._mic_resampler.process(mic)))

    def finish(self) -> tuple[Array, Array]:
        mic = np.concatenate([self._on_feed_clock(self._mic_resampler.finish()), self._clock.finish()])
        return self._pair(np.pad(self._feed_resampler.finish(), ((0, len(self._mic) + len(mic)), (0, 0))), mic)

    @property
    def feed_beyond(self) -> Array:
        """The feed that is past the mic's end."""
        return self._feed

    def _on_feed_clock(self, mic: Array) -> Array:
        self.mic_frames += len(mic)
        return self._clock.process(mic)

    def _pair(self, feed: Array, mic: Array) -> tuple[Array, Array]:
        if len(self._feed) or len(self._mic):
            feed, mic = np.concatenate([self._feed, feed]), np.concatenate([self._mic, mic])
        frames = min(len(feed), len(mic))
        self._feed, self._mic = feed[frames:].copy(), mic[frames:].copy()
        return feed[:frames], mic[:frames]
