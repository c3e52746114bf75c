"""A linear echo canceller built on the adaptive tracker."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from streamrir.alignment.aligner import Timing
from streamrir.basics.settings import DEFAULT_SAMPLERATE, TAIL_S, Settings
from streamrir.basics.signals import Array, whole_number
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.motion.route import Route
from streamrir.streaming.pipeline import Outcome, Pipeline
from streamrir.streaming.plan import Plan
from streamrir.streaming.reblocking import BlockProcessor

SAMPLERATE_RANGE_HZ = (8000, 48000)
EARLY_S = 0.032  # the part of the echo path whose motion is tracked
MAX_EARLY_TAPS = 768  # keeps 48 kHz in real time
# Echo is taken to exist once the delay is found, or the mic was predicted this well for this many blocks.
# Until then the mic passes untouched, since a tracker that starts cold fits a little of anything.
PROOF_DB = 3.0
PROOF_BLOCKS = 4


class EchoCanceller(BlockProcessor):
    """Takes the feed's echo out of the mic signal, and leaves everything else as it is.

    It finds and follows the delay and the clock drift by itself. There is no gate or suppressor.
    Use an instance from one thread at a time.

    Args:
        samplerate: Of both signals and the output, 8 to 48 kHz.
        route: Known RIRs along the microphone's way, if any.
        tail_s: How much reverberation is cancelled after the first 16 to 32 ms.
        delay: Samples from the feed to just before its echo, if known. It only speeds up the start.
        mics: How many microphones. By default the first block decides.
    """

    def __init__(
        self,
        samplerate: int = DEFAULT_SAMPLERATE,
        route: Route | None = None,
        *,
        tail_s: float = TAIL_S,
        delay: int = 0,
        mics: int | None = None,
    ) -> None:
        super().__init__(canceller_plan(samplerate, route, tail_s, delay), mics)

    @property
    def delay(self) -> int:
        """Samples from the feed to tap 0 of `echo_path`."""
        return self._pipeline.aligner.delay

    @property
    def echo_path(self) -> Array:
        """A copy of the current impulse response, (mics, taps), early part and tail together."""
        return _tracker(self._pipeline).full_rirs

    def process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        """Take a block of any length; return the mic less its echo, shaped like `mic`, `latency` samples late.

        The feed is what went to the loudspeaker. Both are copied. A block that cannot be used raises
        ValueError and leaves the canceller as it was.
        """
        return self._process(feed, mic)

    def _begin(self, mics: int) -> None:
        self._gate = Gate(self._pipeline)

    def _output(self, outcome: Outcome) -> Array:
        return self._gate.output(outcome)


class Gate:
    """Passes the mic untouched until echo is known to exist, and the mic less its echo from then on."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._blocks_predicted = 0
        self._cancelling = False

    def output(self, outcome: Outcome) -> Array:
        clean, mic = _tracker(self._pipeline).refined_residual.T, outcome.mic
        if self._cancelling:
            return clean[: len(mic)]
        predicted = outcome.estimate.echo_reduction_db.max() > PROOF_DB
        self._blocks_predicted = self._blocks_predicted + 1 if predicted else 0
        self._cancelling = self._pipeline.aligner.onset_lag is not None or self._blocks_predicted >= PROOF_BLOCKS
        fade_in = np.linspace(0, self._cancelling, len(clean), dtype=np.float32)[: len(mic), None]
        return mic + fade_in * (clean[: len(mic)] - mic)


def canceller_plan(samplerate: int, route: Route | None, tail_s: float, delay: int) -> Plan:
    rate = whole_number("samplerate", samplerate, *SAMPLERATE_RANGE_HZ)
    taps = min(round(EARLY_S * rate), MAX_EARLY_TAPS)
    return Plan(Settings(rate, taps, tail_s=tail_s), route, delay=delay, timing=Timing.CAUSAL)


def _tracker(pipeline: Pipeline) -> AdaptiveTracker:
    return cast(AdaptiveTracker, pipeline.method)
