"""The posterior of the whole RIR, reverberation included, over one segment of a recording, band by band."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import maximum_filter1d, uniform_filter

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average
from streamrir.machine import on_both_cores
from streamrir.methods.interface import Weights
from streamrir.methods.offline.directional_prior import learn_reflections
from streamrir.methods.offline.gaussian_process import BandProcess, by_real
from streamrir.methods.offline.hyperparameters import Given, Learned, learn
from streamrir.methods.offline.outliers import disturbed_samples
from streamrir.methods.offline.segment import Gapped, Segment
from streamrir.methods.subband.band_weights import like_the_first
from streamrir.methods.subband.figures import echo_energies, low_rirs
from streamrir.methods.subband.filter_bank import PRECURSORS, FilterBank
from streamrir.methods.subband.precursors import precursor_spectra

PRECURSORS_EVERY = 16  # moments; they are the loudspeaker's, and change slowly
SYNTHESISED_AT_ONCE = 8  # moments; all at once would take much memory for a long RIR
# Bands and band samples over which the innovations are averaged. Where they outgrow their variance, so do the errors.
INNOVATION_POOL = (5, 17)
USUAL_PLACES = (0, 0.012, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96, 0.988, 1)  # of the segment; it rises at both ends
LULL_RADIUS = 12  # band samples; the variance does not rise in a shorter lull of the sound
MOST_ADDED = 16  # each costs about a hundredth of the segment's time
TOLERANCE = 0.5  # of the logarithm: 2 dB
SLOWEST_FRACTION = 0.1  # of the top speed; below it the variance is as at rest
KNOWN_REACH_M = (0.005, 0.03)  # from a known RIR, between which the treble's variance rises


class Signals(NamedTuple):
    """`Segment` explains how they line up. No microphone may be silent."""

    feed: Array
    mics: Array
    gaps: list[slice]  # that are held out
    known: list[tuple[float, Array]]
    weights: list[Weights | None]  # of each block

    def of(self, mics: Array) -> "Signals":
        known = [(sample, rirs[mics]) for sample, rirs in self.known]
        return Signals(self.feed, self.mics[mics], self.gaps, known, [each and each.of(mics) for each in self.weights])


class Wanted(NamedTuple):
    """The start of the RIR is wanted at many moments, and all of it at some."""

    samples: Array  # of the mic
    early_taps: int
    snapshots: Array  # which of those samples
    taps: int


class Posterior(NamedTuple):
    """Of one microphone."""

    early: Array  # (samples, loudspeakers, early taps)
    late: Array  # (snapshots, loudspeakers, the other taps)
    early_errors: Array  # (samples, bands): the expected |error|² of their frequency response, 0 Hz to Nyquist
    late_errors: Array
    precursors: Array  # (bands,): likewise, of the sound before tap 0
    residual: Array  # the mic less the modelled sound
    held_out_early: Array  # the same from a fit that never saw the gaps
    held_out_residual: Array
    speeds_m_s: Array  # (samples,)
    echo_energies: Array  # see `figures`
    disturbed_fractions: Array  # (bands,): of the mic's power, by noise that comes and goes
    is_disturbed: Array  # (samples,)


class _BandFit(NamedTuple):
    """An axis of 2 holds the fit to all samples, and the one that never saw the gaps."""

    early: Array  # (mics, 2, samples, loudspeakers, band taps)
    whole: Array  # (mics, snapshots, loudspeakers, band taps), if more than the early taps are wanted
    middle: Array  # (mics, loudspeakers, band taps): all that is modelled, at one moment
    residuals: Array  # (mics, 2, band samples)
    errors: Array  # (lengths, places)
    innovation_ratios: Array  # (band samples,)


def posteriors(signals: Signals, bank: FilterBank, wanted: Wanted, given: Given) -> list[Posterior]:
    """One for each microphone. Those that are alike in weights, speed and noise share the work."""

    def apart(is_first: Array) -> list[Posterior]:
        by_mic: dict[int, Posterior] = {}
        for group in map(np.flatnonzero, (is_first, ~is_first)):
            by_mic.update(zip(group, posteriors(signals.of(group), bank, wanted, given), strict=True))
        return [by_mic[index] for index in range(len(mics))]

    feed, mics, gaps, known, weights = signals
    if not (is_alike := like_the_first(weights, len(mics))).all():
        return apart(is_alike)
    scales = _levels(mics, weights, bank.block)
    scaled = (mics / scales[:, None]).astype(np.float32)
    known = [(sample, rirs / scales[:, None, None]) for sample, rirs in known]
    segment = Segment(feed, scaled, bank, known, [each and each.least for each in weights])
    bands = [segment.band(at) for at in range(bank.bands)]
    learned = learn(bands, segment, given, bool(known))
    if learned.is_unlike.any():
        return apart(learned.is_unlike)

    error_samples = _error_samples(bands, segment, learned, wanted)
    gapped = segment.without(scaled, gaps)
    variance_factors = learn_reflections(bands, segment, learned, gapped, given.repeats)
    fits = _fit_bands(bands, segment, wanted, learned, gapped, error_samples)
    early_errors, whole_errors = (
        np.exp([np.interp(wanted.samples, error_samples, np.log(each.errors[length] + TINY)) for each in fits]).T
        for length in (0, -1)
    )
    errors = np.array([early_errors, np.maximum(whole_errors - early_errors, 0)])
    moments = np.searchsorted(segment.times_s, wanted.samples / segment.samplerate)
    pooled_ratios = uniform_filter([each.innovation_ratios for each in fits], INNOVATION_POOL)
    errors *= variance_factors * np.maximum(pooled_ratios.T.take(moments, axis=0, mode="clip"), 1)
    speeds_m_s = _speeds_m_s(wanted.samples, segment, learned)
    near_gaps = maximum_filter1d(segment.missing_noise > 0, 2 * bank.reach + 1)  # whose edges are no disturbance
    is_disturbed = (disturbed_samples(bands) & ~near_gaps).take(moments, mode="clip")
    disturbed_fractions = np.minimum([band.extra_noise.mean() for band in bands], 1)

    def of_mic(index: int) -> Posterior:
        scale = np.float32(scales[index])
        early, whole, middle, residuals = (
            scale * np.stack([each[part][index] for each in fits], axis=-2) for part in range(4)
        )
        early_rirs, held_out = (_synthesise(bank, each, 0, wanted.early_taps) for each in early)
        late_rirs = _synthesise(bank, whole, wanted.early_taps, wanted.taps)
        residual, held_out_residual = segment.synthesise(residuals)
        energies = echo_energies(low_rirs(bank, middle, PRECURSORS * bank.step), wanted.taps)
        early_errors, late_errors = errors * scales[index] ** 2
        precursors = precursor_spectra(bank, early[0, ::PRECURSORS_EVERY], PRECURSORS * bank.step).mean(axis=0)
        return Posterior(
            early_rirs,
            late_rirs,
            early_errors,
            late_errors,
            np.maximum(precursors - early_errors.mean(axis=0), 0),
            residual,
            held_out,
            held_out_residual,
            speeds_m_s,
            energies,
            disturbed_fractions,
            is_disturbed,
        )

    return on_both_cores(of_mic, range(len(mics)))


def _levels(mics: Array, weights: list[Weights | None], block: int) -> Array:
    """The RMS of each, where nothing is amiss."""
    is_undisturbed = np.repeat([each is None for each in weights], block)[: mics.shape[1]]
    return np.asarray(mics[:, is_undisturbed | (is_undisturbed.mean() < 0.5)].std(axis=1, dtype=float) + TINY)


def _speeds_m_s(samples: Array, segment: Segment, learned: Learned) -> Array:
    return np.interp(samples / segment.samplerate, segment.times_s[1:], learned.kernel.speeds_m_s(segment.times_s))


def _error_samples(bands: list[BandProcess], segment: Segment, learned: Learned, wanted: Wanted) -> Array:
    relative_noise = np.mean([band.extra_noise / band.noise for band in bands], axis=0) + segment.missing_noise
    treble = moving_average(np.mean([band.sample_powers for band in bands[len(bands) // 2 :]], axis=0), LULL_RADIUS)
    relative_noise += np.sqrt(treble.max() / (treble + TINY)) - 1  # speech has treble only now and then
    samples = np.linspace(wanted.samples[0], wanted.samples[-1], len(wanted.samples))
    relative_noise = np.interp(samples / segment.samplerate, segment.times_s, relative_noise)
    along_m = learned.kernel.distances_at(samples / segment.samplerate)
    known_m = learned.kernel.distances_at(segment.known_times)
    from_known_m = np.abs(along_m[:, None] - known_m).min(axis=1, initial=np.inf)
    places = error_places(_speeds_m_s(samples, segment, learned), relative_noise, from_known_m)
    return np.interp(places, (0, 1), wanted.samples[[0, -1]])


def _fit_bands(
    bands: list[BandProcess], segment: Segment, wanted: Wanted, learned: Learned, gapped: Gapped, error_samples: Array
) -> list[_BandFit]:
    bank = segment.bank
    times = wanted.samples / bank.step * bank.step_s
    loudspeakers = bands[0].loudspeakers
    lengths = sorted({wanted.early_taps, wanted.taps})
    projections = [bank.core_projections(segment.count, each) for each in lengths]
    counts = [PRECURSORS + each // bank.step + bank.design.synthesis_reach + 1 for each in lengths]

    def taps_at(waves: Array, amplitudes: Array, count: int | None = None) -> Array:
        kept = amplitudes.reshape(*amplitudes.shape[:-1], loudspeakers, -1)[..., :count]
        taps = by_real(waves, kept.reshape(*kept.shape[:-2], loudspeakers * kept.shape[-1]))
        return taps.reshape(*taps.shape[:-1], *kept.shape[-2:])

    def fit(at: int) -> _BandFit:
        band = bands[at]
        band.fit(learned.kernel, learned.known_error)
        amplitudes = band.amplitudes(np.array([band.solutions, band.solutions_without(gapped.mics[at], gapped.shapes)]))
        spread = (block_diag(*[each[at]] * loudspeakers) if loudspeakers > 1 else each[at] for each in projections)
        sounds = band.sounds(segment.modelled * bank.step_s, segment.feeds[at], amplitudes)
        waves = learned.kernel.waves(band.top_hz, times).T
        found = _BandFit(
            taps_at(waves, amplitudes, counts[0]).swapaxes(0, 1),
            taps_at(waves[wanted.snapshots], amplitudes[0], counts[-1] * (len(lengths) - 1)),
            taps_at(waves[[len(times) // 2]], amplitudes[0])[:, 0],
            (segment.mics[at] - sounds).swapaxes(0, 1),
            np.array([band.error_at(error_samples / bank.step * bank.step_s, each) for each in spread]),
            band.innovation_ratios,
        )
        band.release()
        return found

    return on_both_cores(fit, range(len(bands)))


def _synthesise(bank: FilterBank, band_taps: Array, first: int, stop: int) -> Array:
    """Taps `first` to `stop` from (times, loudspeakers, bands, count)."""
    rirs = np.empty((*band_taps.shape[:2], stop - first), np.float32)
    for at in range(0, len(rirs) * (stop > first), SYNTHESISED_AT_ONCE):
        part = slice(at, at + SYNTHESISED_AT_ONCE)
        rirs[part] = bank.synthesise_taps(band_taps[part], PRECURSORS * bank.step + first, stop - first)
    return rirs


def error_places(speeds_m_s: Array, relative_noise: Array, from_known_m: Array) -> Array:
    """The few moments at which the variance is worked out, as fractions of the segment. It grows with each argument.

    Places are added where a line between the others is furthest from them (Douglas and Peucker 1973).
    """
    moments = np.linspace(0, 1, len(speeds_m_s))
    places = list(USUAL_PLACES)
    log_variances = np.log(speeds_m_s + SLOWEST_FRACTION * speeds_m_s.max() + TINY) + np.log1p(relative_noise)
    log_variances += 2 * np.log(np.clip(from_known_m, *KNOWN_REACH_M))
    for _ in range(MOST_ADDED):
        misses = np.abs(log_variances - np.interp(moments, places, np.interp(places, moments, log_variances)))
        if misses.max() < TOLERANCE:
            break
        places = sorted([*places, float(moments[misses.argmax()])])
    return np.array(places)
