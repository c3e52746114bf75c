"""What every causal tracker offers, so that one can stand in for another."""

from typing import NamedTuple, Protocol

from streamrir.basics.signals import Array


class Step(NamedTuple):
    """The outcome of one block."""

    sample: int  # the mic sample that `rirs` belongs to
    rirs: Array  # (mics, taps)
    delay_rates: Array  # (mics, taps), samples of delay gained a sample
    error_energy: Array  # (mics,), the expected |rirs − truth|²
    residual: Array  # (mics, block): the mic less what was predicted before hearing it


class Tracker(Protocol):
    feed_span: int  # how much feed a step needs, ending with the block
    mic_span: int  # and how much of the mic signal

    @property
    def warnings(self) -> list[str]:
        """What the user should be told."""

    def step(self, feed: Array, mic: Array, start: int, heard: int) -> Step:
        """Take `feed` (feed_span,) and `mic` (mics, mic_span) for the block that begins at sample `start`.

        Only the block's first `heard` samples count; the rest is padding.
        """

    def retime(self, times_s: Array) -> None:
        """Give the route's waypoints other times."""

    def slide(self, taps: int) -> None:
        """Move the state later by whole taps, because the feed's delay was cut by as many."""
