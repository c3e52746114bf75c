"""Estimates, and the ring buffer that hands them from the tracking thread to any other."""

from dataclasses import dataclass

import numpy as np

from streamrir.dsp.signals import Array, Channels
from streamrir.motion.arrivals import FLOOR_DB, MOST_ARRIVALS, Arrival, find_arrivals

RING_CAPACITY = 256  # about 4 s of estimates


@dataclass(frozen=True, eq=False)
class Estimate:
    """The RIRs at one moment, with figures that say whether to trust them. Its arrays are yours to keep."""

    sample: int  # the mic sample, counted from 0, whose RIR this is
    samplerate: int  # in Hz
    delay_samples: int  # how far the mic is behind the feed at tap 0
    rir: Array  # (mics, taps), or (mics, loudspeakers, taps) if there are several
    delay_rate: Array  # likewise: seconds of delay that each tap gains a second
    echo_reduction_db: Array  # (mics,): the ERLE, which is mic power over residual power, lately; higher is better
    uncertainty_db: Array  # (mics,): the filter's own idea of its misalignment; 0 means it knows nothing

    @property
    def time_s(self) -> float:
        """`sample` in seconds."""
        return self.sample / self.samplerate

    def arrivals(
        self, mic: int = 0, *, floor_db: float = FLOOR_DB, most: int = MOST_ARRIVALS, loudspeaker: int = 0
    ) -> list[Arrival]:
        """The direct sound and the strong reflections, earliest first, down to `floor_db` below the loudest.

        `mic` and `loudspeaker` count from 0. Returns a list of at most `most` of `Arrival`.
        """
        rir, rates = (np.atleast_2d(each[mic])[loudspeaker] for each in (self.rir, self.delay_rate))
        return find_arrivals(rir, rates, self.samplerate, floor_db, most)


class EstimateRing:
    """The newest estimates, in preallocated memory. One thread writes; any number may read."""

    # A seqlock. The writer clears a slot's stamp, fills the slot and stamps it again, and a reader keeps its copy only
    # if the stamp was the one it wanted both before and after copying.

    def __init__(self, samplerate: int, taps: int, capacity: int = RING_CAPACITY) -> None:
        self._samplerate = samplerate
        self._taps = taps
        self._stamps = [-1] * capacity
        self._slots = self._allocate(Channels(1))
        self._written = 0
        self._first = 0  # anything older belongs to an earlier recording

    def latest(self) -> Estimate | None:
        """A copy of the newest estimate, or None before the first."""
        while (newest := self._written - 1) >= self._first:
            if estimate := self._copy(newest):
                return estimate
        return None

    def reader(self) -> "EstimateReader":
        """A cursor that gives every estimate published from now on. Use one for each reading thread."""
        return EstimateReader(self)

    def _allocate(self, channels: Channels) -> Array:
        self._channels = channels
        arrays = (2, *channels.rir_shape(self._taps))
        fields = [("sample", "i8"), ("delay", "i8"), ("arrays", "f4", arrays), ("db", "f4", (2, channels.mics))]
        return np.zeros(len(self._stamps), fields)

    def _copy(self, number: int) -> Estimate | None:
        index = number % len(self._stamps)
        if self._stamps[index] != number:
            return None
        slot = self._slots[index : index + 1].copy()[0]
        if self._stamps[index] != number:
            return None
        rir, delay_rate = slot["arrays"]
        reduction, uncertainty = slot["db"]
        sample, delay = int(slot["sample"]), int(slot["delay"])
        return Estimate(sample, self._samplerate, delay, rir, delay_rate, reduction, uncertainty)


class EstimateReader:
    """Reads a ring in order. `missed` counts the estimates that were overwritten before it got to them."""

    def __init__(self, ring: EstimateRing) -> None:
        self._ring = ring
        self._next = ring._written
        self.missed = 0

    def read(self) -> list[Estimate]:
        """Everything published since the last call, oldest first. Never waits."""
        stop = self._ring._written
        numbers = range(max(self._next, stop - len(self._ring._stamps)), stop)
        estimates = [estimate for number in numbers if (estimate := self._ring._copy(number))]
        self.missed += stop - self._next - len(estimates)
        self._next = stop
        return estimates


class EstimateWriter:
    """The writing end of a ring, kept apart so that those who are handed the ring can only read."""

    def __init__(self, ring: EstimateRing) -> None:
        self.ring = ring

    def begin(self, channels: Channels) -> None:
        """Start a recording: `latest` is None again, and the slots fit these channels."""
        ring = self.ring
        ring._first = ring._written
        if ring._channels != channels:
            ring._stamps[:] = [-1] * len(ring._stamps)
            ring._slots = ring._allocate(channels)

    def publish(self, estimate: Estimate) -> None:
        ring = self.ring
        index = ring._written % len(ring._stamps)
        ring._stamps[index] = -1
        arrays = estimate.rir, estimate.delay_rate
        figures = estimate.echo_reduction_db, estimate.uncertainty_db
        ring._slots[index] = estimate.sample, estimate.delay_samples, arrays, figures
        ring._stamps[index] = ring._written
        ring._written += 1


def layout(ring: EstimateRing) -> tuple[int, int, int]:
    """The sample rate, the taps and the loudspeakers of the estimates to come."""
    return ring._samplerate, ring._taps, ring._channels.loudspeakers
