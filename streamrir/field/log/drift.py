"""The drift of the mic's clock, as a scan shows it by coming back to a place. A rest tells it only roughly.

In a band at f, a clock that runs fast by ε turns the mic signal's phase by −2π f ε t.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from streamrir.dsp.signals import Array
from streamrir.field.fit.band import Band, modes_by_time
from streamrir.field.log.bands import TELLING, Pilots, held_out_error
from streamrir.motion.log import Log

USUAL_PPM = 200.0  # within which a clock that is not known is sought
REACH_CYCLES, PRECISION = 0.25, 0.002  # over the whole scan, on each side of a guess; and a fraction of that
FIRST_HZ, STEP = 200.0, 3.0  # of the first pilot, and from each to the next


def drift_ppm(pilots: Pilots, log: Log, is_known_roughly: bool) -> float:
    """By the highest pilot on which it is plain, or else 0."""
    top, ppm, plain_ppm = pilots.highest(pilots.scan.path_m(log)), 0.0, 0.0
    lower_hz = FIRST_HZ * STEP ** np.arange(np.log(top.hertz / FIRST_HZ) / np.log(STEP) - 0.5)
    for at, band in enumerate([*map(pilots.near, () if is_known_roughly else lower_hz), top]):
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
    scan, column = band.scan, band.scan.channels.loudspeakers + band.mic

    def read(number: int, start: int, stop: int) -> Array:
        rows, times_s = scan.read(number, start, stop), scan.times_s(start, stop) - scan.duration_s / 2
        rows[:, column] *= np.exp(2j * np.pi * band.hertz * 1e-6 * ppm * times_s)
        return rows

    return band._replace(scan=scan._replace(read=read))
