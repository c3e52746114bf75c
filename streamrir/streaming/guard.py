"""Subtracts an estimate of the echo only as far as that makes the mic signal quieter, whatever the estimate is.

Both limits scale the estimate down, and never touch the mic signal itself.

- **In time.** A block of output holds at most `LOUDEST` times the mic's energy, so any run of blocks does too. A
  window that begins or ends inside a block is covered by the same bound on the block's end and its start.
- **In frequency.** Each band of the output stays within that bound of the mic's, over the last few blocks.
"""

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import fade, power, smoothed

LOUDEST = 1.2  # 0.8 dB; a talker alone can be a little louder than with an echo that happens to oppose them
CELLS = 8  # in a block, so 2 ms each
WHOLE_BLOCKS = 14  # that any quarter second holds before the block in which it ends
# For the last cell of a block, the last two, and so on. Over a few milliseconds, a talker and their echo often
# cancel by chance, and leaving the echo in for that would do more harm than it prevents.
END_MARGINS = (8.0, 4.0, 2.0, 1.5, 1.0, 1.0, 1.0, 1.0)
BAND_MEMORY = 0.8  # a block
BAND_REACH = 2  # bins on each side, 21 Hz each
BAND_FLOOR = 1e-8  # of the frame's energy in each bin; below it lies the window's own leakage


def in_cells(signal: Array) -> Array:
    """The energy of (mics, block) in each cell."""
    return np.square(signal, dtype=float).reshape(len(signal), CELLS, -1).sum(axis=2)


def through_knots(knots: Array, block: int) -> Array:
    """A gain (mics, block) that runs smoothly through its values at the cells' edges, (mics, CELLS + 1)."""
    gain = knots[:, :-1, None] + np.diff(knots)[:, :, None] * fade(block // CELLS)
    return gain.reshape(len(knots), block).astype(np.float32)


class Guard:
    def __init__(self, block: int, mics: int) -> None:
        self._block = block
        self._spare = np.zeros((mics, WHOLE_BLOCKS))  # energy that each of the last blocks was under its bound
        self._gain = np.ones(mics)  # in time, at the end of the last block
        self._last = np.zeros((2, mics, block), np.float32)  # the mic, and the echo before the limit in frequency
        self._band_powers = np.zeros((2, mics, 3 * block // 2 + 1))  # of the mic and of the output
        self._band_gains = np.ones((mics, 3 * block // 2 + 1), np.float32)

    def subtract(self, mic: Array, echo: Array, heard: int) -> Array:
        """Take the (mics, block) mic, and its echo in this block and the next. The first `heard` samples count."""
        size = self._block
        echo = np.nan_to_num(echo, posinf=0, neginf=0) * (np.arange(2 * size) < heard if heard < size else 1)
        # Time comes first too, so that a mute which ends in this block does not count against its bands.
        knots = self._knots(mic, echo[:, :size], self._gain)
        gain = np.concatenate([through_knots(knots, size), np.repeat(knots[:, -1:], size, axis=1)], axis=1)
        self._gain = knots[:, -1]
        echo = self._within_bands(mic, (echo * gain).astype(np.float32))
        output = mic - echo * through_knots(self._knots(mic, echo, np.ones(len(mic))), size)
        spare = (LOUDEST * in_cells(mic) - in_cells(output)).sum(axis=1, keepdims=True)
        self._spare = np.concatenate([self._spare[:, 1:], np.maximum(spare, 0)], axis=1)
        return output

    def _knots(self, mic: Array, echo: Array, first: Array) -> Array:
        """Gains for the echo that keep the bound. Cells that break it get their best gain, and then none."""
        knots = np.ones((len(mic), CELLS + 1))
        knots[:, 0] = first
        bounds = LOUDEST * in_cells(mic)
        ends = np.cumsum(bounds[:, ::-1], axis=1) * END_MARGINS
        for attempt in range(CELLS + 2):  # each but the first silences the echo in at least one more cell
            energies = in_cells(mic - echo * through_knots(knots, self._block))
            starts_over = np.cumsum(energies - bounds, axis=1) > self._spare.sum(axis=1, keepdims=True)
            ends_over = (np.cumsum(energies[:, ::-1], axis=1) > ends)[:, ::-1]
            if not (starts_over.any() or ends_over.any()):
                break
            blamed = np.logical_or.accumulate(starts_over[:, ::-1], axis=1)[:, ::-1]
            blamed = (blamed | np.logical_or.accumulate(ends_over, axis=1)) & (energies > bounds)
            overlap = np.multiply(mic, echo, dtype=float).reshape(len(mic), CELLS, -1).sum(axis=2)
            gains = np.where(blamed, (overlap / (in_cells(echo) + TINY)).clip(0, 1) * (attempt == 0), 1)
            knots[:, :-1] = np.minimum(knots[:, :-1], gains)
            knots[:, 1:] = np.minimum(knots[:, 1:], gains)
        return knots

    def _within_bands(self, mic: Array, echo: Array) -> Array:
        size = self._block
        newest = np.array([mic, echo[:, :size]])
        frames, self._last = np.concatenate([self._last, newest], axis=2), newest
        heard, modelled = rfft(frames * fade(3 * size // 2, 0, size // 2), 3 * size)
        terms = [power(heard), (heard.astype(complex) * modelled.conj()).real, power(modelled)]
        mic_power, overlap, echo_power = smoothed(np.array(terms), BAND_REACH)

        self._band_powers *= BAND_MEMORY
        self._band_powers[0] += mic_power + BAND_FLOOR * mic_power.sum(axis=1, keepdims=True)
        over = self._band_powers[1] + mic_power - 2 * overlap + echo_power > LOUDEST * self._band_powers[0]
        gains = np.where(over, (2 * overlap / (echo_power + TINY)).clip(0, 1), 1)  # which leave the band as loud
        self._band_powers[1] += np.maximum(mic_power - 2 * gains * overlap + gains**2 * echo_power, 0)

        both = np.array([self._band_gains, smoothed(gains, 1)], np.float32)
        self._band_gains = both[1]
        if both.min() == 1:
            return echo[:, :size]
        whole = np.concatenate([frames[1], echo[:, size:]], axis=1) * fade(size // 2, 2 * size, size // 2)
        old, new = irfft(rfft(whole) * (1 - both))[..., size : 2 * size]
        return echo[:, :size] - (old + fade(size // 4, size - size // 4) * (new - old))
