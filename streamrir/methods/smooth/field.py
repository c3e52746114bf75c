"""Fit the whole RIR, reverberation included, to one stretch of a recording, band by band.

The speed, the decay and the noise are first chosen on a few strong bands, then refined in every band.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar

from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth.filterbank import PRECURSORS, Filterbank
from streamrir.methods.smooth.subband import NOISE_RANGE, Band

PROBES = 5
PROBED_SHARE = 0.6  # probes come from the lower bands, where every feed and loudspeaker has sound
SPEEDS_M_S = np.geomspace(0.005, 2, 13)  # the coarse search
SPEED_PRECISION = 0.03  # relative
FIRST_SPEED_M_S = 0.3  # for a first guess at the noise, before any speed is known
FIRST_NOISE = 0.05  # of a band's power
FIRST_DECAY_DB_S = 110.0
PRECURSOR_DECAY = 8.0  # times faster than the reverberation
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
    sound: Array  # the modelled mic signal
    held_out_rirs: Array  # the same from a fit that never saw the gaps
    held_out_sound: Array
    speed_m_s: float


def fit_field(
    feed: Array,
    mic: Array,
    samplerate: int,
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
    rir_frames = len(feed) - len(mic)
    bank = Filterbank(samplerate, len(mic), rir_frames)
    step_s = bank.decimation / samplerate
    feeds = bank.split(feed, -rir_frames)
    known_times = np.array([sample for sample, _ in known]) / samplerate
    known_taps = np.zeros((len(feeds), len(known), len(bank.lags)), complex)
    for index, (_, rir) in enumerate(known):
        known_taps[:, index] = bank.split(rir[:rir_frames])[:, bank.lags]
    bands = [
        Band(top_hz, bank.observed * step_s, sent[bank.observed[:, None] - bank.lags], heard, known_times, given)
        for top_hz, sent, heard, given in zip(
            bank.top_hz, feeds, bank.split(mic)[:, bank.observed], known_taps, strict=True
        )
    ]
    speed, known_error = _learn_prior(bands, bank.lags * step_s, speed_m_s, bool(known))

    gapped = mic.copy()
    for gap in gaps:
        gapped[gap] = 0
    # In so narrow a band, whatever a gap held is a mix of impulses at its start, middle and end.
    shapes = bank.impulses(np.ravel([np.linspace(gap.start, gap.stop - 1, 3) for gap in gaps]))
    times = np.concatenate([samples / samplerate, bank.modelled * step_s])
    error_samples = np.interp(ERROR_PLACES, (0, 1), samples[[0, -1]])
    views = bank.core_views(taps)
    band_rirs, band_sounds, band_errors = [], [], []
    for band, sent, heard in zip(bands, feeds, bank.split(gapped)[:, bank.observed], strict=True):
        band.fit(speed, known_error)
        both = np.array(band.taps_at(times, [band.solution, band.solution_without(heard, shapes)]), np.complex64)
        band_rirs.append(both[:, : len(samples)].copy())
        band_sounds.append(np.sum(both[:, len(samples) :] * sent[bank.modelled[:, None] - bank.lags], axis=2))
        band_errors.append(band.error_at(error_samples / samplerate, views))
        band.release()

    rirs, held_out_rirs = (bank.join_rirs(each, taps) for each in np.stack(band_rirs, axis=1))
    sound, held_out_sound = (bank.join(each) for each in np.stack(band_sounds, axis=1))
    error_spectra = np.exp([np.interp(samples, error_samples, np.log(each + TINY)) for each in band_errors]).T
    return Field(rirs, error_spectra, sound, held_out_rirs, held_out_sound, speed)


def _learn_prior(bands: list[Band], lags_s: Array, speed: float | None, has_known: bool) -> tuple[float, float]:
    """Set every band's variances and noise; return the speed and the known RIRs' error."""
    powers = np.array([band.mic_power * band.feed_power for band in bands])
    groups = np.array_split(np.arange(2, int(PROBED_SHARE * len(bands))), PROBES)
    probes = [bands[group[powers[group].argmax()]] for group in groups]
    typical_gain = sum(band.mic_power for band in probes) / sum(band.feed_power for band in probes)

    def start(band: Band, decay: Array, noise: float) -> None:
        band.noise = float(np.clip(noise, *NOISE_RANGE))
        level = min(max(1 - band.noise, LEVEL_FLOOR), LOUDEST_BAND * typical_gain / band.gain**2)
        band.variances = level * decay / decay.sum()

    def likelihood(speed: float, known_error: float) -> float:
        return sum(band.fit(speed, known_error) for band in probes)

    for band in probes:
        start(band, 10 ** (-FIRST_DECAY_DB_S / 10 * np.maximum(lags_s, -PRECURSOR_DECAY * lags_s)), FIRST_NOISE)
    ignored = KNOWN_ERRORS[-1]
    best = speed or FIRST_SPEED_M_S
    _refine(probes, lags_s, best, ignored, passes=2)
    if not speed:
        best = max(SPEEDS_M_S, key=lambda each: likelihood(each, ignored))
    _refine(probes, lags_s, best, ignored, passes=2)
    if not speed:
        reach = np.log(SPEEDS_M_S[1] / SPEEDS_M_S[0])
        search = minimize_scalar(
            lambda change: -likelihood(best * np.exp(change), ignored),
            bounds=(-reach, reach),
            options={"xatol": SPEED_PRECISION},
        )
        best *= np.exp(search.x)
    _refine(probes, lags_s, best, ignored, passes=1)
    known_error = max(KNOWN_ERRORS, key=lambda each: likelihood(best, each)) if has_known else ignored

    decay = np.mean([band.variances / band.variances.sum() for band in probes], axis=0)
    noise_power = float(np.median([band.noise * band.mic_power for band in probes]))
    for band in bands:
        start(band, decay, noise_power / band.mic_power)
    _refine(bands, lags_s, best, known_error, passes=1)
    return float(best), known_error


def _refine(bands: list[Band], lags_s: Array, speed: float, known_error: float, passes: int) -> None:
    """Update each band's level and noise on its own, and its decay together with its neighbours."""
    for _ in range(passes):
        freedoms = []
        for band in bands:
            band.fit(speed, known_error)
            freedoms.append(band.refine())
            band.release()
        used, allowed = np.array(freedoms).transpose(1, 0, 2)
        levels = (used.sum(axis=1) + LEVEL_FLOOR) / (allowed.sum(axis=1) + LEVEL_FLOOR)
        pooled = uniform_filter1d(np.stack([used / levels[:, None], allowed]), NEIGHBOUR_BANDS, axis=1)
        late = np.arange(len(lags_s)) > PRECURSORS + LATE_LAG
        used, allowed = np.maximum(pooled + late * uniform_filter1d(pooled, NEIGHBOUR_LAGS) / 2, 0) + FREEDOM_FLOOR
        for band, change in zip(bands, levels[:, None] * used / allowed, strict=True):
            band.variances = band.variances * change
