"""The echo canceller, as a program embeds it."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from streamrir.cancel.block_processor import BlockProcessor, Options
from streamrir.cancel.feed_queue import FeedQueue
from streamrir.cancel.status import LOCKED, NO_ECHO, EchoStatus
from streamrir.cancel.warm_start import WarmStart
from streamrir.dsp.responses import resized
from streamrir.dsp.signals import MAX_LOUDSPEAKERS, Array, Channels, as_channels, whole_number
from streamrir.frontend.delay.aligner import Timing
from streamrir.frontend.plan import Plan
from streamrir.motion.route import Route
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_SAMPLERATE, EARLY_S, TAIL_S, Settings
from streamrir.streaming.reblocking import Reblocker

SAMPLERATE_RANGE_HZ = (8000, 48000)
FEWEST_OBSERVATIONS_HZ = 12000  # for the tracker; twice as many gain half a dB on a moving microphone
MAX_EARLY_TAPS = 768  # keeps 48 kHz in real time


class EchoCanceller(Reblocker):
    """Takes the feed's echo out of the mic signal, and leaves everything else as it is.

    It finds and follows the delay and the clock drift by itself. The output is never louder than the mic.
    Use an instance from one thread at a time, except for `add_feed`.

    Args:
        samplerate: Of both signals and the output, 8 to 48 kHz.
        route: Known RIRs along the microphone's path, if any.
        tail_s: Seconds of reverberation that are cancelled after the first 16 to 32 ms.
        delay: Samples from the feed to just before its echo, if known. It only speeds up the start.
        mics: How many microphones. By default the first block decides.
        suppress: "mild" or "strong" also turns down the echo that the linear filter leaves, at some cost to a near
            talker, and adds up to 8 ms of latency.
        state: An earlier canceller's `state`. It is taken up as soon as it fits the echo, and ignored if it never does.

    Raises:
        ValueError for an argument that is out of range.

    Example:
        >>> canceller = streamrir.EchoCanceller(16000)
        >>> clean = np.concatenate([canceller.process(feed, mic), canceller.flush()])[canceller.latency :]
        >>> bool(clean[-4000:].std() < 0.1 * mic.std())
        True
    """

    _processor: BlockProcessor

    def __init__(
        self,
        samplerate: int = DEFAULT_SAMPLERATE,
        route: Route | None = None,
        *,
        tail_s: float = TAIL_S,
        delay: int = 0,
        mics: int | None = None,
        suppress: str | None = None,
        state: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if suppress is not None and not (isinstance(suppress, str) and suppress in ("mild", "strong")):
            raise InputError(f'suppress must be None, "mild" or "strong", not {suppress!r}.')
        self._suppress = suppress
        self._warm_start = None if state is None else WarmStart.of(state)
        super().__init__(canceller_plan(samplerate, route, tail_s, delay), mics)

    @property
    def latency(self) -> int:
        """How many samples late the output is: under 16 ms, or under 24 ms with a suppressor."""
        return super().latency + (self._plan.settings.block // 2 if self._suppress else 0)

    @property
    def delay(self) -> int:
        """Samples from the feed to tap 0 of `echo_path`."""
        return self._processor.front_end.aligner.delay if self._processor.has_echo else self._plan.delay

    @property
    def status(self) -> EchoStatus:
        """Whether the echo has been found, where, and how much of it is removed."""
        processor = self._processor
        delay_s = processor.search_watch.delay_s(processor.front_end.aligner.onset)
        state = NO_ECHO if delay_s and delay_s < 0 else processor.state
        erle_db = processor.monitor.echo_reduction_db if state == LOCKED else np.zeros(self._channels.mics)
        return EchoStatus(state, erle_db, delay_s, self.warnings)

    @property
    def warnings(self) -> list[str]:
        """What needs action, such as that the feed comes after its echo."""
        return super().warnings

    @property
    def state(self) -> dict[str, Array]:
        """What was learned of the device, for the next call's `state=`: a few plain arrays, as `numpy.savez` takes.

        A call that has found no echo hands on the state that it was given.
        """
        rate = self._plan.settings.samplerate
        if not self._processor.has_echo:
            return (self._warm_start or WarmStart(rate, 0, np.zeros((*self._channels, 1), np.float32))).as_arrays()
        if copy := self._processor.foreground.current:
            return WarmStart(rate, copy.delay, copy.response).as_arrays()
        return WarmStart(rate, self.delay, self._processor.estimator.response).as_arrays()

    @property
    def echo_path(self) -> Array:
        """A copy of the current response, tail included: (mics, taps), or (mics, loudspeakers, taps) for several."""
        estimator = self._processor.estimator
        return resized(estimator.combined_response, estimator.path_taps).reshape(self._channels.rir_shape(-1)).copy()

    def process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        """Take a block of any length; return the mic less its echo, shaped like `mic`, `latency` samples late.

        The feed is what went to the loudspeakers, a channel for each. Both are copied. A block that cannot be
        used raises ValueError and leaves the canceller as it was.
        """
        return self._process(feed, mic)

    def add_feed(self, feed: ArrayLike) -> None:
        """Take a block as it goes to the loudspeakers, for `process_mic`. It only copies; any thread may call it."""
        block = as_channels("feed", feed, most=MAX_LOUDSPEAKERS)
        if (count := self._feed_queue.loudspeakers or self._loudspeakers) not in (None, block.shape[1]):
            raise InputError(f"feed must be shaped (frames, {count}), as so far, not {np.shape(feed)}.")
        if len(block):
            self._feed_queue.put(block)

    def process_mic(self, mic: ArrayLike) -> Array:
        """As `process`, with the feed from `add_feed`. Their blocks may differ in length, and need not take turns."""
        block = as_channels("mic", mic)
        if self._mics not in (None, block.shape[1]):  # before any feed is used up
            raise InputError(f"mic must be shaped (frames, {self._mics}) to match the stream, not {np.shape(mic)}.")
        output = self._process(self._feed_queue.take(len(block), self._channels.loudspeakers), mic)
        self._loudspeakers = self._feed_queue.loudspeakers  # silence before the first feed does not decide
        return output

    def reset(self) -> None:
        """Forget all audio, and go back to the start of the route, and to any `state` that was given."""
        super().reset()
        self._feed_queue = FeedQueue(self._plan.settings.samplerate)

    def _begin(self, channels: Channels) -> None:
        is_warm = self._warm_start and self._warm_start.suits(self._plan.settings.samplerate, channels)
        options = Options(self._suppress, self._warm_start if is_warm else None)
        self._processor = BlockProcessor(self._plan, channels, options)

    def _push(self, feed: Array, mic: Array) -> Iterable[Array]:
        return (each.output for each in self._processor.push(feed, mic))

    def _finish(self) -> Iterable[Array]:
        self._feed_queue = FeedQueue(self._plan.settings.samplerate)
        return (each.output for each in self._processor.finish())


def canceller_plan(samplerate: int, route: Route | None, tail_s: float, delay: int) -> Plan:
    rate = whole_number("samplerate", samplerate, *SAMPLERATE_RANGE_HZ)
    taps = min(round(EARLY_S * rate), MAX_EARLY_TAPS)
    settings = Settings(rate, taps, omega=max(rate // FEWEST_OBSERVATIONS_HZ, 1), tail_s=tail_s)
    return Plan(settings, route, delay=delay, timing=Timing.CAUSAL)
