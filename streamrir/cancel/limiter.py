"""Subtracts an estimate of the echo only as far as that makes the mic signal quieter, whatever the estimate is.

This is our own. The usual safeguard passes the mic through for a whole block in which the filter has diverged, which
bounds neither a part of a block nor a band.

Every limit scales the estimate down, and none touches the mic signal itself.

- **In time.** A block of output holds at most `LOUDEST` times the mic's energy, so any run of blocks does too. A
  window that begins or ends inside a block is covered by the same bound on the block's end and on its start.
- **In frequency.** Bands in which the estimate would break that bound are turned down. The output is then checked
  by octave, and if one is still over, the whole estimate fades out.
"""

from collections import deque

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import energies, fade, moving_average, pair_powers, power
from streamrir.jit import compiled, copy, dot, zeros
from streamrir.jit.layouts import Double, Matrices, MatrixGrid, ReadOnly, Vector

LOUDEST = 1.2  # 0.8 dB; a talker alone can be a little louder than with an echo that happens to oppose them
MUTED_RATIO = 4.0  # a first, loose bound; a smaller excess may be one band's, and is left to the bands first
CELLS = 8  # in a block, so 2 ms each
WHOLE_BLOCKS = 14  # that any quarter second holds before the block in which it ends
# Over a few milliseconds, a talker and their echo often cancel by chance, and leaving the echo in for that would do
# more harm than it prevents. So the bound widens for a block's end that is shorter than this fraction of it (10 ms).
STRICT_FRACTION = 5 / 8
END_STEEPNESS = 1.5  # 2 ms may then be 10 dB louder, which still catches a mute
BAND_FORGETTING = 0.8  # a block
BAND_RADIUS = 2  # bins on each side, 21 Hz each
BAND_FLOOR = 1e-8  # of the frame's energy in each bin; below it lies the window's own leakage
LOWEST_BINS = 4  # up to 80 Hz
OCTAVE_BINS = (0, LOWEST_BINS, 8, 16, 32, 64, 128, 256)  # where each begins
# Chance takes an octave over the bands' bound for a moment, and fading out costs much, so this check is slower.
LOUDEST_OCTAVE = 1.3
OCTAVE_FORGETTING = 0.95  # a block
OCTAVE_FLOOR = 1e-5  # of the frame's energy; about what a change of filter or gain spreads


def in_cells(signal: Array) -> Array:
    """The energy of (mics, block) in each cell."""
    return energies(signal.reshape(len(signal) * CELLS, -1)).reshape(-1, CELLS)


