"""The bands' early taps as RIRs at even places along the path, and back: their side of the `directional_prior`."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import fade
from streamrir.machine import on_both_cores
from streamrir.methods.combination import weights_by_gaps
from streamrir.methods.offline.gaussian_process import BandProcess, by_real
from streamrir.methods.offline.hyperparameters import Learned
from streamrir.methods.offline.segment import Gapped, Segment
from streamrir.methods.offline.slant_stack import SPACING
from streamrir.methods.subband.filter_bank import PRECURSORS, FilterBank

LEAD_STEPS = 2  # band samples before tap 0
SPAN_STEPS = 8  # in all; after 60 ms reflections are too dense to part
RINGING_STEPS = 4  # more band taps that so long an RIR needs
MOST_DOPPLER_HZ = 25.0  # a larger shift leaves its band, so higher frequencies are left as they are
MARGIN_PLACES = 2  # beyond each end of the path, at which the bands are read
GUESSED_PLACES = 12  # beyond those, at which μ goes on alone
PROJECTION_RIDGE = 1e-3  # of a tap's variance: what μ may hold that is no sound wave
RESOLUTION_PLACES, RESOLUTION_TAPS = 1.0, 0.7  # over which γ is averaged
LEAST_RESOLUTION = 0.1  # below it r is mostly noise, and better kept near μ
STEP_MULTIPLE = 16  # of the RIRs' samples in a band sample, so that they divide into sub-bands


class Reading(NamedTuple):
    """Of one band, given μ."""

    energies: Array  # this and the next are its `evidence`
    degrees_of_freedom: Array
    changes: Array  # ĝ − μ, as (mics, loudspeakers, places, taps)
    resolutions: Array  # γ, as (loudspeakers, places, taps)
    sounds: Array  # (mics, band samples), if asked for


def _resolutions(readings: list[Reading]) -> tuple[Array, Array]:
    """γ as (loudspeakers, places, bands, taps), and what is divided by in its stead."""
    local = np.stack([each.resolutions for each in readings], axis=2)
    local = gaussian_filter(local, (RESOLUTION_PLACES, RESOLUTION_TAPS), axes=(1, 3))
    usual = local.mean(axis=1, keepdims=True)
    return local, np.clip(np.maximum(local, usual), LEAST_RESOLUTION, 1).astype(np.float32)


def unheard_fractions(readings: list[Reading]) -> Array:
    """Of each band. Where its feed pauses, the audio cannot show how much μ leaves, so it may leave all."""
    local, divisors = _resolutions(readings)
    usual = local.mean(axis=1, keepdims=True)
    heard = np.sum(usual * np.minimum(local / divisors, 1), axis=3) / (usual.sum(axis=3) + TINY)
    return np.asarray(np.mean((1 - heard) ** 2, axis=(0, 1)))


class PathRirs:
    """Holds copies of the bands that ignore the gaps. Its RIRs have a lower rate if the treble is beyond help."""

    def __init__(self, bands: list[BandProcess], segment: Segment, learned: Learned, gapped: Gapped) -> None:
        first_m, last_m = learned.kernel.distances_at(segment.times_s[[0, -1]])
        step_s = segment.bank.step_s
        speed_m_s = (last_m - first_m) / np.ptp(segment.times_s)
        step = min(segment.bank.step, int(2 * MOST_DOPPLER_HZ * SOUND_SPEED_M_S / speed_m_s * step_s))
        step = max(step // STEP_MULTIPLE, 1) * STEP_MULTIPLE
        self.samplerate = step / step_s
        self._bank = FilterBank(round(self.samplerate), segment.bank.design, step)
        spacing_m = SPACING * SOUND_SPEED_M_S / (self.samplerate / 2)
        places_m = np.arange(first_m - MARGIN_PLACES * spacing_m, last_m + (MARGIN_PLACES + 1) * spacing_m, spacing_m)
        ignored = segment.ignoring(gapped)
        self.bands = [bands[at].without(gapped.mics[at], ignored) for at in range(self._bank.bands)]
        self.shape = (len(places_m) + 2 * GUESSED_PLACES, SPAN_STEPS * step)
        self.is_heard = np.pad(np.ones(len(places_m), bool), GUESSED_PLACES)
        self._segment = segment
        self._learned = learned
        self._gapped = gapped
        self._count = min(segment.count, PRECURSORS + SPAN_STEPS - LEAD_STEPS + RINGING_STEPS)
        self._early = np.flatnonzero(np.arange(len(bands[0].variances)) % segment.count < self._count)
        self._waves = [learned.kernel.waves_along(band.top_hz, places_m) for band in self.bands]
        self._projections = on_both_cores(_projection, self._waves)

    def read(self, with_sounds: bool) -> list[Reading]:
        return on_both_cores(lambda at: self._read(at, with_sounds), range(len(self.bands)))

    def unbiased_changes(self, readings: list[Reading]) -> Array:
        """r − μ, as (mics, loudspeakers, places, taps)."""
        changes = np.stack([each.changes for each in readings], axis=3) / _resolutions(readings)[1]
        step = self._bank.step
        rirs = self._bank.synthesise_taps(changes, (PRECURSORS - LEAD_STEPS) * step, SPAN_STEPS * step)
        rirs *= fade(step, (SPAN_STEPS - 3) * step, 2 * step)
        return np.pad(rirs, ((0, 0), (0, 0), (GUESSED_PLACES, GUESSED_PLACES), (0, 0)))

    def set_prior_means(self, rirs: Array) -> None:
        taps = self._bank.taps_of(rirs[:, :, self.is_heard], self._count, LEAD_STEPS * self._bank.step)
        for at, band in enumerate(self.bands):
            band.prior_means = np.zeros((len(taps), len(self._waves[at]), len(band.variances)), np.complex64)
            by_place = np.concatenate(taps[..., at, :].swapaxes(0, 1), axis=-1, dtype=np.complex64)
            band.prior_means[..., self._early] = by_real(self._projections[at], by_place)

    def weights(self, plain: list[Reading], with_means: list[Reading]) -> Array:
        """Of μ in each band, by how the gaps are predicted without it and with it."""
        segment = self._segment
        before = np.array([each.sounds for each in plain])
        both = np.zeros((2, *segment.mics.shape), np.complex64)
        both[:, : len(before)] = segment.mics[: len(before)] - before, [each.sounds for each in with_means] - before
        signals = segment.synthesise(both.swapaxes(1, 2))
        misses, differences = np.concatenate([signals[..., gap] for gap in self._gapped.gaps], axis=1)
        return weights_by_gaps(misses, differences, segment.bank.bands, prior=1.0)

    def _read(self, at: int, with_sounds: bool) -> Reading:
        band = self.bands[at]
        segment = self._segment
        waves = self._waves[at]
        band.fit(self._learned.kernel, self._learned.known_error)
        evidence = band.evidence()
        amplitudes = band.last_amplitudes()
        changes = amplitudes if band.prior_means is None else amplitudes - band.prior_means
        changes = by_real(waves.T, changes[..., self._early])
        resolutions = band.resolutions(waves, self._early)
        times_s = segment.modelled * segment.bank.step_s
        sounds = band.sounds(times_s, segment.feeds[at], amplitudes) if with_sounds else np.zeros(0)
        band.release()
        return Reading(*evidence, self._by_loudspeaker(changes), self._by_loudspeaker(resolutions), sounds)

    def _by_loudspeaker(self, taps: Array) -> Array:
        """(..., loudspeakers, places, taps) of (..., places, the loudspeakers' early taps end to end)."""
        return taps.reshape(*taps.shape[:-1], -1, self._count).swapaxes(-2, -3)


def _projection(waves: Array) -> Array:
    """(waves, places): takes a tap at those places to the amplitudes that stand for it."""
    exact = waves.astype(float)
    return np.linalg.solve(exact @ exact.T + PROJECTION_RIDGE * np.eye(len(waves)), exact).astype(np.float32)
