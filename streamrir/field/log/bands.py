"""Trying a log on single bands, the test bands, by how well their fit predicts the audio that is held out."""

from bisect import bisect

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.field.fit.band import Band, modes_by_time
from streamrir.field.fit.stretches import ModesAt
from streamrir.field.scan import Scan
from streamrir.motion.log import Log

OPENING_S = 60.0  # of a scan, for searches whose cost grows faster than its length
FEED_FRACTION = 0.01  # of the loudest band above the bass, in the feed and in the mic, that a test band needs
NEIGHBOURS = 0.15  # of a test band's frequency, below it, in which the strongest band is taken
TELLING = 1.25  # a ratio of two held-out errors that is not chance
FEWEST_MODES, MOST_MODES = 6, 24  # of the highest test band; and its taps are at most as many as its rows


class TestBands:
    """Of the loudest microphone."""

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        loudspeakers = scan.channels.loudspeakers
        self._mic = int(scan.powers[2:, loudspeakers:].sum(axis=0).argmax())
        powers = np.array([scan.powers[:, :loudspeakers].sum(axis=1), scan.powers[:, loudspeakers + self._mic]])
        self._strengths = np.min(powers / (powers[:, 2:].max(axis=1, keepdims=True) + TINY), axis=0)
        self._strong = np.flatnonzero(self._strengths[1:] >= FEED_FRACTION * self._strengths[1:].max()) + 1

    @property
    def opening(self) -> "TestBands":
        return TestBands(self.scan._replace(rows=self.scan.rows[: round(OPENING_S / self.scan.step_s)]))

    def near(self, hertz: float) -> Band:
        number = hertz / Band(self.scan, 1, 0).hertz
        nearest = int(self._strong[np.abs(self._strong - number).argmin()])
        lowest = max(round((1 - NEIGHBOURS) * nearest), 1)
        return Band(self.scan, lowest + int(self._strengths[lowest : nearest + 1].argmax()), self._mic)

    def highest(self, path_m: Array, most_modes: float = MOST_MODES) -> Band:
        """That the scan determines well, along these places."""
        taps = self.scan.taps * self.scan.channels.loudspeakers
        most = np.clip(len(self.scan.rows) / taps, FEWEST_MODES, most_modes)

        def is_too_high(number: int) -> bool:
            modes = Band(self.scan, number, 0).modes(path_m)
            return not modes or modes.size > most

        at = max(bisect(self._strong.tolist(), False, key=is_too_high) - 1, 0)
        return self.near(Band(self.scan, int(self._strong[at]), 0).hertz)


def held_out_error(band: Band, log: Log) -> float:
    """As a fraction of the mic's power. It is 1 if the region is too large for the band."""
    modes = band.modes(band.scan.path_m(log))
    return error_with(band, modes_by_time(modes, log), modes.size) if modes else 1.0


def error_with(band: Band, modes_at: ModesAt, count: int) -> float:
    heard, missed, _ = band.learned(modes_at, band.prior(count)).held_out_energies()
    return float((missed + TINY) / (heard + TINY))
