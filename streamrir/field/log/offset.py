"""A first guess of when the log's clock starts, from all offsets at once.

For each it takes the part of the mic's energy that the first reflections explain if they follow the log, which is a
sum of cross-correlations.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.field.fit.band import Band
from streamrir.field.log.bands import OPENING_S, TestBands
from streamrir.geometry.scene import principal_axes
from streamrir.motion.log import Log

GUESS_MODES = 12  # of the highest band, along the path's longest axis; a volume has so many in the deepest bass
GUESS_BANDS = 5  # from the bass up to it
MOST_GUESS_MODES = 24  # the strongest, where even the bass has more; the memory grows with their square
GUESS_LAGS = range(-1, 9)  # band taps
GUESS_STEP_S = 0.02
AT_ONCE = 512  # places or offsets, which bounds the memory
LEAST_COVERED = 0.5  # of the most audio that any offset covers
MOST_BY_CHANCE = 0.7  # of its energy
COVERING_BONUS = 0.1  # for an offset that covers all of that, as less audio is explained by chance more often
PEAK_S = 0.5  # on each side of the best offset, within which a slow move may fit as well
TELLING_S = 0.03  # of the audio, that a rival must fail to explain
RIDGE = 1e-3  # of the feed's energy, for a mode that an offset leaves unheard


class Guesses(NamedTuple):
    offsets_s: Array
    explained: Array  # the fraction of the mic's energy, where the log covers it
    covered_s: Array

    @property
    def best_s(self) -> float:
        return float(self.offsets_s[self.explained.argmax()])

    @property
    def is_ambiguous(self) -> bool:
        """Whether another offset does as well, as in steady turning, or when like passes fill the log."""
        is_rival = (np.abs(self.offsets_s - self.best_s) > PEAK_S) & (self.explained > 0)
        lost_s = (1 - self.explained / (self.explained.max() + TINY)) * self.covered_s
        return bool(np.any(is_rival & (lost_s < TELLING_S)))

    def loss_at(self, offset_s: float) -> float:
        """The part of what the best offset explains that this one does not."""
        return float(1 - np.interp(offset_s, self.offsets_s, self.explained) / (self.explained.max() + TINY))


def guesses(test_bands: TestBands, log: Log) -> Guesses:
    """The log's first row may come up to a minute before the recording's start, or after it."""
    test_bands = test_bands.opening
    first_s, last_s = log.span_s
    scan = test_bands.scan
    rows = len(scan.rows)
    earlier = round(min(last_s - first_s, OPENING_S) / scan.step_s)
    from_first = log._replace(start_after_s=-first_s)
    times_s = np.arange(-rows, rows + earlier) * scan.step_s
    path_m = from_first.at(times_s)
    is_covered = from_first.covers(times_s)
    shifts = np.arange(0, rows + earlier, max(round(GUESS_STEP_S / scan.step_s), 1))
    longest = principal_axes(path_m)[1][0]
    top = test_bands.highest(np.outer(path_m @ longest, longest), GUESS_MODES)
    bands = sorted({test_bands.near(each).number for each in np.linspace(0, top.hertz, GUESS_BANDS + 1)[1:]})
    explained = np.mean([_explained(top._replace(number=each), path_m, is_covered, shifts) for each in bands], axis=0)
    covered = (totals := np.r_[0, from_first.as_logged.covers(times_s).cumsum()])[shifts + rows] - totals[shifts]
    fractions = covered / covered.max()
    explained *= (fractions >= LEAST_COVERED) * (1 - COVERING_BONUS * (1 - fractions))
    offsets_s = (rows - shifts) * scan.step_s - first_s
    return Guesses(offsets_s[::-1], explained[::-1], covered[::-1] * scan.step_s)


def _explained(band: Band, path_m: Array, is_covered: Array, shifts: Array) -> Array:
    """For the path from each of these rows on, less what so many taps would explain by chance."""
    scan = band.scan
    if not (found := band.modes(path_m)):
        return np.zeros(len(shifts))
    strongest = found._replace(transform=found.transform[:, -MOST_GUESS_MODES:])
    parts = np.array_split(path_m, 1 + len(path_m) // AT_ONCE)
    modes = np.concatenate([strongest.at(each) for each in parts], dtype=np.float32).T * is_covered
    rows = len(scan.rows)
    size = next_fast_len(len(path_m))
    feeds = scan.rows_of(band.number, band.mic, scan.rows.start - GUESS_LAGS[-1], scan.rows.stop - GUESS_LAGS[0]).feeds
    _, mic, disturbance, missing = scan.rows_of(band.number, band.mic, scan.rows.start, scan.rows.stop)
    mic = mic / np.sqrt(band.mic_power)
    weights = (1 - missing) / (1 + disturbance / band.mic_power)
    feeds = np.lib.stride_tricks.sliding_window_view(feeds.T, rows, axis=1).reshape(-1, rows)
    feeds = feeds / np.sqrt(power(feeds).mean() + TINY)

    def correlated(along_path: Array, signals: Array) -> Array:
        spectra = fft(along_path, size) * fft(signals.conj().astype(np.complex64), size).conj()
        return np.asarray(ifft(spectra, overwrite_x=True)[..., shifts])

    products = np.array([correlated(each, feeds.conj() * mic * weights) for each in modes]).transpose(2, 0, 1)
    grams = np.array([correlated(each * modes, power(feeds).mean(axis=0) * weights).real for each in modes]).T
    ridge = RIDGE * rows * np.eye(len(modes))

    def fitted(part: slice) -> Array:
        """The energy that is explained, and the degrees of freedom of each lag."""
        inverses = np.linalg.inv(grams[part] + ridge)
        energies = np.vecdot(products[part], inverses @ products[part]).real.sum(axis=1)
        return np.array([energies, np.sum(inverses * grams[part], axis=(1, 2))])

    batches = (slice(at, at + AT_ONCE) for at in range(0, len(shifts), AT_ONCE))
    explained, degrees_of_freedom = np.hstack([fitted(each) for each in batches])
    energies, counts = correlated(1.0 * is_covered, np.array([power(mic) * weights, weights])).real + 1
    left = 1 - explained / energies
    by_chance = np.minimum(len(feeds) * degrees_of_freedom / counts, MOST_BY_CHANCE)
    return np.asarray(1 - left / (1 - by_chance))
