"""What every method offers, so that nothing above has to ask which one it has."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from streamrir.dsp.signals import Array, Repeats
from streamrir.motion.path import MicPath
from streamrir.report.findings import Finding

WEIGHT_BANDS_HZ = (0, 125, 375, 750, 1250, 2000, 3000, 5000, 8000, 13000)  # where each begins; a block resolves 60 Hz
SHORTEST_GAP_S = 0.001  # of zeros, for the mic to be missing; quiet 16-bit noise is zero for less
EVEN = 0.5  # the weight of a band with as much echo as other sound


class Weights(NamedTuple):
    """How far a block of each microphone can be trusted. One that can be trusted in full has none."""

    missing: Array  # (mics, 2 blocks): the samples of the last block and of this one whose weight is 0
    bands: Array  # (mics, bands): the fraction of each band's power in this block that may be echo

    @property
    def is_disturbed(self) -> Array:
        """(mics,): whether some band holds less echo than other sound."""
        return np.asarray(self.bands.min(axis=1) < EVEN)

    @property
    def least(self) -> "Weights":
        """Of all microphones, as those of one."""
        return Weights(self.missing.max(axis=0, keepdims=True), self.bands.min(axis=0, keepdims=True))

    def of(self, mics: Array) -> "Weights | None":
        own = Weights(self.missing[mics], self.bands[mics])
        return own if own.missing.any() or own.bands.min(initial=1) < 1 else None

    def at(self, hertz: Array) -> Array:
        """The bands' weights as (mics, frequencies)."""
        return self.bands[:, np.searchsorted(WEIGHT_BANDS_HZ[: self.bands.shape[1]], hertz, "right") - 1]


class Block(NamedTuple):
    """One block of audio, with as much of its past as the method asked for."""

    feed: Array  # (loudspeakers, feed_span): to the block's end, or for a canceller beyond it
    mic: Array  # (mics, mic_span), likewise
    start: int  # the block's first mic sample
    valid: int  # how many of its samples count; the rest is padding
    weights: Weights | None = None


class Step(NamedTuple):
    """What a method makes of one block."""

    sample: int  # the mic sample that `rirs` belongs to
    rirs: Array  # (mics, loudspeakers, taps)
    delay_rates: Array  # likewise: samples of delay gained a sample
    error_energy: Array  # (mics,), the expected |rirs − truth|² of all loudspeakers
    residual: Array  # (mics, block): the mic less its prediction; for a causal method, made before hearing it
    error_spectra: Array | None = None  # (mics, bands) from 0 Hz to Nyquist, if known; their mean is `error_energy`
    is_snapshot: bool = True  # if not, it counts for its residual only, and the RIRs may be cut short
    is_disturbed: Array | None = None  # (mics,): by a sound that the method has found beyond the weights


class Method(ABC):
    """Built from `(settings, channels, route)`. Every block gets one step, in order, at once or later."""

    feed_span: int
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

    def expect_path(self, mic_path: MicPath) -> None:  # noqa: B027
        """Take where the microphone is said to be, on the mic signal's clock."""

    @property
    def findings(self) -> list[Finding]:
        """What the user should hear of, judging by the recording so far."""
        return []

    @property
    def figures(self) -> dict[str, Any]:
        """What the method found out about the recording as a whole, by its key in run.json."""
        return {}
