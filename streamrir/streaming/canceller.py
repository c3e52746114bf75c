"""A linear echo canceller built on the adaptive tracker."""

import numpy as np
from numpy.typing import ArrayLike

from streamrir.alignment.aligner import Aligner
from streamrir.basics.errors import InputError
from streamrir.basics.settings import DEFAULT_SAMPLERATE, TAIL_S, block_frames
from streamrir.basics.signals import Array, whole_number
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.motion.route import Route, at_samplerate
from streamrir.streaming.pipeline import Engine, check_route
from streamrir.streaming.reblocking import BlockProcessor

SAMPLERATE_RANGE_HZ = (8000, 48000)
EARLY_S = 0.032  # the part of the echo path whose motion is tracked
MAX_EARLY_TAPS = 768  # keeps 48 kHz in real time
MAX_TAIL_S = 2.0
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
        self._samplerate = whole_number("samplerate", samplerate, *SAMPLERATE_RANGE_HZ)
        if not 0 <= tail_s <= MAX_TAIL_S:
            raise InputError(f"tail_s must be from 0 to {MAX_TAIL_S} seconds, not {tail_s}.")
        check_route(route, mics)
        self._route = route and at_samplerate(route, self._samplerate)
        self._tail_s, self._first_delay = tail_s, delay
        super().__init__(block_frames(self._samplerate), mics, route)

    @property
    def delay(self) -> int:
        """Samples from the feed to tap 0 of `echo_path`."""
        return self._aligner.delay

    @property
    def echo_path(self) -> Array:
        """A copy of the current impulse response, (mics, taps), early part and tail together."""
        return self._tracker.full_rirs

    def process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        """Take a block of any length; return the mic less its echo, shaped like `mic`, `latency` samples late.

        The feed is what went to the loudspeaker. Both are copied. A block that cannot be used raises
        ValueError and leaves the canceller as it was.
        """
        return self._process(feed, mic)

    def _begin(self, mics: int) -> None:
        check_route(self._route, mics)
        rate, taps = self._samplerate, early_taps(self._samplerate)
        self._aligner = Aligner(rate, taps, mics, self._route, delay=self._first_delay, causal=True)
        self._tracker = AdaptiveTracker(taps, mics, self._block, self._route, samplerate=rate, tail_s=self._tail_s)
        self._engine = Engine(self._tracker, rate, mics)
        self._blocks_predicted = 0
        self._cancelling = False

    def _process_block(self, feed: Array, mic: Array, heard: int) -> Array:
        (block,) = self._aligner.push(feed, mic)
        if block.slide:
            self._tracker.slide(block.slide)
        if block.first_found and self._aligner.route:  # only now are the route's latency and gain known
            self._tracker.adopt(self._aligner.route)
        window = self._aligner.feed_for(block, self._tracker.feed_span)
        [(estimate, _)] = self._engine.push(window, mic, block.start, heard)
        clean = self._tracker.refined_residual.T
        if self._cancelling:
            return clean
        predicted = estimate.echo_reduction_db.max() > PROOF_DB
        self._blocks_predicted = self._blocks_predicted + 1 if predicted else 0
        self._cancelling = self._aligner.onset_lag is not None or self._blocks_predicted >= PROOF_BLOCKS
        fade_in = np.linspace(0, self._cancelling, len(mic), dtype=np.float32)[:, None]
        return mic + fade_in * (clean - mic)


def early_taps(samplerate: int) -> int:
    return min(round(EARLY_S * samplerate), MAX_EARLY_TAPS)
