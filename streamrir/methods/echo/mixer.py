"""Two estimates of the echo, blended at each frequency by how well they have lately predicted the mic.

The adaptive tracker follows reflections as they move. The band filter learns reverberation, tones and coloured
sound far sooner, and alike at every sample rate.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.partitions import Partitions
from streamrir.basics.settings import EARLY_S, Settings
from streamrir.basics.signals import TINY, Array, Channels
from streamrir.basics.spectra import fade, pair_powers, smoothed, smoothed_rows, stretched
from streamrir.basics.taps import fitted
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.echo.loops import delay
from streamrir.methods.echo.narrowband import BandFilter, frame_window
from streamrir.methods.interface import Block, Method, Step
from streamrir.motion.route import Route

SHARE_MEMORY = 0.95  # a block; a third of a second
SHARE_REACH = 8  # bins on each side, 21 Hz each; a smooth share spreads the blend little in time
UNDECIDED = 0.01  # the weight of the prior, an even share, in frames
HANDOVER_SHARE = 1 / 4  # of a block, over which a corrected filter takes over, so that it makes no click


class EchoMixer(Method):
    """Its steps hold the echo, in frames of the block and the one after it, as far as the feed is known."""

    def __init__(self, settings: Settings, channels: Channels, route: Route | None) -> None:
        self._block = block = settings.block
        self._tracker, mics = AdaptiveTracker(settings, channels, route), channels.mics
        self.path_taps = self._tracker.response.shape[2]
        length = round((EARLY_S + settings.tail_s) * settings.samplerate)
        self._filters = [BandFilter(block, length, channels.loudspeakers) for _ in range(mics)]
        self._lead, self._length = self._filters[0].lead, self._filters[0].length
        self._partitions = Partitions.quickest(self._length, 3 * block)
        self.feed_span = max(self._partitions.feed_span - block, self._tracker.feed_span)
        self.feed_ahead, self.mic_span = block, 2 * block
        self._window = frame_window(block)
        self._handover = fade(round(HANDOVER_SHARE * block), 2 * block - round(HANDOVER_SHARE * block))
        self._fall = fade(0, 0, block // 2).take(np.arange(block), mode="clip")
        self._feed_moved = False
        self._spectra: Array | None = None  # of the band filters' responses, if they have just learned
        # Of the last block: each filter's error before it learned, and the difference of their sounds after.
        self._last = np.zeros((3, mics, block), np.float32)
        self._sums = np.zeros((2, mics, 3 * block // 2 + 1))
        self._shares = np.full((mics, 3 * block // 2 + 1), 0.5, np.float32)  # the tracker's
        self.latest_residual = np.zeros((mics, block), np.float32)

    @property
    def response(self) -> Array:
        taps = max(self._length, self.path_taps)
        tracked, banded = fitted(self._tracker.response, taps), fitted(self._banded(), taps)
        size = next_fast_len(taps + self._block, real=True)
        shares = stretched(self._shares, size // 2 + 1)
        return banded + irfft(shares[:, None] * rfft(tracked - banded, size), size)[..., :taps]

    @property
    def warnings(self) -> list[str]:
        return self._tracker.warnings

    def push(self, block: Block) -> list[Step]:
        size, feed, mic = self._block, block.feed, block.mic
        tracker = self._tracker
        step = tracker.step(feed[:, -size - tracker.feed_span : -size], mic[:, -tracker.mic_span :], *block[2:])
        before, after = self._run_bands(feed, mic, learn=block.heard == size and bool(mic[:, size:].any()))

        # From here on, arrays hold this block and then the next.
        heard, band_error = mic[:, size:], mic[:, size:] - before[:, :size]
        banded = before + self._handover * (after - before)
        tracker_error = step.residual + self._handover[:size] * (tracker.refined_residual - step.residual)
        newest = np.array([step.residual, band_error, heard - tracker_error - banded[:, :size]])
        frames, self._last = np.concatenate([self._last, newest], axis=2), newest
        old_shares = self._shares
        spectra = rfft(np.array([*(frames[:2] * self._window), frames[2], frames[1] - frames[0]]), 3 * size)
        self._shares = _weigh(smoothed(pair_powers(spectra[:2]), SHARE_REACH), self._sums)
        old, new, early = irfft(spectra[[2, 2, 3]] * np.array([old_shares, self._shares, old_shares]))[..., size:]
        banded[:, :size] += (old + self._handover * (new - old))[:, :size]
        banded[:, size:] += new[:, size:] * self._fall
        self.latest_residual = band_error - early[:, :size]
        return [step._replace(residual=self.latest_residual, echo=banded)]

    def slide(self, taps: int) -> list[Step]:
        for each in self._filters:
            each.slide(taps)
        self._feed_moved = True
        return self._tracker.slide(taps)

    def resume(self, response: Array) -> list[Step]:
        for each, rir in zip(self._filters, response, strict=True):
            each.resume(rir)
        self._feed_moved = True
        return self._tracker.resume(response)

    def retime(self, times_s: Array) -> None:
        self._tracker.retime(times_s)

    def adopt(self, route: Route) -> bool:
        return self._tracker.adopt(route)

    def _banded(self) -> Array:
        return np.array([each.response for each in self._filters])

    def _run_bands(self, feed: Array, mic: Array, learn: bool) -> tuple[Array, Array]:
        """The band filters' sound in this block and the next, before and after they learn from this one."""
        size, end = self._block, feed.shape[1] - self._block - self._lead
        ends = range(end - size, end - self._length + self._lead - size, -size) if self._feed_moved else ()
        if ends:
            padded = np.pad(feed, ((0, 0), (3 * size, 0)))
            frames = rfft(np.stack([padded[:, each + size : each + 3 * size] for each in ends], axis=1) * self._window)
            for each in self._filters:
                each.recall(frames)
            self._feed_moved, self._spectra = False, None
        newest = rfft(feed[:, end - 2 * size : end] * self._window)
        for each in self._filters:
            each.advance(newest)
        sent = self._partitions.of_feed(feed)
        spectra, self._spectra = self._spectra, None
        if spectra is None:
            spectra = self._partitions.of_responses(self._banded())
        else:
            for each, own in zip(self._filters, spectra, strict=True):
                delay(own, each.drift)
        before = after = self._partitions.sound(sent, spectra)
        if learn and feed.any():
            heard = rfft(np.array([mic, mic - before[:, : 2 * size]]) * self._window)
            for at, each in enumerate(self._filters):
                each.learn(heard[:, at].copy())
            self._spectra = self._partitions.of_responses(self._banded())
            after = self._partitions.sound(sent, self._spectra)
        return before[:, size:], after[:, size:]


@compiled("f4[:, ::1](f8[:, :, ::1], f8[:, :, ::1])", allocates=True)
def _weigh(products: Array, sums: Array) -> Array:
    """The tracker's least-squares share, from `pair_powers` of its error and the bands'. Updates the `sums`.

    Frames count alike, or a loud talker would decide it.
    """
    shares = np.empty((sums.shape[1], sums.shape[2]))
    for mic in range(len(shares)):
        for at in range(shares.shape[1]):
            tracked, common, banded = products[0, mic, at], products[1, mic, at], products[2, mic, at]
            pull = SHARE_MEMORY * sums[0, mic, at] + (banded - common) / (tracked + banded + TINY)
            stiffness = SHARE_MEMORY * sums[1, mic, at] + (banded - 2 * common + tracked) / (tracked + banded + TINY)
            sums[0, mic, at], sums[1, mic, at] = pull, stiffness
            shares[mic, at] = min(max((pull + UNDECIDED / 2) / (stiffness + UNDECIDED), 0), 1)
    return smoothed_rows(shares, SHARE_REACH // 2).astype(np.float32)
