"""The clocks of a scan's log and of its mic, from ones that are nearly right, by the regression's cost."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from streamrir.dsp.signals import TINY, Array
from streamrir.field.fit.band import Band, modes_by_time
from streamrir.field.log.bands import TELLING, TestBands, held_out_error
from streamrir.motion.log import Log

REACH_RADIANS = 0.5  # of a test band's wave, on each side, in which the offset is sought
LONGEST_REACH_S = 0.2
AT_REACH, MOST_REACHES = 0.9, 3  # a search that ends so near to that goes on from there, so many times in all
FIRST_TEST_BAND = 1 / 3  # times the highest frequency that is well determined; it has a wider reach
HIGHER_TEST_BANDS = (1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3)  # times that frequency, in turn, ...
ENOUGH_S = 1e-4  # ... until the offset's standard deviation is so small
TELLING_FRACTION = 0.02  # of the cost, by which it must rise over that reach; the iteration itself leaves less open
USUAL_PPM = 200.0  # within which a clock that is not known is sought
REACH_CYCLES = 0.25  # over the whole scan, on each side of a guess
PRECISION = 0.002  # a fraction of that
FIRST_HZ = 200.0  # of the first test band
STEP = 3.0  # the ratio of each to the last


def sharpened(test_bands: TestBands, log: Log) -> tuple[Log, bool]:
    """With the best offset nearby. Also returns whether the sound tells it, as steady turning does not."""
    top_hz = test_bands.highest(test_bands.scan.path_m(log)).hertz
    precision = 0.0
    first_band = test_bands.near(FIRST_TEST_BAND * top_hz)
    for _ in range(MOST_REACHES):
        later_s, tells = _best_shift_s(first_band, log, log.later)
        is_further = abs(later_s) > AT_REACH * LONGEST_REACH_S
        log = log.later(later_s if tells or is_further else 0.0)
        if not is_further:
            break
    for band in {(each := test_bands.near(factor * top_hz)).number: each for factor in HIGHER_TEST_BANDS}.values():
        later_s, own = _best_shift_s(band, log, log.later)
        precision += own
        log = log.later(later_s * own / (precision + TINY))
        if not precision or precision > ENOUGH_S**-2:
            break
    return log, bool(precision)


def with_rate(test_bands: TestBands, log: Log) -> Log:
    """From a sharpened one, whose offset is right halfway through. It is unchanged unless another rate is plain."""
    top = test_bands.highest(test_bands.scan.path_m(log))
    middle_s = test_bands.scan.duration_s / 2
    found = log

    def gaining(ahead_s: float) -> Log:
        """By so much at the scan's end."""
        return found.faster(ahead_s / middle_s, middle_s)

    for band in (test_bands.near(FIRST_TEST_BAND * top.hertz), top):
        found = gaining(_best_shift_s(band, found, gaining)[0])
    return sharpened(test_bands, found)[0] if TELLING * held_out_error(top, found) < held_out_error(top, log) else log


def _best_shift_s(band: Band, log: Log, shifted: Callable[[float], Log]) -> tuple[float, float]:
    """For logs whose times move by at most the shift. Also one over its variance, which is 0 if it does not tell."""
    if not (modes := band.modes(band.scan.path_m(log))):
        return 0.0, 0.0
    learned = band.learned(modes_by_time(modes, log), band.prior(modes.size))
    reach_s = min(REACH_RADIANS / (band.wavenumber * log.top_speed_m_s + TINY), LONGEST_REACH_S)

    def always_covers(times_s: Array) -> Array:
        """Costs can be compared only over the same rows."""
        return log.covers(times_s - 2 * reach_s) & log.covers(times_s + 2 * reach_s)

    def cost(shift_s: float) -> float:
        return learned.cost_with(band.stretches(modes_by_time(modes, shifted(shift_s), always_covers), learned.prior))

    search = minimize_scalar(cost, bounds=(-reach_s, reach_s), options={"xatol": ENOUGH_S})
    rise = min(cost(search.x - reach_s), cost(search.x + reach_s)) - search.fun
    return float(search.x), float(2 * rise / reach_s**2 * (rise > TELLING_FRACTION * search.fun))


def drift_ppm(test_bands: TestBands, log: Log, is_known_roughly: bool) -> float:
    """Of the mic's clock, by the highest test band on which it is plain, or else 0. A rest tells it only roughly.

    In a band at f, a clock that runs fast by ε turns the mic signal's phase by −2π f ε t.
    """
    top = test_bands.highest(test_bands.scan.path_m(log))
    ppm = 0.0
    plain_ppm = 0.0
    lower_hz = FIRST_HZ * STEP ** np.arange(np.log(top.hertz / FIRST_HZ) / np.log(STEP) - 0.5)
    for at, band in enumerate([*map(test_bands.near, () if is_known_roughly else lower_hz), top]):
        ppm = _least_cost_ppm(band, log, ppm, USUAL_PPM * (at == 0 and not is_known_roughly))
        if TELLING * held_out_error(_steadied(band, ppm), log) < held_out_error(band, log):
            plain_ppm = ppm
    return plain_ppm


def _least_cost_ppm(band: Band, log: Log, guess_ppm: float, within_ppm: float) -> float:
    if not (modes := band.modes(band.scan.path_m(log))):
        return guess_ppm
    modes_at = modes_by_time(modes, log)
    learned = _steadied(band, guess_ppm).learned(modes_at, band.prior(modes.size))
    reach = 1e6 * REACH_CYCLES / (band.hertz * band.scan.duration_s)

    def cost(ppm: float) -> float:
        return learned.cost_with(_steadied(band, ppm).stretches(modes_at, learned.prior))

    if steps := int(within_ppm / reach):
        guess_ppm = min(guess_ppm + reach * np.arange(-steps, steps + 1), key=cost)
    search = minimize_scalar(cost, bounds=(guess_ppm - reach, guess_ppm + reach), options={"xatol": PRECISION * reach})
    return float(search.x)


def _steadied(band: Band, ppm: float) -> Band:
    """With that drift taken out of the mic."""
    scan = band.scan
    column = band.scan.channels.loudspeakers + band.mic

    def read(number: int, start: int, stop: int) -> Array:
        rows = scan.read(number, start, stop)
        times_s = scan.times_s(start, stop) - scan.duration_s / 2
        rows[:, column] *= np.exp(2j * np.pi * band.hertz * 1e-6 * ppm * times_s)
        return rows

    return band._replace(scan=scan._replace(read=read))
