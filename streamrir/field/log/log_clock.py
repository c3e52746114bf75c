"""The log's clock on the mic's, from one that is nearly right: its offset and its rate, by the regression's cost."""

from collections.abc import Callable

from scipy.optimize import minimize_scalar

from streamrir.dsp.signals import TINY, Array
from streamrir.field.fit.band import Band, modes_by_time
from streamrir.field.log.bands import TELLING, Pilots, held_out_error
from streamrir.motion.log import Log

REACH_RADIANS, LONGEST_REACH_S = 0.5, 0.2  # of a pilot's wave, on each side, in which the offset is sought
FIRST_PILOT = 1 / 3  # times the highest frequency that is well determined; it has a wider reach
HIGHER_PILOTS = (1, 1.25, 1.5, 1.8, 2.2, 2.7, 3.3)  # times that frequency, in turn, ...
ENOUGH_S = 1e-4  # ... until the offset's standard deviation is so small
TELLING_FRACTION = 0.02  # of the cost, by which it must rise over that reach; the iteration itself leaves less open


def sharpened(pilots: Pilots, log: Log) -> tuple[Log, bool]:
    """With the best offset nearby. Also returns whether the sound tells it, as steady turning does not."""
    top_hz, precision = pilots.highest(pilots.scan.path_m(log)).hertz, 0.0
    log = log.later(_best_shift_s(pilots.near(FIRST_PILOT * top_hz), log, log.later)[0])
    for band in {(each := pilots.near(factor * top_hz)).number: each for factor in HIGHER_PILOTS}.values():
        later_s, own = _best_shift_s(band, log, log.later)
        precision += own
        log = log.later(later_s * own / (precision + TINY))
        if not precision or precision > ENOUGH_S**-2:
            break
    return log, bool(precision)


def with_rate(pilots: Pilots, log: Log) -> Log:
    """From a sharpened one, whose offset is right halfway through. It is unchanged unless another rate is plain."""
    top, middle_s, found = pilots.highest(pilots.scan.path_m(log)), pilots.scan.duration_s / 2, log

    def gaining(ahead_s: float) -> Log:
        """By so much at the scan's end."""
        return found.faster(ahead_s / middle_s, middle_s)

    for band in (pilots.near(FIRST_PILOT * top.hertz), top):
        found = gaining(_best_shift_s(band, found, gaining)[0])
    return sharpened(pilots, found)[0] if TELLING * held_out_error(top, found) < held_out_error(top, log) else log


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
