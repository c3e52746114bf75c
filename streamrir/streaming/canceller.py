"""A linear echo canceller."""

from typing import cast

from numpy.typing import ArrayLike

from streamrir.alignment.aligner import Timing
from streamrir.basics.settings import DEFAULT_SAMPLERATE, EARLY_S, TAIL_S, Settings
from streamrir.basics.signals import Array, Channels, whole_number
from streamrir.methods.echo.mixer import EchoMixer
from streamrir.motion.route import Route
from streamrir.streaming.cleaner import Cleaner
from streamrir.streaming.pipeline import Outcome
from streamrir.streaming.plan import Plan
from streamrir.streaming.reblocking import BlockProcessor

SAMPLERATE_RANGE_HZ = (8000, 48000)
FEWEST_OBSERVATIONS_HZ = 12000  # for the tracker; twice as many gain half a dB on a moving microphone
MAX_EARLY_TAPS = 768  # keeps 48 kHz in real time


class EchoCanceller(BlockProcessor):
    """Takes the feed's echo out of the mic signal, and leaves everything else as it is.

    It finds and follows the delay and the clock drift by itself. There is no suppressor, and the output is
    never louder than the mic.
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
        super().__init__(canceller_plan(samplerate, route, tail_s, delay), mics, EchoMixer)

    @property
    def delay(self) -> int:
        """Samples from the feed to tap 0 of `echo_path`."""
        return self._pipeline.aligner.delay

    @property
    def echo_path(self) -> Array:
        """A copy of the current response, tail included: (mics, taps), or (mics, loudspeakers, taps) for several."""
        mixer = cast(EchoMixer, self._pipeline.method)
        return mixer.response[..., : mixer.path_taps].reshape(self._channels.rir_shape(-1))

    def process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        """Take a block of any length; return the mic less its echo, shaped like `mic`, `latency` samples late.

        The feed is what went to the loudspeakers, a channel for each. Both are copied. A block that cannot be
        used raises ValueError and leaves the canceller as it was.
        """
        return self._process(feed, mic)

    def _begin(self, channels: Channels) -> None:
        self._cleaner = Cleaner(self._pipeline, self._plan.settings.block, channels.mics)

    def _output(self, outcome: Outcome) -> Array:
        return self._cleaner.output(outcome)


def canceller_plan(samplerate: int, route: Route | None, tail_s: float, delay: int) -> Plan:
    rate = whole_number("samplerate", samplerate, *SAMPLERATE_RANGE_HZ)
    taps = min(round(EARLY_S * rate), MAX_EARLY_TAPS)
    return Plan(
        Settings(rate, taps, omega=max(rate // FEWEST_OBSERVATIONS_HZ, 1), tail_s=tail_s),
        route,
        delay=delay,
        timing=Timing.CAUSAL,
    )
