"""The echo canceller, as a program embeds it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from streamrir.cancel.echo_pipeline import EchoPipeline
from streamrir.cancel.echo_remover import EchoRemover, check_strength
from streamrir.cancel.feed_queue import FeedQueue
from streamrir.cancel.status import LOCKED, SEARCHING, EchoStatus, EchoWatch
from streamrir.cancel.warm_start import WarmStart
from streamrir.dsp.signals import MAX_LOUDSPEAKERS, Array, Channels, as_channels, whole_number
from streamrir.dsp.taps import resized
from streamrir.frontend.delay.aligner import Timing
from streamrir.frontend.plan import Plan
from streamrir.motion.route import Route
from streamrir.report.advice import warnings_of
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_SAMPLERATE, EARLY_S, TAIL_S, Settings
from streamrir.streaming.foreground import Foreground
from streamrir.streaming.outcome import Outcome
from streamrir.streaming.reblocking import BlockProcessor

SAMPLERATE_RANGE_HZ = (8000, 48000)
FEWEST_OBSERVATIONS_HZ = 12000  # for the tracker; twice as many gain half a dB on a moving microphone
MAX_EARLY_TAPS = 768  # keeps 48 kHz in real time


class EchoCanceller(BlockProcessor):
    """Takes the feed's echo out of the mic signal, and leaves everything else as it is.

    It finds and follows the delay and the clock drift by itself. The output is never louder than the mic.
    Use an instance from one thread at a time, except for `add_feed`.

    Args:
        samplerate: Of both signals and the output, 8 to 48 kHz.
        route: Known RIRs along the microphone's way, if any.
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

    _pipeline_kind = EchoPipeline
    _pipeline: EchoPipeline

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
        check_strength(suppress)
        self._strength, self._warm_start = suppress, None if state is None else WarmStart.of(state)
        super().__init__(canceller_plan(samplerate, route, tail_s, delay), mics)

    @property
    def latency(self) -> int:
        """How many samples late the output is: under 16 ms, or under 24 ms with a suppressor."""
        return super().latency + self._plan.settings.block // 2 * bool(self._strength)

    @property
    def delay(self) -> int:
        """Samples from the feed to tap 0 of `echo_path`."""
        return self._pipeline.aligner.delay if self._watch.state == LOCKED else self._plan.delay

    @property
    def status(self) -> EchoStatus:
        """Whether the echo has been found, where, and how much of it is removed."""
        return self._watch.status(self._erle_db, self.warnings)

    @property
    def warnings(self) -> list[str]:
        """What needs action, such as that the feed comes after its echo."""
        return super().warnings + warnings_of(self._watch.findings)

    @property
    def state(self) -> dict[str, Array]:
        """What was learned of the device, for the next call's `state=`: a few plain arrays, as `numpy.savez` takes.

        A call that has found no echo hands on the state that it was given.
        """
        rate, copy = self._plan.settings.samplerate, self._pipeline.foreground.current
        if self._watch.state != LOCKED:
            return (self._warm_start or WarmStart(rate, 0, np.zeros((*self._channels, 1), np.float32))).as_arrays()
        latest = WarmStart(rate, self.delay, self._pipeline.method.response)
        return (WarmStart(rate, copy.delay, copy.response) if copy else latest).as_arrays()

    @property
    def echo_path(self) -> Array:
        """A copy of the current response, tail included: (mics, taps), or (mics, loudspeakers, taps) for several."""
        estimator = self._pipeline.method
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
        pipeline, (rate, block) = self._pipeline, (self._plan.settings.samplerate, self._plan.settings.block)
        self._remover = EchoRemover(pipeline, block, channels.mics, self._strength)
        self._watch, self._erle_db = EchoWatch(pipeline, rate, channels.loudspeakers), np.zeros(channels.mics)
        warm = self._warm_start
        if warm and warm.samplerate == rate and warm.echo_path.shape[:2] == channels and warm.echo_path.any():
            pipeline.foreground.warm = Foreground(warm.echo_path, warm.delay, 0.0)

    def _output(self, outcome: Outcome) -> Array:
        self._watch.update(outcome.block)
        self._erle_db = outcome.estimate.echo_reduction_db
        return self._remover.output(outcome, self._watch.state == SEARCHING)

    def _last_outputs(self) -> list[Array]:
        self._feed_queue = FeedQueue(self._plan.settings.samplerate)
        return super()._last_outputs() + self._remover.finish()


def canceller_plan(samplerate: int, route: Route | None, tail_s: float, delay: int) -> Plan:
    rate = whole_number("samplerate", samplerate, *SAMPLERATE_RANGE_HZ)
    taps = min(round(EARLY_S * rate), MAX_EARLY_TAPS)
    return Plan(
        Settings(rate, taps, omega=max(rate // FEWEST_OBSERVATIONS_HZ, 1), tail_s=tail_s),
        route,
        delay=delay,
        timing=Timing.CAUSAL,
        cancels_echo=True,
    )
