"""What a scan's passes say of its log: its clock, a turntable's radius, and whether they agree with each other.

Each cause is a rival model of a test band, and is named if it predicts the held-out audio plainly better.
"""

import numpy as np

from streamrir.dsp.signals import TINY, Array
from streamrir.field.fit.band import Band, modes_by_time
from streamrir.field.log.bands import TELLING, TestBands, error_with, held_out_error
from streamrir.field.log.clocks import sharpened, with_rate
from streamrir.field.log.offset import guesses
from streamrir.frontend.plan import Jump
from streamrir.motion.log import USUAL_RADIUS_M, Log
from streamrir.report import findings
from streamrir.report.findings import Finding

PLAINLY = 2.0  # a ratio of two held-out errors, at which a cause is named
LEAST_CHANGE = 2e-3  # of the mic's power; in a quiet room, the iteration itself may leave half of this
PLAIN_LOSS = 0.1  # of the explained energy, at which a first guess alone shows that an offset is wrong
RADII_M = np.geomspace(0.025, 3.2, 8)
RADIUS_HZ = 1000.0  # of the first test band for a turntable
FINER_SCALES = np.geomspace(0.5, 2, 7)
FIRST_MARGIN = 4.0  # so low a band is served by a radius that is up to this many times too small
RADIUS_MARGIN = 1.25  # a test band's modes reach a little beyond the radius, and those of the treble less so
FREE_HZ, FREE_SPEED_M_S = 400.0, 0.5  # so low a band can be followed with no log at all, at up to about this speed
TELLING_ERROR = 0.03  # with more noise, a smaller radius would fit as well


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
    if not first:
        return log, []
    return sharpened(test_bands, log)[0], [findings.LogOffsetUnknown()] if first.is_ambiguous else []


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


def with_clock(test_bands: TestBands, log: Log, is_offset_given: bool, jumps: list[Jump]) -> tuple[Log, list[Finding]]:
    """With its clock's rate and steps, and only what was logged. Also says if the offset that was given is wrong."""
    for jump in jumps:
        log = _with_loss(test_bands, log, jump, is_offset_given)
    if not is_offset_given:
        return with_rate(test_bands, log).as_logged, []
    guessed = log._replace(start_after_s=guesses(test_bands, log).best_s)
    # On one pass any offset predicts about as well, so only a guess that is plainly worse is passed over.
    better, tells = sharpened(test_bands, log if _error_ratio(test_bands, log, guessed) > PLAINLY else guessed)
    better = with_rate(test_bands, better)
    log = log._replace(clock_ratio=better.clock_ratio)
    is_wrong = tells and _is_better(test_bands, better, log)
    return log.as_logged, [findings.LogOffsetWrong(better.start_after_s)] if is_wrong else []


def _with_loss(test_bands: TestBands, log: Log, jump: Jump, is_offset_given: bool) -> Log:
    """If it was the recorder that skipped, and not the player, the log's clock has stepped too."""
    bank = test_bands.scan.bank
    lost_s = -jump.samples * bank.step_s / bank.step
    rival = log._replace(losses=(*log.losses, (jump.time_s, lost_s)))
    if not is_offset_given:  # which has split the difference
        rival = sharpened(test_bands, rival.later(lost_s * (1 - jump.time_s / test_bands.scan.duration_s)))[0]
    return rival if _error_ratio(test_bands, log, rival) < 1 else log


def _error_ratio(test_bands: TestBands, log: Log, rival: Log) -> float:
    """Of the rival's held-out error to the log's."""
    top = test_bands.highest(test_bands.scan.path_m(log))
    return held_out_error(top, rival) / held_out_error(top, log)


def contradictions(test_bands: TestBands, log: Log) -> list[Finding]:
    """Of a log that `geometry` cannot check."""
    return changes(test_bands, log) or ([findings.LogUnrelated()] if _is_unrelated(test_bands, log) else [])


def changes(test_bands: TestBands, log: Log) -> list[Finding]:
    top = test_bands.highest(test_bands.scan.path_m(log))
    error = held_out_error(top, log)
    return (
        [findings.PassesDisagree(error)]
        if error > LEAST_CHANGE and PLAINLY * _error_if_changing(top, log) < error
        else []
    )


def _is_unrelated(test_bands: TestBands, log: Log) -> bool:
    low = test_bands.opening.near(FREE_HZ)
    return held_out_error(low, log) > PLAINLY**2 * held_out_error(low, _straight_on(low.scan.duration_s))


def _is_better(test_bands: TestBands, rival: Log, log: Log) -> bool:
    """On one pass only the start and the stop tell, and few of their rows are held out. So the cost counts too."""
    top = test_bands.highest(test_bands.scan.path_m(rival))
    predicts_better = PLAINLY * held_out_error(top, rival) < held_out_error(top, log)
    return (predicts_better or _cost_ratio(top, log, rival) > TELLING) and not _is_unrelated(test_bands, rival)


def _cost_ratio(band: Band, log: Log, rival: Log) -> float:
    if not (modes := band.modes(band.scan.path_m(rival))):
        return 1.0
    learned = band.learned(modes_by_time(modes, rival), band.prior(modes.size))

    def cost(one: Log) -> float:
        modes_at = modes_by_time(modes, one, lambda times_s: log.covers(times_s) & rival.covers(times_s))
        return learned.cost_with(band.stretches(modes_at, learned.prior))

    return cost(log) / (cost(rival) + TINY)


def _smallest_scale(band: Band, log: Log, scales: Array) -> Log:
    """That is as good as any. They rise, and the error has one valley."""
    errors: list[float] = []
    for scale in scales:
        errors.append(held_out_error(band, log._replace(scale=scale)))
        if len(errors) > 2 and TELLING * errors[-1] > errors[-3] and errors[-3] < TELLING_ERROR:
            break
    return log._replace(scale=float(scales[np.argmax(np.array(errors) < TELLING * min(errors))]))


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
