"""Brings feed and mic, each at its own rate, to the working rate and to the same length."""

import numpy as np

from streamrir.basics.resampling import Resampler
from streamrir.basics.signals import Array, Channels


class Intake:
    """Whichever signal is ahead waits for the other. The mic decides where the recording ends."""

    def __init__(self, feed_rate: int, mic_rate: int, working_rate: int, channels: Channels) -> None:
        mics, loudspeakers = channels
        self._feed_resampler = Resampler(feed_rate, working_rate, loudspeakers)
        self._mic_resampler = Resampler(mic_rate, working_rate, mics)
        self._feed, self._mic = np.zeros((0, loudspeakers), np.float32), np.zeros((0, mics), np.float32)

    def push(self, feed: Array, mic: Array) -> tuple[Array, Array]:
        """Take (frames, loudspeakers) and (frames, mics) of any two lengths, and return them equally long."""
        return self._pair(self._feed_resampler.process(feed), self._mic_resampler.process(mic))

    def finish(self) -> tuple[Array, Array]:
        mic = self._mic_resampler.finish()
        return self._pair(np.pad(self._feed_resampler.finish(), ((0, len(self._mic) + len(mic)), (0, 0))), mic)

    @property
    def feed_beyond(self) -> Array:
        """The feed that is past the mic's end."""
        return self._feed

    def _pair(self, feed: Array, mic: Array) -> tuple[Array, Array]:
        if len(self._feed) or len(self._mic):
            feed, mic = np.concatenate([self._feed, feed]), np.concatenate([self._mic, mic])
        frames = min(len(feed), len(mic))
        self._feed, self._mic = feed[frames:].copy(), mic[frames:].copy()
        return feed[:frames], mic[:frames]
