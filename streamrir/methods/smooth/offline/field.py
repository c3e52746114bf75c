"""Fit the whole RIR, reverberation included, to one stretch of a recording, band by band."""

from typing import NamedTuple

import numpy as np

from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.offline.likeliest import Belief, learn_prior
from streamrir.methods.smooth.offline.stretch import Stretch

# Shares of the stretch at which the posterior variance is computed; it rises steeply at both ends.
ERROR_PLACES = (0, 0.012, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.988, 1)


class Wanted(NamedTuple):
    """The start of the RIR is wanted at many moments, and all of it at some."""

    samples: Array  # of the mic
    early_taps: int
    snapshots: Array  # which of those samples
    taps: int


class Field(NamedTuple):
    early: Array  # (samples, loudspeakers, early taps)
    late: Array  # (snapshots, loudspeakers, the other taps)
    early_errors: Array  # (samples, bands): the expected |error|² of their frequency response, 0 Hz to Nyquist
    late_errors: Array
    residual: Array  # the mic less the modelled sound
    held_out_early: Array  # the same from a fit that never saw the gaps
    held_out_residual: Array
    speed_m_s: float
    echo_energies: Array  # see `Bank.echo_energies`


def fit_field(
    feed: Array,
    mic: Array,
    bank: Bank,
    wanted: Wanted,
    belief: Belief,
    gaps: list[slice],
    known: list[tuple[float, Array]],
) -> Field:
    """`Stretch` explains the signals and the known RIRs."""
    stretch, step, samples = Stretch(feed, mic, bank, known), bank.step, wanted.samples
    bands = [stretch.band(at) for at in range(bank.bands)]
    travel, known_error = learn_prior(bands, stretch.times_s, belief, bool(known))

    times = np.concatenate([samples / step, stretch.modelled]) * bank.step_s
    error_samples = np.interp(ERROR_PLACES, (0, 1), samples[[0, -1]])
    lengths = sorted({wanted.early_taps, wanted.taps})
    views = [bank.core_views(stretch.count, each) for each in lengths]
    early_count, count = (PRECURSORS + each // step + bank.design.join_reach + 1 for each in (lengths[0], lengths[-1]))
    early, whole, middle, residuals, errors = [], [], [], [], []
    for at, (band, gapped) in enumerate(zip(bands, stretch.without(mic, gaps), strict=True)):
        band.fit(travel, known_error)
        both = np.array(band.taps_at(times, [band.solution, band.solution_without(*gapped)]), np.complex64)
        both = both.reshape(2, len(times), len(feed), stretch.count)
        early.append(both[:, : len(samples), :, :early_count].copy())
        whole.append(both[0, np.flatnonzero(wanted.snapshots), :, : count * (len(lengths) - 1)])
        middle.append(both[0, len(samples) // 2].copy())
        residuals.append(stretch.mics[at] - np.sum(both[:, len(samples) :] * stretch.feeds[at], axis=(2, 3)))
        spread = (np.kron(np.eye(len(feed), dtype=np.float32), each[at]) for each in views)
        errors.append([band.error_at(error_samples / step * bank.step_s, each) for each in spread])
        band.release()

    early_rirs, held_out = (_join(bank, each, 0, wanted.early_taps) for each in np.stack(early, axis=3))
    late_rirs = _join(bank, np.stack(whole, axis=2), wanted.early_taps, wanted.taps)
    residual, held_out_residual = bank.join(np.stack(residuals, axis=1), bank.design.join_reach * step, len(mic))
    early_errors, whole_errors = (
        np.exp([np.interp(samples, error_samples, np.log(each[length] + TINY)) for each in errors]).T
        for length in (0, -1)
    )
    energies = bank.echo_energies(np.stack(middle, axis=1), PRECURSORS * step, wanted.taps)
    top_speed_m_s = float(np.max(np.diff(travel.distances_m) / np.diff(travel.times_s)))
    late_errors = np.maximum(whole_errors - early_errors, 0)
    return Field(
        early_rirs, late_rirs, early_errors, late_errors, residual, held_out, held_out_residual, top_speed_m_s, energies
    )


def _join(bank: Bank, band_taps: Array, first: int, stop: int) -> Array:
    """Taps `first` to `stop` from (times, loudspeakers, bands, count)."""
    rirs = np.empty((*band_taps.shape[:2], stop - first), np.float32)
    for at in range(len(rirs) * (stop > first)):
        rirs[at] = bank.join_taps(band_taps[at], PRECURSORS * bank.step + first, stop - first)
    return rirs
