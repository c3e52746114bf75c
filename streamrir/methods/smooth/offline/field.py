"""Fit the whole RIR, reverberation included, to one stretch of a recording, band by band."""

from typing import NamedTuple

import numpy as np

from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.offline.likeliest import learn_prior
from streamrir.methods.smooth.offline.subband import Band, ignored_noise

GAP_SHAPES = 4  # a fifth would hold next to nothing
BEYOND_ENDS = 2  # band samples that are observed, as part of their window is still inside
# Shares of the stretch at which the posterior variance is computed; it rises steeply at both ends.
ERROR_PLACES = (0, 0.012, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.988, 1)


class Field(NamedTuple):
    rirs: Array  # (times, loudspeakers, taps)
    error_spectra: Array  # (times, bands): the expected |error|² of their frequency response, 0 Hz to Nyquist
    residual: Array  # the mic less the modelled sound
    held_out_rirs: Array  # the same from a fit that never saw the gaps
    held_out_residual: Array
    speed_m_s: float


def fit_field(
    feed: Array,
    mic: Array,
    bank: Bank,
    *,
    samples: Array,
    taps: int,
    gaps: list[slice],
    known: list[tuple[float, Array]],
    speed_m_s: float | None,
) -> Field:
    """Estimate `taps` of the RIR at each of the mic's `samples`.

    `feed` is (loudspeakers, samples). It ends with `mic`, and begins as much earlier as the modelled RIR is long.
    `known` holds (mic sample, RIRs) pairs.
    """
    loudspeakers, earlier = len(feed), feed.shape[1] - len(mic)
    step, step_s, count = bank.step, bank.step_s, PRECURSORS + earlier // bank.step
    margin = bank.design.join_reach
    modelled = np.arange(-margin, len(mic) // step + margin + 1)
    inside = slice(margin - BEYOND_ENDS, BEYOND_ENDS - margin)
    observed = modelled[inside]

    def split(signal: Array, start: int, first: int, last: int) -> Array:
        """Band samples `first` to `last` of a signal that begins at mic sample `start`."""
        padded = np.pad(signal, (start - (first - bank.reach) * step, (last + bank.reach) * step))
        return bank.split(padded[: (last - first + 2 * bank.reach) * step])

    sent = np.stack(
        [split(each, -earlier, modelled[0] + PRECURSORS + 1 - count, modelled[-1] + PRECURSORS) for each in feed],
        axis=2,
    )
    feeds = np.lib.stride_tricks.sliding_window_view(sent, count, axis=1)[..., ::-1]
    gapped = mic.copy()
    for gap in gaps:
        gapped[gap] = 0
    mics, gapped_mics = (split(each, 0, modelled[0], modelled[-1]) for each in (mic, gapped))
    shapes = np.hstack([np.zeros((len(observed), 0)), *(_gap_shapes(bank, observed, gap) for gap in gaps)])
    outside = np.arange((bank.reach + BEYOND_ENDS) * step)
    unheard = bank.impulses(observed, np.r_[len(mic) + outside, -1 - outside[: len(outside) * feed[:, :earlier].any()]])
    turns, ignored = bank.turns(observed), ignored_noise(unheard @ unheard.T / (bank.window @ bank.window))

    known_times = np.array([sample for sample, _ in known]) / step * step_s
    known_taps = bank.taps_of(np.array([rir for _, rir in known]), count) if known else np.zeros((0, 0, bank.bands, 0))
    bands = [
        Band(
            bank.top_hz[at],
            observed * step_s,
            feeds[at, inside],
            mics[at, inside],
            (ignored, turns[at]),
            known_times,
            known_taps[:, :, at].reshape(len(known), loudspeakers * count),
        )
        for at in range(bank.bands)
    ]
    decay = np.tile(prior.decay(count, step_s), loudspeakers)
    travel, known_error = learn_prior(bands, observed * step_s, decay, speed_m_s, bool(known))

    times = np.concatenate([samples / step, modelled]) * step_s
    error_samples = np.interp(ERROR_PLACES, (0, 1), samples[[0, -1]])
    views, kept = bank.core_views(count, taps), PRECURSORS + taps // step + margin + 1
    band_rirs, band_residuals, band_errors = [], [], []
    for at, band in enumerate(bands):
        band.fit(travel, known_error)
        held_out = band.solution_without(gapped_mics[at, inside], shapes * turns[at, :, None])
        both = np.array(band.taps_at(times, [band.solution, held_out]), np.complex64).reshape(
            2, len(times), loudspeakers, count
        )
        band_rirs.append(both[:, : len(samples), :, :kept].copy())
        band_residuals.append(mics[at] - np.sum(both[:, len(samples) :] * feeds[at], axis=(2, 3)))
        band_errors.append(band.error_at(error_samples / step * step_s, np.kron(np.eye(loudspeakers), views[at])))
        band.release()

    rirs, held_out_rirs = (
        np.array([bank.join_taps(each, PRECURSORS * step, taps) for each in fit]) for fit in np.stack(band_rirs, axis=3)
    )
    residual, held_out_residual = bank.join(np.stack(band_residuals, axis=1), margin * step, len(mic))
    error_spectra = np.exp([np.interp(samples, error_samples, np.log(each + TINY)) for each in band_errors]).T
    top_speed_m_s = np.max(np.diff(travel.distances_m) / np.diff(travel.times_s))
    return Field(rirs, error_spectra, residual, held_out_rirs, held_out_residual, float(top_speed_m_s))


def _gap_shapes(bank: Bank, observed: Array, gap: slice) -> Array:
    """In so narrow a band, whatever a gap held is a mix of a few shapes. Each is as large as white noise makes it."""
    shapes, sizes, _ = np.linalg.svd(bank.impulses(observed, np.arange(gap.start, gap.stop)), full_matrices=False)
    return (shapes * sizes)[:, :GAP_SHAPES] / np.linalg.norm(bank.window)
