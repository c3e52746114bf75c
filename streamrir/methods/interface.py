"""What every method offers, so that nothing above has to ask which one it has."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from streamrir.dsp.signals import Array, Repeats
from streamrir.methods.weights import Weights
from streamrir.motion.route import Route
from streamrir.motion.trajectory import Trajectory
from streamrir.report.findings import Finding


class Block(NamedTuple):
    """One block of audio, with as much of its past as the method asked for."""

    feed: Array  # (loudspeakers, feed_span + feed_ahead): to the block's end and beyond; zero where yet to come
    mic: Array  # (mics, mic_span), likewise
    start: int  # the block's first mic sample
    valid: int  # how many of its samples count; the rest is padding
    weights: Weights | None = None


class Echo(NamedTuple):
    """A canceller's best estimate."""

    sound: Array  # (mics, block + feed_ahead)
    misadjustments: Array  # (mics, block + 1): the power that it expects to miss, in a frame of two blocks


class Step(NamedTuple):
    """What a method makes of one block."""

    sample: int  # the mic sample that `rirs` belongs to
    rirs: Array  # (mics, loudspeakers, taps)
    delay_rates: Array  # likewise: samples of delay gained a sample
    error_energy: Array  # (mics,), the expected |rirs − truth|² of all loudspeakers
    residual: Array  # (mics, block): the mic less its prediction; for a causal method, made before hearing it
    echo: Echo | None = None  # for a canceller, unless the feed is silent
    error_spectra: Array | None = None  # (mics, bands) from 0 Hz to Nyquist, if known; their mean is `error_energy`
    is_snapshot: bool = True  # if not, it counts for its residual only, and the RIRs may be cut short
    is_disturbed: Array | None = None  # (mics,): by a sound that the method has found beyond the weights


class Method(ABC):
    """Built from `(settings, channels, route)`. Every block gets one step, in order, at once or later."""

    feed_span: int
    feed_ahead = 0
    mic_span: int
    latest_residual: Array | None = None  # (mics, block): what `response` failed to predict of the newest block

    @abstractmethod
    def push(self, block: Block) -> list[Step]:
        """Take a block, and return the steps that are now final."""

    def finish(self) -> list[Step]:
        """The steps that are still owed, as no more audio will come."""
        return []

    @abstractmethod
    def slide(self, taps: int) -> list[Step]:
        """Move the state later by whole taps, because the feed's delay was cut by as many.

        Returns any steps that this makes final.
        """

    @abstractmethod
    def retime(self, times_s: Array) -> None:
        """Give the route's waypoints other times."""

    @property
    def response(self) -> Array | None:
        """The whole (mics, loudspeakers, taps) response as of the newest block, if the method can `resume`."""
        return None

    def resume(self, response: Array) -> list[Step]:
        """Drop the estimate for this one, which is known to predict better. Returns any steps that this makes final."""
        return []

    def expect_repeats(self, repeats: Repeats | None) -> None:  # noqa: B027
        """Take what is known of the feed's period just now; None if it has none."""

    def expect_trajectory(self, trajectory: Trajectory) -> None:  # noqa: B027
        """Take where the microphone is said to be, on the mic signal's clock."""

    def adopt(self, route: Route) -> bool:
        """Follow this route from now on and keep what was learned, or return False if that cannot be done."""
        return False

    @property
    def findings(self) -> list[Finding]:
        """What the user should hear of, judging by the recording so far."""
        return []

    @property
    def figures(self) -> dict[str, Any]:
        """What the method found out about the recording as a whole, by its key in run.json."""
        return {}
