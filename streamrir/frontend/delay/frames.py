"""A rough response around a known lag, frame by frame: the regularised H₁ estimate, cross spectrum over feed power."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft

from streamrir.dsp.history import History
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power
from streamrir.settings import block_frames

HOP_S = 0.064  # frames are twice as long
VIEW_S = 0.044  # on each side of the lag; the frames' window has halved the response there
SMOOTHING_BINS = 12  # on each side; wider than a voice's harmonics are apart
MOST_GAIN = 10.0  # times the mean; where the mic has more over the feed, that is noise
REGULARISATION = 1e-5  # of the feed's mean power; a chime's timing lies in its attack, far below its partials


class Frames(NamedTuple):
    """The response is the sum of the spectra."""

    spectra: Array  # (loudspeakers, mics, frames, bins)
    feed_powers: Array  # (loudspeakers, frames, bins)
    whitening: Array  # (loudspeakers, 1, bins): what the cross spectra were multiplied by
    lag: int  # of tap 0; the taps are circular
    stop: int  # the mic sample at which the last frame ends

    def newest(self, count: int) -> "Response":
        return Response(self.spectra[:, :, -count:].sum(axis=2), self.lag, self.stop)


class Response(NamedTuple):
    spectra: Array  # (loudspeakers, mics, bins)
    lag: int
    stop: int


class Audio(NamedTuple):
    """The recent feed and mic."""

    feed: History
    mic: History
    samplerate: int

    @property
    def hop(self) -> int:
        return next_fast_len(round(HOP_S * self.samplerate), real=True)

    def lined_up(self, lag: int, span: int, stop: int) -> tuple[Array, Array]:
        """(channels, span) of the feed and of the mic, up to a mic sample."""
        return self.feed.read(stop - span - lag, stop - lag).T, self.mic.read(stop - span, stop).T

    def frames(self, lag: int, count: int, stop: int, heard: range) -> Frames:
        """Only the mic samples that are `heard` count."""
        hop = self.hop
        block = block_frames(self.samplerate)
        feed, mic = self.lined_up(lag, (count + 1) * hop, stop)
        if stop - mic.shape[1] < heard.start + block or stop > heard.stop:
            samples = np.arange(stop - mic.shape[1], stop)  # a hard edge in both signals would pass for an echo
            inside = np.clip(np.minimum(samples - heard.start, heard.stop - samples) / block, 0, 1)
            mic *= np.sin(np.pi / 2 * inside, dtype=np.float32) ** 2
        feeds, mics = _spectra(feed, hop), _spectra(mic, hop)
        feed_powers = power(feeds)
        mic_powers = moving_average(power(mics).sum(axis=(0, 1)), SMOOTHING_BINS)
        totals = feed_powers.sum(axis=1, keepdims=True)
        floors = (mic_powers / (MOST_GAIN * mic_powers.mean() + TINY) + REGULARISATION) * totals.mean(2, keepdims=True)
        whitening = (1 / (totals + floors + 1e-12)).astype(np.float32)
        return Frames(mics * (feeds.conj() * whitening)[:, None], feed_powers, whitening, lag, stop)


def _spectra(signals: Array, hop: int) -> Array:
    """Only lags come of them, so each signal is scaled to where single precision can hold its products."""
    scaled = signals / np.float32(np.abs(signals).max(axis=1, keepdims=True) + TINY)
    return rfft(np.lib.stride_tricks.sliding_window_view(scaled, 2 * hop, axis=1)[:, ::hop] * fade(hop, 0, hop))
