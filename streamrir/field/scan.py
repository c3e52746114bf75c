"""A scan's lined-up audio, split into bands once and then read band by band, a stretch at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamrir.dsp.history import History
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, Channels
from streamrir.dsp.spectra import power
from streamrir.methods.interface import Block, Weights
from streamrir.methods.subband.band_weights import band_weights, disturbance_powers, missing_samples
from streamrir.methods.subband.filter_bank import FLAT, FilterBank
from streamrir.motion.log import Log
from streamrir.settings import block_frames

MOST_DOPPLER = 0.07  # of the bands' sample rate, at the highest frequency
BAND_RATES_HZ = (100, 400)  # the cost grows with the rate, and no room is learned at a speed that needs more
MOST_PLACES = 2**16  # that stand for the path
PIECE = 256  # band samples that are split at once


class Rows(NamedTuple):
    """Band samples of one band and one microphone."""

    feeds: Array  # (rows, loudspeakers)
    mic: Array
    disturbance: Array  # its power
    missing: Array  # the fraction of each row


class Scan(NamedTuple):
    """Its rows are band samples. `Splitter` says how their columns are stored."""

    bank: FilterBank
    channels: Channels
    read: Callable[[int, int, int], Array]  # a band's rows from a start to a stop; zeros where there are none
    rows: range  # in which the mic was recorded
    powers: Array  # (bands, loudspeakers + mics)
    step_s: float  # from row to row, on the mic's clock
    taps: int  # band taps from lag 0 on that may be modelled
    decay_s: float
    near_field: float = 0.0  # κ of `near_field`, in radians a metre

    @property
    def duration_s(self) -> float:
        return len(self.rows) * self.step_s

    def rows_of(self, band: int, mic: int, start: int, stop: int) -> Rows:
        mics, loudspeakers = self.channels
        columns = self.read(band, start, stop)
        disturbance, missing = columns[:, loudspeakers + mics + mic, None].view(np.float32).T
        return Rows(columns[:, :loudspeakers], columns[:, loudspeakers + mic], disturbance, missing)

    def times_s(self, start: int, stop: int) -> Array:
        return (np.arange(start, stop) - self.rows.start) * self.step_s

    def path_m(self, log: Log) -> Array:
        """The microphone's places, evenly spaced in time."""
        return log.at(np.linspace(0, self.duration_s, min(len(self.rows), MOST_PLACES)))

    def feed_power(self, band: int) -> float:
        return float(self.powers[band, : self.channels.loudspeakers].sum()) + TINY

    def mic_power(self, band: int, mic: int) -> float:
        return float(self.powers[band, self.channels.loudspeakers + mic]) + TINY


def bank_for(samplerate: int, speed_m_s: float) -> FilterBank:
    """Whose bands are wide enough for the Doppler shifts at this speed."""
    rate_hz = np.clip(samplerate / 2 * speed_m_s / SOUND_SPEED_M_S / MOST_DOPPLER, *BAND_RATES_HZ)
    return FilterBank(samplerate, FLAT, max(4 * round(samplerate / rate_hz / 4), 4))


class Splitter:
    """Turns blocks into (bands, rows, columns) pieces of a `Scan`. The feed begins `earlier` rows before the mic.

    The columns hold each feed, each mic, and then each mic's two real numbers of `Rows` side by side.
    """

    def __init__(self, bank: FilterBank, samplerate: int, channels: Channels, earlier: int) -> None:
        self._bank = bank
        self._block = block_frames(samplerate)
        self._channels = channels
        self._earlier = earlier
        capacity = (earlier + PIECE + 2 * bank.reach) * bank.step + 4 * self._block
        self._audio = History(capacity, sum(channels))
        self._weights = dict[int, Weights]()
        self._sums = np.zeros((2, bank.bands, sum(channels)))  # of the weighted powers, and of the weights
        self._next = self._frames = 0

    @property
    def rows(self) -> range:
        return range(self._earlier, self._earlier + self._frames // self._bank.step)

    @property
    def powers(self) -> Array:
        return np.asarray(self._sums[0] / (self._sums[1] + TINY))

    def split(self, blocks: Iterable[Block]) -> Iterator[Array]:
        """The first block's feed must reach as far back as the rows do."""
        step = self._bank.step
        size = self._block
        for feed, mic, start, valid, weights in blocks:
            if not self._audio.end:
                before = feed[:, -size - self._earlier * step : -size].T
                self._audio.append(np.pad(before, ((0, 0), (0, len(mic)))))
            self._audio.append(np.concatenate([feed[:, -size:], mic]).T)
            self._frames = start + valid
            if weights:
                self._weights[start // size] = weights
            while (self._next + PIECE + self._bank.reach) * step + size <= self._audio.end:
                yield self._piece()
        while self._next < self.rows.stop + self._bank.reach:
            yield self._piece()

    def _piece(self) -> Array:
        bank = self._bank
        rows = self._next + np.arange(PIECE)
        loudspeakers = self._channels.loudspeakers
        audio = self._audio.read((rows[0] - bank.reach) * bank.step, (rows[-1] + bank.reach) * bank.step)
        bands = (bank.analyse(audio.T) * bank.carriers(rows).conj()).transpose(1, 0, 2)
        weights, missing = self._weights_around((rows - self._earlier) * bank.step)
        counted = np.pad(weights * (missing == 0), ((0, 0), (loudspeakers, 0), (0, 0)), "maximum")
        self._sums += [np.vecdot(power(bands), counted), counted.sum(axis=2)]
        disturbances = disturbance_powers(bands[:, loudspeakers:], weights)
        pairs = np.stack(np.broadcast_arrays(disturbances, missing), axis=-1, dtype=np.float32)
        self._next += PIECE
        return np.concatenate([bands, pairs.view(np.complex64)[..., 0]], axis=1, dtype=np.complex64).mT

    def _weights_around(self, middles: Array) -> tuple[Array, Array]:
        """Around these mic samples: (bands, mics, rows) weights, and (mics, rows) fractions that are missing."""
        step = self._bank.step
        size = self._block
        mics = self._channels.mics
        first = (middles[0] - step) // size - 1
        blocks = [self._weights.get(each) for each in range(first, (middles[-1] + step) // size + 2)]
        self._weights = {at: each for at, each in self._weights.items() if at >= first}
        samples = middles[:, None] + np.arange(-step // 2, step // 2)
        missing = missing_samples(blocks, mics, size)[:, samples - first * size]
        missing |= (samples < 0) | (samples >= self._frames)
        return band_weights(blocks, mics, self._bank, middles / size - first), missing.mean(axis=2)
