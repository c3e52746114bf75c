"""The sound that is to be subtracted: the better of two estimates of the echo, cell by cell, once there is an echo."""

import numpy as np

from streamrir.cancel.limiter import CELLS, in_cells, through_knots
from streamrir.cancel.linear.estimator import Echo
from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import energies, fade
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.frontend.delay.matched_filter import sliding_fits
from streamrir.streaming.foreground import Foreground, ForegroundFilter

FOREGROUND_MARGIN = 20.0  # the foreground filter stands in for a cell where it leaves this many times less
# That is worth trying once a cell's error is this many times what the foreground filter used to leave of the mic, ...
TRIAL_MARGIN = 5.0
TRIAL_FRACTION_RANGE = (0.03, 0.5)  # ... within these fractions of the mic
SLIPPED_FRACTION = 1.0  # of the mic, that a copy leaves; a talker seldom makes that more than all
SLIP_BLOCKS = 3  # on each side of its delay, at which a copy is tried on a single block


class EchoChoice:
    def __init__(self, mics: int, has_echo: bool) -> None:
        self._had_echo = has_echo
        self._foreground_weight = np.zeros(mics)  # at the end of the last block

    def choose(
        self, block: AlignedBlock, echo: Echo | None, has_echo: bool, foreground: ForegroundFilter, noise_energy: float
    ) -> Array | None:
        """(mics, 2 blocks): this one and the next. None if nothing is to be subtracted."""
        had_echo = self._had_echo
        self._had_echo = has_echo
        if echo is None or not (had_echo or has_echo):
            return None
        mic = block.mic.T
        mics, size = mic.shape
        sound = echo.sound
        copies = [each for each in (foreground.current, foreground.louder) if each]
        if copies and self._may_gain(mic, sound, copies, noise_energy):
            sounds = np.array([_sound_of(each, block) for each in copies])
            best = np.argmin([in_cells(mic - each[:, :size])[:, -1] for each in sounds], axis=0)
            sound = self._or_foreground(mic, sound, sounds[best, np.arange(mics)])
        if had_echo == has_echo:
            return sound
        rise = fade(size // CELLS, 2 * size - size // CELLS)
        return sound * (rise if has_echo else 1 - rise)

    def _may_gain(self, mic: Array, echo: Array, copies: list[Foreground], noise_energy: float) -> bool:
        least, most = TRIAL_FRACTION_RANGE
        fraction = min(max(TRIAL_MARGIN * min(each.error_fraction for each in copies), least), most)
        noise = FOREGROUND_MARGIN * noise_energy / (len(mic) * CELLS)
        is_poor = in_cells(mic - echo[:, : mic.shape[1]]) > np.maximum(fraction * in_cells(mic), noise)
        return bool(self._foreground_weight.any() or is_poor.any())

    def _or_foreground(self, mic: Array, echo: Array, foreground: Array) -> Array:
        """When a mute ends, this cancels from the first moment, before the estimator has its room back."""
        size = mic.shape[1]
        better = FOREGROUND_MARGIN * in_cells(mic - foreground[:, :size]) < in_cells(mic - echo[:, :size])
        if not (better.any() or self._foreground_weight.any()):
            return echo
        knots = np.zeros((len(mic), CELLS + 1))
        knots[:, :-1] = better
        knots[:, 1:] = np.maximum(knots[:, 1:], better)
        knots[:, 0] = np.maximum(knots[:, 0], self._foreground_weight)
        self._foreground_weight = knots[:, -1]
        weights = np.concatenate([through_knots(knots, size), np.repeat(knots[:, -1:], size, axis=1)], axis=1)
        return echo + weights * (foreground - echo)


def _sound_of(copy: Foreground, block: AlignedBlock) -> Array:
    """If it is not in the mic at all, the latency may have just slipped."""
    mic = block.mic.T
    sound = copy.sound(block)
    left, heard = energies(np.array([mic - sound[:, : len(block.mic)], mic]))
    return slipped_sound(copy, block)[0] if left > SLIPPED_FRACTION * heard else sound


def slipped_sound(copy: Foreground, block: AlignedBlock) -> tuple[Array, int]:
    """In the block and the next, and how many samples later, as it fits the block best."""
    size = len(block.mic)
    reach = SLIP_BLOCKS * size
    sounds = copy.sound(block, reach)
    products, energies = sliding_fits(sounds[:, :-size].astype(float), block.mic.T.astype(float), np.ones(size))
    first = int(np.argmax(2 * products - energies))
    return sounds[:, first : first + 2 * size], reach - first
