"""Fit the whole RIR, reverberation included, to one stretch of a recording, band by band.

The speed, the decay and the noise are first chosen on a few strong bands, then refined in every band.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar

from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import power, smoothed
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS, Bank
from streamrir.methods.smooth.subband import NOISE_RANGE, Band, Travel, ignored_noise

PROBES = 5
PROBED_SHARE = 0.6  # probes come from the lower bands, where every feed and loudspeaker has sound
SPEEDS_M_S = np.geomspace(0.005, 2, 13)  # the coarse search
PACE_PASSES = 2  # of reading the changes of speed off the fitted taps, and fitting again
PACE_REACH = 8  # band samples on each side over which the speed is averaged
WAYPOINT_REACH_S = 0.5  # a known RIR this far outside a stretch still says something about it
GAP_SHAPES = 4
BEYOND_ENDS = 2  # band samples that are observed, as part of their window is still inside
SPEED_PRECISION = 0.03  # relative
FIRST_SPEED_M_S = 0.3  # for a first guess at the noise, before any speed is known
FIRST_NOISE = 0.05  # of a band's power
# Relative errors that a route's RIRs are tried with: well measured, roughly right, or of no use.
KNOWN_ERRORS = (1e-3, 0.1, 1e3)
NEIGHBOUR_BANDS = 7  # pooled when refining the decay, which changes slowly with frequency
NEIGHBOUR_LAGS, LATE_LAG = 5, 3  # after the first reflections, neighbouring lags are pooled too
FREEDOM_FLOOR = 1e-3  # a tap about which the data says nothing keeps its variance
LEVEL_FLOOR = 0.1  # likewise for a band's level
# Where the feed is too weak to tell, a band's RIR is not thought louder than this times the typical one.
LOUDEST_BAND = 10.0
# Shares of the stretch at which the posterior variance is computed; it rises steeply at both ends.
ERROR_PLACES = (0, 0.012, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.988, 1)


class Field(NamedTuple):
    rirs: Array  # (times, taps)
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

    `feed` ends with `mic`, and begins as much earlier as the modelled RIR is long. `known` holds
    (mic sample, RIR) pairs.
    """
    step, step_s, count = bank.step, bank.step_s, PRECURSORS + (len(feed) - len(mic)) // bank.step
    margin = bank.design.join_reach
    modelled = np.arange(-margin, len(mic) // step + margin + 1)
    inside = slice(margin - BEYOND_ENDS, BEYOND_ENDS - margin)
    observed = modelled[inside]

    def split(signal: Array, start: int, first: int, last: int) -> Array:
        """Band samples `first` to `last` of a signal that begins at mic sample `start`."""
        padded = np.pad(signal, (start - (first - bank.reach) * step, (last + bank.reach) * step))
        return bank.split(padded[: (last - first + 2 * bank.reach) * step])

    sent = split(feed, len(mic) - len(feed), modelled[0] + PRECURSORS + 1 - count, modelled[-1] + PRECURSORS)
    feeds = np.lib.stride_tricks.sliding_window_view(sent, count, axis=1)[..., ::-1]
    gapped = mic.copy()
    for gap in gaps:
        gapped[gap] = 0
    mics, gapped_mics = (split(each, 0, modelled[0], modelled[-1]) for each in (mic, gapped))
    shapes = np.hstack([np.zeros((len(observed), 0)), *(_gap_shapes(bank, observed, gap) for gap in gaps)])
    outside = np.arange((bank.reach + BEYOND_ENDS) * step)
    unheard = bank.impulses(observed, np.r_[len(mic) + outside, -1 - outside[: len(outside) * feed[: -len(mic)].any()]])
    turns, ignored = bank.turns(observed), ignored_noise(unheard @ unheard.T / (bank.window @ bank.window))

    known_times = np.array([sample for sample, _ in known]) / step * step_s
    known_taps = bank.taps_of(np.array([rir for _, rir in known]), count) if known else np.zeros((0, bank.bands, count))
    bands = [
        Band(
            bank.top_hz[at],
            observed * step_s,
            feeds[at, inside],
            mics[at, inside],
            (ignored, turns[at]),
            known_times,
            known_taps[:, at],
        )
        for at in range(bank.bands)
    ]
    travel, known_error = _learn_prior(bands, observed * step_s, prior.decay(count, step_s), speed_m_s, bool(known))

    times = np.concatenate([samples / step, modelled]) * step_s
    error_samples = np.interp(ERROR_PLACES, (0, 1), samples[[0, -1]])
    views, kept = bank.core_views(count, taps), PRECURSORS + taps // step + margin + 1
    band_rirs, band_residuals, band_errors = [], [], []
    for at, band in enumerate(bands):
        band.fit(travel, known_error)
        held_out = band.solution_without(gapped_mics[at, inside], shapes * turns[at, :, None])
        both = np.array(band.taps_at(times, [band.solution, held_out]), np.complex64)
        band_rirs.append(both[:, : len(samples), :kept].copy())
        band_residuals.append(mics[at] - np.sum(both[:, len(samples) :] * feeds[at], axis=2))
        band_errors.append(band.error_at(error_samples / step * step_s, views[at]))
        band.release()

    rirs, held_out_rirs = (
        np.array([bank.join_taps(each, PRECURSORS * step, taps) for each in fit]) for fit in np.stack(band_rirs, axis=2)
    )
    residual, held_out_residual = bank.join(np.stack(band_residuals, axis=1), margin * step, len(mic))
    error_spectra = np.exp([np.interp(samples, error_samples, np.log(each + TINY)) for each in band_errors]).T
    top_speed_m_s = np.max(np.diff(travel.distances_m) / np.diff(travel.times_s))
    return Field(rirs, error_spectra, residual, held_out_rirs, held_out_residual, float(top_speed_m_s))


def _gap_shapes(bank: Bank, observed: Array, gap: slice) -> Array:
    """In so narrow a band, whatever a gap held is a mix of a few shapes. Each is as large as white noise makes it."""
    shapes, sizes, _ = np.linalg.svd(bank.impulses(observed, np.arange(gap.start, gap.stop)), full_matrices=False)
    return (shapes * sizes)[:, :GAP_SHAPES] / np.linalg.norm(bank.window)


def _learn_prior(
    bands: list[Band], times_s: Array, decay: Array, speed_m_s: float | None, has_known: bool
) -> tuple[Travel, float]:
    """Set every band's variances and noise; return the travel and the known RIRs' error."""
    powers = np.array([band.mic_power * band.feed_power for band in bands])
    groups = np.array_split(np.arange(2, int(PROBED_SHARE * len(bands))), PROBES)
    probes = [bands[group[powers[group].argmax()]] for group in groups]
    typical_gain = sum(band.mic_power for band in probes) / sum(band.feed_power for band in probes)

    def start(band: Band, decay: Array, noise: float) -> None:
        band.noise = float(np.clip(noise, *NOISE_RANGE))
        level = min(max(1 - band.noise, LEVEL_FLOOR), LOUDEST_BAND * typical_gain / band.gain**2)
        band.variances = level * decay / decay.sum()

    for band in probes:
        start(band, decay, FIRST_NOISE)
    travel = _learn_travel(probes, times_s, speed_m_s)
    known_error = max(KNOWN_ERRORS, key=partial(_likelihood, probes, travel)) if has_known else KNOWN_ERRORS[-1]

    decay = np.mean([band.variances / band.variances.sum() for band in probes], axis=0)
    noise_power = float(np.median([band.noise * band.mic_power for band in probes]))
    for band in bands:
        start(band, decay, noise_power / band.mic_power)
    _refine(bands, travel, known_error, passes=1)
    return travel, known_error


def _learn_travel(probes: list[Band], times_s: Array, top_m_s: float | None) -> Travel:
    """The likeliest steady speed first, and then changes of speed for as long as they are likelier still."""
    ignored = KNOWN_ERRORS[-1]
    ends_s = times_s[[0, -1]] + [-WAYPOINT_REACH_S, WAYPOINT_REACH_S]
    steady = Travel(ends_s, ends_s - ends_s[0])
    travel = steady.scaled(FIRST_SPEED_M_S if top_m_s is None else top_m_s)
    _refine(probes, travel, ignored, passes=2)
    if top_m_s is None:
        travel = max(map(steady.scaled, SPEEDS_M_S), key=partial(_likelihood, probes))
    _refine(probes, travel, ignored, passes=2)
    travel, best = _best_scale(probes, travel) if top_m_s is None else (travel, _likelihood(probes, travel))
    for _ in range(PACE_PASSES * (top_m_s != 0)):
        paces = np.pad(_paces(probes, travel, times_s), 1, "edge")
        knots_s = np.r_[ends_s[0], times_s, ends_s[1]]
        changing = Travel(knots_s, np.r_[0, np.cumsum(paces * np.diff(knots_s))])
        changing, likelihood = _best_scale(
            probes, changing, np.inf if top_m_s is None else top_m_s / (paces.max() + TINY)
        )
        if not likelihood > best:
            break
        travel, best = changing, likelihood
        _refine(probes, travel, ignored, passes=1)
        best = _likelihood(probes, travel)
    _refine(probes, travel, ignored, passes=1)
    return travel


def _likelihood(probes: list[Band], travel: Travel, known_error: float = KNOWN_ERRORS[-1]) -> float:
    return sum(band.fit(travel, known_error) for band in probes)


def _best_scale(probes: list[Band], travel: Travel, most: float = np.inf) -> tuple[Travel, float]:
    reach = np.log(SPEEDS_M_S[1] / SPEEDS_M_S[0])
    top = min(reach, np.log(most))
    search = minimize_scalar(
        lambda change: -_likelihood(probes, travel.scaled(np.exp(change))),
        bounds=(top - 2 * reach, top),
        options={"xatol": SPEED_PRECISION},
    )
    return travel.scaled(np.exp(search.x)), -search.fun


def _paces(probes: list[Band], travel: Travel, times_s: Array) -> Array:
    """The speed between each time and the next, from how fast the fitted taps change: ρ has a curvature of 1/3."""
    changes, sizes = np.zeros((2, len(times_s) - 1))
    for band in probes:
        band.fit(travel, KNOWN_ERRORS[-1])
        taps = band.taps_at(times_s, [band.solution])[0] / band.gain
        changes += power(np.diff(taps, axis=0)).sum(axis=1)
        sizes += power(taps[1:]).sum(axis=1) * prior.phases(band.top_hz, times_s[1] - times_s[0]) ** 2 / 3
    reach = min(PACE_REACH, len(times_s) // 3)
    return np.sqrt(smoothed(changes, reach) / (smoothed(sizes, reach) + TINY))


def _refine(bands: list[Band], travel: Travel, known_error: float, passes: int) -> None:
    """Update each band's level and noise on its own, and its decay together with its neighbours."""
    for _ in range(passes):
        freedoms = []
        for band in bands:
            band.fit(travel, known_error)
            freedoms.append(band.refine())
            band.release()
        used, allowed = np.array(freedoms).transpose(1, 0, 2)
        levels = (used.sum(axis=1) + LEVEL_FLOOR) / (allowed.sum(axis=1) + LEVEL_FLOOR)
        pooled = uniform_filter1d(np.stack([used / levels[:, None], allowed]), NEIGHBOUR_BANDS, axis=1)
        late = np.arange(used.shape[1]) > PRECURSORS + LATE_LAG
        used, allowed = np.maximum(pooled + late * uniform_filter1d(pooled, NEIGHBOUR_LAGS) / 2, 0) + FREEDOM_FLOOR
        for band, change in zip(bands, levels[:, None] * used / allowed, strict=True):
            band.variances = band.variances * change
