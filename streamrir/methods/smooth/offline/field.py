"""Fit the whole RIR, reverberation included, to one stretch of a recording, band by band."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamrir.basics.machine.cores import on_both_cores
from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.offline.likeliest import Belief, Learned, learn_everywhere, learn_on_probes
from streamrir.methods.smooth.offline.stretch import Stretch
from streamrir.methods.smooth.offline.subband import Band

# Shares of the stretch at which the posterior variance is computed; it rises steeply at both ends.
ERROR_PLACES = (0, 0.012, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.988, 1)
JOINED_AT_ONCE = 8  # moments; all at once would take much memory for a long RIR


class Wanted(NamedTuple):
    """The start of the RIR is wanted at many moments, and all of it at some."""

    samples: Array  # of the mic
    early_taps: int
    snapshots: Array  # which of those samples
    taps: int


class Field(NamedTuple):
    """Of one microphone."""

    early: Array  # (samples, loudspeakers, early taps)
    late: Array  # (snapshots, loudspeakers, the other taps)
    early_errors: Array  # (samples, bands): the expected |error|² of their frequency response, 0 Hz to Nyquist
    late_errors: Array
    residual: Array  # the mic less the modelled sound
    held_out_early: Array  # the same from a fit that never saw the gaps
    held_out_residual: Array
    speed_m_s: float
    echo_energies: Array  # see `Bank.echo_energies`


class _BandFit(NamedTuple):
    """An axis of 2 holds the fit to all samples, and the one that never saw the gaps."""

    early: Array  # (mics, 2, samples, loudspeakers, band taps)
    whole: Array  # (mics, snapshots, loudspeakers, band taps), if more than the early taps are wanted
    middle: Array  # (mics, loudspeakers, band taps): all that is modelled, at one moment
    residuals: Array  # (mics, 2, band samples)
    errors: Array  # (lengths, places)


def fit_fields(
    feed: Array,
    mics: Array,
    bank: Bank,
    wanted: Wanted,
    belief: Belief,
    gaps: list[slice],
    known: list[tuple[float, Array]],
) -> list[Field]:
    """`Stretch` explains the signals and the known RIRs. No microphone may be silent."""
    scales = mics.std(axis=1, dtype=float) + TINY
    scaled = (mics / scales[:, None]).astype(np.float32)
    stretch = Stretch(feed, scaled, bank, [(sample, rirs / scales[:, None, None]) for sample, rirs in known])
    bands = [stretch.band(at) for at in range(bank.bands)]
    learned = learn_on_probes(bands, stretch.times_s, belief, bool(known))
    if learned.is_unlike.any():
        fields: dict[int, Field] = {}
        for group in map(np.flatnonzero, (learned.is_unlike, ~learned.is_unlike)):
            own = [(sample, rirs[group]) for sample, rirs in known]
            fields.update(zip(group, fit_fields(feed, mics[group], bank, wanted, belief, gaps, own), strict=True))
        return [fields[index] for index in range(len(mics))]
    learn_everywhere(bands, learned)

    error_samples = np.interp(ERROR_PLACES, (0, 1), wanted.samples[[0, -1]])
    fits = _fit_bands(bands, stretch, bank, wanted, learned, stretch.without(scaled, gaps), error_samples)
    early_errors, whole_errors = (
        np.exp([np.interp(wanted.samples, error_samples, np.log(each.errors[length] + TINY)) for each in fits]).T
        for length in (0, -1)
    )
    errors = np.array([early_errors, np.maximum(whole_errors - early_errors, 0)])
    top_speed_m_s = float(np.max(np.diff(learned.travel.distances_m) / np.diff(learned.travel.times_s)))

    def field(index: int) -> Field:
        scale = np.float32(scales[index])
        early, whole, middle, residuals = (
            scale * np.stack([each[part][index] for each in fits], axis=-2) for part in range(4)
        )
        early_rirs, held_out = (_join(bank, each, 0, wanted.early_taps) for each in early)
        late_rirs = _join(bank, whole, wanted.early_taps, wanted.taps)
        residual, held_out_residual = bank.join(residuals, bank.design.join_reach * bank.step, mics.shape[1])
        energies = bank.echo_energies(middle, PRECURSORS * bank.step, wanted.taps)
        early_errors, late_errors = errors * scales[index] ** 2
        return Field(
            early_rirs,
            late_rirs,
            early_errors,
            late_errors,
            residual,
            held_out,
            held_out_residual,
            top_speed_m_s,
            energies,
        )

    return on_both_cores(field, range(len(mics)))


def _fit_bands(
    bands: list[Band],
    stretch: Stretch,
    bank: Bank,
    wanted: Wanted,
    learned: Learned,
    gapped: tuple[Array, Array],
    error_samples: Array,
) -> list[_BandFit]:
    times, loudspeakers = wanted.samples / bank.step * bank.step_s, bands[0].loudspeakers
    lengths = sorted({wanted.early_taps, wanted.taps})
    views = [bank.core_views(stretch.count, each) for each in lengths]
    counts = [PRECURSORS + each // bank.step + bank.design.join_reach + 1 for each in lengths]

    def taps_at(band: Band, moments: Array, amplitudes: Array, count: int | None = None) -> Array:
        kept = amplitudes.reshape(*amplitudes.shape[:-1], loudspeakers, -1)[..., :count]
        taps = band.taps_at(moments, kept.reshape(*kept.shape[:-2], loudspeakers * kept.shape[-1]))
        return taps.reshape(*taps.shape[:-1], *kept.shape[-2:])

    def fit(at: int) -> _BandFit:
        band = bands[at]
        band.fit(learned.travel, learned.known_error)
        amplitudes = band.amplitudes(np.array([band.solutions, band.solutions_without(gapped[0][at], gapped[1])]))
        spread = (block_diag(*[each[at]] * loudspeakers) if loudspeakers > 1 else each[at] for each in views)
        sounds = band.sounds(stretch.modelled * bank.step_s, stretch.feeds[at], amplitudes)
        found = _BandFit(
            taps_at(band, times, amplitudes, counts[0]).swapaxes(0, 1),
            taps_at(band, times[wanted.snapshots], amplitudes[0], counts[-1] * (len(lengths) - 1)),
            taps_at(band, times[[len(times) // 2]], amplitudes[0])[:, 0],
            (stretch.mics[at] - sounds).swapaxes(0, 1),
            np.array([band.error_at(error_samples / bank.step * bank.step_s, each) for each in spread]),
        )
        band.release()
        return found

    return on_both_cores(fit, range(len(bands)))


def _join(bank: Bank, band_taps: Array, first: int, stop: int) -> Array:
    """Taps `first` to `stop` from (times, loudspeakers, bands, count)."""
    rirs = np.empty((*band_taps.shape[:2], stop - first), np.float32)
    for at in range(0, len(rirs) * (stop > first), JOINED_AT_ONCE):
        part = slice(at, at + JOINED_AT_ONCE)
        rirs[part] = bank.join_taps(band_taps[part], PRECURSORS * bank.step + first, stop - first)
    return rirs