def through_knots(knots: Array, block: int) -> Array:
    """A gain (mics, block) that runs smoothly through its values at the cells' edges, (mics, CELLS + 1)."""
    gain = knots[:, :-1, None] + np.diff(knots)[:, :, None] * fade(block // CELLS)
    return gain.reshape(len(knots), block).astype(np.float32)


class Limiter:
    def __init__(self, block: int, mics: int) -> None:
        self._block = block
        # The energy by which each of the last blocks was under its bound, and their sum.
        self._recent_slack = deque[Array](maxlen=WHOLE_BLOCKS)
        self._slack = np.zeros(mics)
        self._gain = np.ones(mics)  # in time, at the end of the last block
        self._last = np.zeros((2, mics, block), np.float32)  # the mic, and the echo before the limit in frequency
        self._band_powers = np.zeros((2, mics, 3 * block // 2 + 1))  # of the mic and of the output
        self._band_gains = np.ones((mics, 3 * block // 2 + 1), np.float32)
        self._rise = fade(block // CELLS)
        self._window = fade(3 * block // 2, 0, block // 2)
        self._end_margins = np.maximum(STRICT_FRACTION * block / np.arange(1, block + 1), 1) ** END_STEEPNESS
        self._end_margins[0] = 1 / TINY  # one sample alone may well be a zero crossing
        # What differencing does to each bin's power.
        self._slopes = 4 * np.sin(np.linspace(0, np.pi / 2, 3 * block // 2 + 1)) ** 2
        self._octave_powers = np.zeros((2, mics, len(OCTAVE_BINS)))  # of the mic and of the output
        self._last_pair = np.zeros((2, mics, block), np.float32)  # likewise
        self._allowed = np.zeros(mics, bool)  # whether the last block passed that check

    def pass_by(self, mic: Array) -> None:
        """Take a block that has no echo. It earns no slack, which only makes the bounds stricter."""
        self._last[0] = mic
        self._last[1] = 0
        self._last_pair[:] = mic
        self._recent_slack.clear()
        self._slack[:] = 0
        self._band_powers *= BAND_FORGETTING
        self._octave_powers *= OCTAVE_FORGETTING

    def subtract(self, mic: Array, echo: Array, valid: int) -> Array:
        """Take the (mics, block) mic, and its echo in this block and the next. The first `valid` samples count."""
        size = self._block
        mic = np.array(mic, np.float32, order="C")
        echo = np.array(echo, np.float32, order="C")
        if valid < size:
            echo[:, valid:] = 0
        # Time comes first too, so that a mute which ends in this block does not count against its bands.
        gain = self._gain_in_time(mic, echo, self._gain, MUTED_RATIO)
        self._gain = gain[:, -1].astype(float)
        echo[:, :size] *= gain
        echo[:, size:] *= gain[:, -1:]
        echo = self._within_bands(mic, echo)

        rise = fade(size // 2, size // 2)
        was_allowed = self._allowed[:, None]
        output = self._within_time(mic, echo * np.where(was_allowed, np.float32(1), rise))
        powers = self._octave_powers_with(mic, output)
        self._allowed = (powers[1] <= LOUDEST_OCTAVE * powers[0]).all(axis=1)
        if not self._allowed.all():
            output = np.where(self._allowed[:, None], output, self._within_time(mic, echo * (1 - rise) * was_allowed))
            powers = self._octave_powers_with(mic, output)
        self._octave_powers = np.minimum(powers, LOUDEST_OCTAVE * powers[0])
        self._last_pair = np.array([mic, output])
        self._recent_slack.append(np.maximum(LOUDEST * energies(mic) - energies(output), 0))
        self._slack = np.add.reduce(self._recent_slack)
        return output

    def _within_time(self, mic: Array, echo: Array) -> Array:
        return mic - echo * self._gain_in_time(mic, echo, np.ones(len(mic)), LOUDEST)

    def _gain_in_time(self, mic: Array, echo: Array, first: Array, loudest: float) -> Array:
        """A gain for the echo that keeps the bound. Cells that break it get their best gain, and then none."""
        gain = np.empty(mic.shape, np.float32)
        for at in range(len(mic)):
            _find_gain(mic[at], echo[at], first[at], loudest, self._slack[at], self._end_margins, self._rise, gain[at])
        return gain

    def _octave_powers_with(self, mic: Array, output: Array) -> Array:
        views = _plain_and_differenced(self._last_pair, np.array([mic, output]), self._window)
        return _in_octaves(power(rfft(views)), self._slopes, self._octave_powers)

    def _within_bands(self, mic: Array, echo: Array) -> Array:
        size = self._block
        newest = np.array([mic, echo[:, :size]])
        frames = np.concatenate([self._last, newest], axis=2)
        self._last = newest
        products = moving_average(pair_powers(rfft(frames * self._window, 3 * size)), BAND_RADIUS)
        both = np.array([self._band_gains, moving_average(_band_gains(products, self._band_powers), 1)], np.float32)
        self._band_gains = both[1]
        if both.min() == 1:
            return echo[:, :size]
        whole = np.concatenate([frames[1], echo[:, size:]], axis=1) * fade(size // 2, 2 * size, size // 2)
        old, new = irfft(rfft(whole) * (1 - both))[..., size : 2 * size]
        return echo[:, :size] - (old + fade(size // 4, size - size // 4) * (new - old))


@compiled(allocates=True)
def _plain_and_differenced(before: Matrices, now: Matrices, window: ReadOnly[Vector]) -> Array:
    """Windowed frames of two blocks, padded to three. Infrasound leaks through these, unless it is differenced."""
    signals, mics, size = now.shape
    views = zeros((2, *now.shape[:2], 3 * now.shape[2]), np.float32)
    for signal in range(signals):
        for mic in range(mics):
            plain, differenced = views[0, signal, mic], views[1, signal, mic]
            copy(before[signal, mic], plain[:size])
            copy(now[signal, mic], plain[size : 2 * size])
            for at in range(2 * size - 1):
                differenced[at + 1] = (plain[at + 1] - plain[at]) * window[at + 1]
            for at in range(2 * size):
                plain[at] *= window[at]
    return views


@compiled(allocates=True)
def _in_octaves(views: Double[MatrixGrid], slopes: Double[Vector], past: Double[Matrices]) -> Array:
    """The mic's and the output's recent powers, with those of these frames. Leaks only add, so the less view counts."""
    powers = zeros(past.shape, np.float64)
    bins = len(slopes)
    for signal in range(2):
        for mic in range(past.shape[1]):
            own = powers[signal, mic]
            plain = views[0, signal, mic]
            differenced = views[1, signal, mic]
            for octave, first in enumerate(OCTAVE_BINS):
                stop = min(OCTAVE_BINS[octave + 1], bins) if octave + 1 < len(OCTAVE_BINS) else bins
                for at in range(first, stop):
                    own[octave] += plain[at] if at < LOWEST_BINS else min(plain[at], differenced[at] / slopes[at])
            floor = 0 if signal else OCTAVE_FLOOR * own.sum()
            for octave in range(len(own)):
                own[octave] += floor + OCTAVE_FORGETTING * past[signal, mic, octave]
    return powers


@compiled(allocates=True)
def _band_gains(products: Double[Matrices], powers: Double[Matrices]) -> Array:
    """From `pair_powers` of the mic and the echo. Updates the recent `powers` of the mic and of the output."""
    gains = np.ones((powers.shape[1], powers.shape[2]))
    for mic in range(len(gains)):
        floor = BAND_FLOOR * products[0, mic].sum()
        for band in range(gains.shape[1]):
            mic_power = products[0, mic, band]
            overlap = products[1, mic, band]
            echo_power = products[2, mic, band]
            powers[0, mic, band] = BAND_FORGETTING * powers[0, mic, band] + mic_power + floor
            past = BAND_FORGETTING * powers[1, mic, band]
            is_over = past + mic_power - 2 * overlap + echo_power > LOUDEST * powers[0, mic, band]
            gain = min(max(2 * overlap / (echo_power + TINY), 0), 1) if is_over else 1  # which leaves the band as loud
            gains[mic, band] = gain
            powers[1, mic, band] = past + max(mic_power - 2 * gain * overlap + gain**2 * echo_power, 0)
    return gains


@compiled(allocates=True)
def _find_gain(
    mic: Vector,
    echo: Vector,
    first: float,
    loudest: float,
    slack: float,
    end_margins: Double[Vector],
    rise: ReadOnly[Vector],
    gain: Vector,
) -> None:
    """For one microphone. The block's every start may exceed the bound by `slack`, and its every end by a margin."""
    size, width = len(mic), len(rise)
    knots = np.ones(CELLS + 1)
    left = zeros(size, np.float64)
    allowed = zeros(size, np.float64)
    is_over = zeros(size, np.bool_)
    knots[0] = first
    for attempt in range(CELLS + 2):
        for cell in range(CELLS):
            for at in range(width):
                gain[cell * width + at] = knots[cell] + (knots[cell + 1] - knots[cell]) * rise[at]
        start_stop = 0  # of the longest start that is over
        end_start = size  # of the longest such end
        total = 0.0
        bound = 0.0
        for at in range(size):
            left[at] = (mic[at] - np.float64(echo[at]) * gain[at]) ** 2
            allowed[at] = loudest * mic[at] * mic[at]
        for at in range(size):
            total += left[at] - allowed[at]
            is_over[at] = total > slack
            start_stop = at + 1 if is_over[at] else start_stop
        total = 0.0
        for at in range(size - 1, -1, -1):
            total, bound = total + left[at], bound + allowed[at]
            if total > bound * end_margins[size - 1 - at]:
                is_over[at] = True
                end_start = at
        if not start_stop and end_start == size:
            return
        for cell in range(CELLS):
            part = slice(cell * width, (cell + 1) * width)
            within = 0.0
            any_over = False
            for at in range(part.start, part.stop):
                within += (left[at] - allowed[at]) * (at < start_stop or at >= end_start)
                any_over |= is_over[at]
            if within > 0 or (any_over and attempt > 1):
                best = 0 if attempt else dot(mic[part], echo[part]) / (dot(echo[part], echo[part]) + TINY)
                best = max(best, 0)
                knots[cell], knots[cell + 1] = min(knots[cell], best), min(knots[cell + 1], best)
    gain[:] = 0
