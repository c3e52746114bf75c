"""What the sound says of a log: its offset, a turntable's radius, and the likely cause if it contradicts the sound.

Each cause is a rival model of a test band, and is named if it predicts the held-out audio plainly better.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.field.fit.band import Band, modes_by_time
from streamrir.field.log.bands import TELLING, TestBands, error_with, held_out_error
from streamrir.field.log.clocks import sharpened, with_rate
from streamrir.field.log.offset import guesses
from streamrir.motion.log import USUAL_RADIUS_M, Log
from streamrir.report import findings
from streamrir.report.findings import Finding

PLAINLY = 2.0  # a ratio of two held-out errors, at which a cause is named
PLAIN_LOSS = 0.1  # of the explained energy, at which a first guess alone shows that an offset is wrong
RADII_M = np.geomspace(0.025, 3.2, 8)
RADIUS_HZ = 1000.0  # of the first test band for a turntable
FINER_SCALES = np.geomspace(0.5, 2, 7)
FIRST_MARGIN = 4.0  # so low a band is served by a radius that is up to this many times too small
RADIUS_MARGIN = 1.25  # a test band's modes reach a little beyond the radius, and those of the treble less so
UNIT_RATIO = 2.54  # the least between two units of length
FREE_HZ, FREE_SPEED_M_S = 400.0, 0.5  # so low a band can be followed with no log at all, at up to about this speed
ROUGHNESS_ERROR = 0.02  # a larger region also explains a log's or a rail's own errors, which leave less than this
FEWEST_TELLING_MODES = 8  # with fewer, a smaller region would fit as well
TELLING_ERROR = 0.03  # and likewise with more noise
SCALE_HZ = 1500.0  # at which larger regions are tried, ...
FASTEST_M_S = 2.5  # ... up to this speed
MOST_UNIT_STEPS = 10


def timed(test_bands: TestBands, log: Log, start_after_s: float | None) -> tuple[Log, list[Finding]]:
    """With its offset, which None is to be found, and with a turntable's radius."""
    if log.is_turntable:
        log = log._replace(scale=USUAL_RADIUS_M)
    first = guesses(test_bands, log) if start_after_s is None else None
    log = log._replace(start_after_s=first.best_s if first else start_after_s or 0.0)
    if log.is_turntable:
        log = _smallest_scale(test_bands.near(RADIUS_HZ), log, RADII_M)
        log = log._replace(scale=FIRST_MARGIN * log.scale)
        log = _with_radius(test_bands, sharpened(test_bands, log)[0] if first else log)
    log, tells = sharpened(test_bands, log) if first else (log, True)
    is_unknown = not tells or (first and first.is_ambiguous)
    return log, [findings.LogOffsetUnknown()] if is_unknown else []


def _with_radius(test_bands: TestBands, log: Log) -> Log:
    """From one that is too large. The smaller it gets, the higher the test band can be, and the more that tells.

    A low band is content with too small a radius, so each one is tried again on the band that it allows.
    """
    while log.scale > RADII_M[0]:
        before = log.scale
        top = test_bands.highest(test_bands.scan.path_m(log))
        log = _smallest_scale(top, log, before * FINER_SCALES)
        if log.scale >= before:
            break
    return log._replace(scale=RADIUS_MARGIN * log.scale)


def gross_offset(test_bands: TestBands, log: Log) -> list[Finding]:
    """A quick look, for a run, whose RIRs do not depend on the log but are labelled by it."""
    first = guesses(test_bands, log)
    if first.loss_at(log.start_after_s) < PLAIN_LOSS:
        return []
    better, tells = sharpened(test_bands, log._replace(start_after_s=first.best_s))
    return [findings.LogOffsetWrong(better.start_after_s)] if tells and _is_better(test_bands, better, log) else []


