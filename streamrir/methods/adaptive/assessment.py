"""What the adaptive tracker knows of its own error beyond its covariance, and what limits it."""

import numpy as np

from streamrir.dsp.channel_coherence import ChannelCoherence
from streamrir.dsp.rumble import rumble_shapes, without_rumble
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import energies
from streamrir.dsp.sweeps import SweepDetector
from streamrir.jit import compiled, dot, empty, zeros
from streamrir.jit.layouts import Matrices, Matrix
from streamrir.report.findings import Finding, LimitedByReverberation, LimitedBySweep

POOR_FRACTION = 0.02  # of the mic left unpredicted, 17 dB; above that there is little to complain of
# The tail can follow only part of a moving room's reverberation, so the rest is in the error. It limits when even
# that part is this much of the error. Noise, talkers and a few fast reflections leave the tail next to nothing.
LATE_RATIO = 0.05
FEWEST_BLOCKS = 60  # a second; a cold start is poor in any room
LARGEST_ERROR_FRACTION = 4.0  # of the expected RIR energy; bounds P through a silence
COHERENCE_FORGETTING = 0.992  # a block; 2 s, as what was learned under another mix does not last
RECENT_FORGETTING = 0.97  # a block; about one sweep
RUMBLE_WEIGHT = 1e-4  # of the feed's, in its level; with none, a feed of rumble alone would have no level


class Assessment:
    def __init__(self, block: int, channels: Channels) -> None:
        self._block = block
        self.sweeps = SweepDetector(block)
        self._coherence = ChannelCoherence(channels.loudspeakers, block, COHERENCE_FORGETTING)
        self._blocks = 0
        self._mic_energy = self._late_energy = self._residual_energy = 0.0  # so far
        self._recent_powers = np.zeros((2, channels.mics))  # of the mic and of the errors
        self.unobserved = np.zeros(channels.mics)  # what each has lost by missing audio, in P's scale
        self.has_missed = False
        self.error_energy = np.zeros(channels.mics)  # as of the last block

    @property
    def late_fraction(self) -> float:
        """Of the mic that comes after the tracked taps, as far as the tail could follow it."""
        return min(max(self._late_energy / (self._mic_energy + TINY), 0.0), 1.0)

    @property
    def is_limited_by_reverberation(self) -> bool:
        is_poor = self._blocks > FEWEST_BLOCKS and self._residual_energy > POOR_FRACTION * self._mic_energy
        return is_poor and self._late_energy > LATE_RATIO * self._residual_energy

    @property
    def findings(self) -> list[Finding]:
        if self.sweeps.mostly_sweeps:
            return [LimitedBySweep()]
        return [LimitedByReverberation()] if self.is_limited_by_reverberation else []

    def add_block(self, feed: Array, mic: Array, late: Array, errors: Array) -> None:
        """`late` is the tail's predicted sound."""
        self._blocks += 1
        if self._blocks > FEWEST_BLOCKS / 2:
            self._mic_energy += float(np.vdot(mic, mic))
            self._late_energy += float(np.vdot(late, mic))
            self._residual_energy += float(np.vdot(errors, errors))
        self.sweeps.update(feed)
        self._coherence.update(feed[:, -self._block :])

    def add_powers(self, mic_and_errors: Array) -> None:
        self._recent_powers = RECENT_FORGETTING * self._recent_powers + mic_and_errors

    def follow_unobserved(self, is_present: Array, before: float, predicted: float, after: float) -> None:
        """From P's traces in a block. Microphones that were not heard have yet to lose what Q has added to it."""
        learned = self.unobserved * min(after / (predicted + TINY), 1)
        grown = self.unobserved + max(predicted - before, 0) * is_present.any()
        self.unobserved = np.where(is_present, learned, grown)

    def conclude(self, error_energy: Array, rirs: Array, path_gains: Array) -> Array:
        """The error energy that the covariances give, raised by what they cannot see."""
        if rirs.shape[1] > 1:  # P's tiles hold no correlation from one loudspeaker to another
            whole = np.maximum(path_gains, energies(rirs)) + TINY
            error_energy = np.maximum(error_energy, whole * self._coherence.unknown_fractions(error_energy / whole))
        if (observability := self.sweeps.observability) < 1:  # P then knows nothing of motion, but the errors show it
            mic_power, error_power = self._recent_powers
            missed = np.minimum(error_power / (mic_power + TINY), LARGEST_ERROR_FRACTION)
            error_energy = np.maximum(error_energy, (1 - observability) * missed * path_gains)
        self.error_energy = np.maximum(error_energy, 0)  # with no noise at all, rounding can take it below
        return self.error_energy


def block_powers(feed: Array, block: int, mic: Array, errors: Array) -> tuple[Array, Array]:
    """The (4, mics) powers for `path_gain`, and the (2, mics, samples) mic and errors, all without rumble."""
    both = without_rumble(np.concatenate([mic, errors])).reshape(2, *mic.shape)
    return _powers(feed, rumble_shapes(block), both), both


@compiled(allocates=True)
def _powers(feed: Matrix, shapes: Matrix, both: Matrices) -> Array:
    """The feed's is taken block by block: the mean over all that the taps see, and the least."""
    block, mics, samples = shapes.shape[1], both.shape[1], both.shape[2]
    powers = empty((4, mics), np.float64)
    by_block = zeros(feed.shape[1] // block, np.float64)
    for loudspeaker in range(len(feed)):
        for back in range(len(by_block)):
            part = feed[loudspeaker, feed.shape[1] - (back + 1) * block :][:block]
            whole = dot(part, part)
            rumble = 0.0
            for shape in range(len(shapes)):
                rumble += dot(shapes[shape], part) ** 2
            by_block[back] += (max(whole - rumble, 0) + RUMBLE_WEIGHT * whole) / (block * len(feed))
    mean = 0.0
    least = np.inf
    for each in by_block:
        mean = mean + each / len(by_block)
        least = min(least, each)
    for mic in range(mics):
        powers[0, mic] = mean
        powers[1, mic] = least
        for kind in range(2):
            powers[2 + kind, mic] = dot(both[kind, mic], both[kind, mic]) / samples
    return powers