def checked(test_bands: TestBands, log: Log, is_offset_given: bool) -> tuple[Log, list[Finding]]:
    """With its clock's rate, and only what was logged. Also the likeliest cause, if the sound contradicts it."""
    if not is_offset_given:
        log = with_rate(test_bands, log)
    else:
        better, tells = sharpened(test_bands, log._replace(start_after_s=guesses(test_bands, log).best_s))
        log = log._replace(clock_ratio=(better := with_rate(test_bands, better)).clock_ratio)
        if tells and _is_better(test_bands, better, log):
            return log.as_logged, [findings.LogOffsetWrong(better.start_after_s)]
    return log.as_logged, _contradictions(test_bands, log.as_logged)


def _contradictions(test_bands: TestBands, log: Log) -> list[Finding]:
    top = test_bands.highest(test_bands.scan.path_m(log))
    error = held_out_error(top, log)
    if not log.is_turntable:
        if factor := _too_small_by(test_bands.near(min(top.hertz, SCALE_HZ)), log):
            return [findings.LogTooSmall(factor)]
        if _is_too_large(top, log, error):
            return [findings.LogTooLarge()]
    if PLAINLY * _error_if_changing(top, log) < error:
        return [findings.PassesDisagree(error)]
    return [findings.LogUnrelated()] if _is_unrelated(test_bands, log) else []


def _is_unrelated(test_bands: TestBands, log: Log) -> bool:
    low = test_bands.opening.near(FREE_HZ)
    return held_out_error(low, log) > PLAINLY**2 * held_out_error(low, _straight_on(low.scan.duration_s))


def _is_better(test_bands: TestBands, rival: Log, log: Log) -> bool:
    top = test_bands.highest(test_bands.scan.path_m(rival))
    return PLAINLY * held_out_error(top, rival) < held_out_error(top, log) and not _is_unrelated(test_bands, rival)


def _smallest_scale(band: Band, log: Log, scales: Array) -> Log:
    """That is as good as any. They rise, and the error has one valley."""
    errors: list[float] = []
    for scale in scales:
        errors.append(held_out_error(band, log._replace(scale=scale)))
        if len(errors) > 2 and TELLING * errors[-1] > errors[-3] and errors[-3] < TELLING_ERROR:
            break
    return log._replace(scale=float(scales[np.argmax(np.array(errors) < TELLING * min(errors))]))


def _too_small_by(band: Band, log: Log) -> float | None:
    """A region that is too small cannot explain the sound."""
    most = np.log(FASTEST_M_S / (log.top_speed_m_s + TINY)) / np.log(UNIT_RATIO)
    scales = UNIT_RATIO ** np.arange(np.clip(most, 1.5, MOST_UNIT_STEPS))
    errors = np.array([held_out_error(band, log._replace(scale=each)) for each in scales])
    if errors[0] <= max(PLAINLY * errors.min(), ROUGHNESS_ERROR):
        return None
    return _smallest_scale(band, log, scales[errors.argmin()] * FINER_SCALES).scale


def _is_too_large(band: Band, log: Log, error: float) -> bool:
    """One that is too large explains it no better than a smaller one, unless noise hides the difference."""
    modes = band.modes(band.scan.path_m(log))
    smaller = held_out_error(band, log._replace(scale=1 / UNIT_RATIO))
    return bool(modes and modes.size >= FEWEST_TELLING_MODES and smaller < min(TELLING * error, TELLING_ERROR))


def _straight_on(duration_s: float) -> Log:
    """A path that never comes back, so that the RIR may change in any way that is slow enough."""
    times_s = np.array([0, duration_s])
    return Log.through(times_s, np.outer(times_s, [FREE_SPEED_M_S, 0, 0]))


def _error_if_changing(band: Band, log: Log) -> float:
    """With a second field, which fades from one sign to the other as the scan goes on."""
    if not (modes := band.modes(band.scan.path_m(log))):
        return 1.0

    def modes_at(times_s: Array) -> Array:
        still = modes_by_time(modes, log)(times_s)
        return np.hstack([still, still * (times_s[:, None] / band.scan.duration_s - 0.5)])

    return error_with(band, modes_at, 2 * modes.size)
