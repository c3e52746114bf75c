"""A first sketch of the path, to a few centimetres, from the reverberation in the bass.

The offline smoother gives the RIRs. In a diffuse field two of them at a distance d have the coherence sin(k d) / (k d)
(Cook et al. 1955), so each pair gives a distance and its variance. The places then follow by multidimensional scaling
with weights, by stress majorisation (de Leeuw 1977). A Gaussian-process latent-variable model is sharper in a good
room, but takes the smoother's errors for distance, and may then stretch the path by half.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist, squareform
from scipy.special import softmax

from streamrir.dsp.resampling import resample
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array, Channels, Repeats
from streamrir.dsp.spectra import interpolated, power
from streamrir.frontend.delay.aligner import heard_mics
from streamrir.geometry.frames import Frames, runs_of, samples_of
from streamrir.geometry.slip import Pairs, Slip
from streamrir.geometry.take import Take
from streamrir.methods.catalogue import builder_for
from streamrir.methods.interface import Block, Step
from streamrir.settings import LONGEST_BLOCK_S

SAMPLERATE = 4000  # a hand is too fast for the reverberation above 2 kHz, and the cost is in proportion
RIR_S = 0.3
BLOCKS_APART = 2  # of the RIRs that are kept
CELL_TAPS = 64  # of a cell of the spectrogram; short, so that no one reflection outweighs the others
CELL_HZ = rfftfreq(CELL_TAPS, 1 / SAMPLERATE)
USED_BINS = (CELL_HZ > 90) & (CELL_HZ < 1600)
WAVENUMBERS = 2 * np.pi * CELL_HZ[USED_BINS] / SOUND_SPEED_M_S
LEVEL_CELLS = 1.5  # over which a cell's level is smoothed; a node that is raised to its own level seems to move fast
LEAST_RATIO = 5.0  # of a cell's power to its error, at which it counts half
ERROR_MARGIN, LEAST_ERROR = 2.0, 0.005  # for the coherence that errors take away
PACE_HZ = 650.0  # below which the RIRs' change gives the speed, even at a brisk pace
KEYS_APART_M, KEY_RANGE = 0.04, (60, 160)  # the cost grows with the square of their number
DISTANCES_M = np.arange(0, 2, 0.01, dtype=np.float32)
LEAST_SPREAD_M, RELATIVE_SPREAD = 0.01, 0.1  # of a distance, as no real field is quite diffuse
MAJORISATIONS = 100
LATE_S, DIFFUSE = 0.012, 0.2  # a room is diffuse if so much of the RIRs' energy comes so long after their peak


class Sketch(NamedTuple):
    times_s: Array  # of the keys: a few moments, evenly spaced along the path
    places_m: Array  # (keys, 3), about their middle
    slip: Slip  # that has not been taken out
    is_diffuse: bool  # or else it may be far too small, as one plane wave shows only the motion along it


class Cells(NamedTuple):
    """The RIRs' spectrograms, with each cell that is known at a power of about 1."""

    times_s: Array
    values: Array  # (bins, times, cells)
    counts: Array  # (bins,): how many are known
    errors: Array  # (bins,): the fraction of their power that is error


def sketch_of(take: Take, frames: Frames, on_progress: Callable[[float], None]) -> Sketch:
    """Over the runs of these frames."""
    steps = []
    for run in runs_of(frames.numbers):
        for step in _smoothed(take, samples_of(take, run)):
            steps.append(step)
            on_progress(len(steps) * BLOCKS_APART * LONGEST_BLOCK_S / (len(frames.numbers) * frames.hop_s))
    cells = _cells(steps, take.reader.clock.ratio)
    travelled_m = _travelled_m(cells)
    count = int(np.clip(travelled_m[-1] / KEYS_APART_M, *KEY_RANGE))
    keys = np.unique(np.searchsorted(travelled_m, np.linspace(0, travelled_m[-1], count)))
    times_s = cells.times_s[keys]
    first, second = np.triu_indices(len(keys), 1)
    units = cells.values[:, keys] / (np.linalg.norm(cells.values[:, keys], axis=2, keepdims=True) + TINY)
    coherences = (units @ units.conj().mT)[:, first, second]
    pairs = Pairs(np.array([times_s[first], times_s[second]]), coherences, CELL_HZ[USED_BINS], cells.counts)
    slip = Slip.none(take.reader).fitted(pairs)
    return Sketch(times_s, _scaled(*_distances(slip.steadied(pairs).real, cells)), slip, _is_diffuse(steps))


def _smoothed(take: Take, samples: range) -> Iterator[Step]:
    """The RIRs in the bass. Their `sample` is counted from the take's start."""
    settings = replace(take.reader.settings, samplerate=SAMPLERATE, taps=round(RIR_S * SAMPLERATE))
    channels = take.reader.recording.channels
    mics = heard_mics(channels.mics)
    smoother = builder_for(settings)(settings, Channels(len(mics), channels.loudspeakers), None)
    factor = take.samplerate / SAMPLERATE
    if repeats := take.reader.front_end.feed_check.repeats:
        smoother.expect_repeats(Repeats(round(repeats.length / factor), repeats.speed_m_s))
    before = max(smoother.feed_span, smoother.mic_span)
    feed, mic = take.read(samples.start - round(before * factor), samples.stop)
    feed, mic = (resample(each, take.samplerate, SAMPLERATE).T for each in (feed, mic[:, mics]))

    def steps() -> Iterator[Step]:
        for start in range(0, mic.shape[1] - before - settings.block, settings.block):
            stop = before + start + settings.block
            spans = feed[:, stop - smoother.feed_span : stop].copy(), mic[:, stop - smoother.mic_span : stop].copy()
            yield from smoother.push(Block(*spans, start, settings.block))
        yield from smoother.finish()

    for step in islice(steps(), 0, None, BLOCKS_APART):
        yield step._replace(sample=step.sample + round(samples.start / factor))


def _cells(steps: list[Step], clock_ratio: float) -> Cells:
    window = np.sin(np.pi * (np.arange(CELL_TAPS, dtype=np.float32) + 0.5) / CELL_TAPS)

    def spectrogram(rirs: Array) -> Array:
        padded = np.pad(rirs, ((0, 0), (0, 0), (CELL_TAPS // 2, 0)))
        pieces = sliding_window_view(padded, CELL_TAPS, axis=2)[:, :, :: CELL_TAPS // 2]
        return np.asarray(rfft(pieces * window)[..., USED_BINS])

    values = np.array([spectrogram(each.rirs) for each in steps])  # (times, mics, loudspeakers, cells, bins)
    levels = np.mean(np.abs(values) ** 2, axis=0, dtype=float)
    levels = np.maximum(levels, gaussian_filter1d(levels, LEVEL_CELLS, axis=2)) + TINY
    spectra = np.median([each.error_spectra for each in steps], axis=0)
    errors = interpolated(spectra, len(CELL_HZ))[:, None, None, USED_BINS] / np.prod(levels.shape[1:3])
    gains = levels / (levels + LEAST_RATIO * errors)
    values *= (gains / np.sqrt(levels)).astype(np.float32)
    counts = np.sum(gains**2, axis=(0, 1, 2)) + TINY
    fractions = np.sum(gains**2 * np.minimum(errors / levels, 1), axis=(0, 1, 2)) / counts
    times_s = np.array([each.sample for each in steps]) / SAMPLERATE * clock_ratio
    return Cells(times_s, values.reshape(len(steps), -1, len(counts)).transpose(2, 0, 1), counts, fractions)


def _travelled_m(cells: Cells) -> Array:
    """Up to each time, from how fast the cells change: the coherence has a curvature of k² / 3."""
    is_low = CELL_HZ[USED_BINS] < PACE_HZ
    changes = power(np.diff(cells.values[is_low], axis=1)).sum(axis=2)
    steps_m = np.sqrt(3 / WAVENUMBERS[is_low] ** 2 @ changes / cells.counts[is_low].sum())
    return np.r_[0, np.cumsum(steps_m + TINY)]


def _is_diffuse(steps: list[Step]) -> bool:
    powers = np.sum([power(each.rirs).sum(axis=(0, 1)) for each in steps], axis=0)
    return bool(powers[powers.argmax() + round(LATE_S * SAMPLERATE) :].sum() > DIFFUSE * powers.sum())


def _distances(coherences: Array, cells: Cells) -> tuple[Array, Array]:
    """The posterior mean and variance for each pair, by the likelihood of a sample correlation (Fisher 1915)."""
    blur = np.exp(-np.square((WAVENUMBERS[1] - WAVENUMBERS[0]) * DISTANCES_M) / 8)  # by a cell's bandwidth
    likelihoods = np.zeros((coherences.shape[1], len(DISTANCES_M)), np.float32)
    for wavenumber, count, error, found in zip(WAVENUMBERS, cells.counts, cells.errors, coherences, strict=True):
        most = max(1 - LEAST_ERROR - ERROR_MARGIN * error, 0)
        expected = (most * blur * np.sinc(wavenumber / np.pi * DISTANCES_M)).astype(np.float32)
        products = np.outer(found.astype(np.float32), expected)
        likelihoods += np.float32(count) * (np.log1p(-(expected**2)) / 2 - np.log1p(-products))
    chances = softmax(likelihoods, axis=1)
    means_m = chances @ DISTANCES_M
    return means_m, chances @ DISTANCES_M**2 - means_m**2


def _scaled(distances_m: Array, variances: Array) -> Array:
    """Places that have about these distances. Classical scaling (Torgerson 1952) gives the start."""
    weights = squareform(1 / (variances + LEAST_SPREAD_M**2 + (RELATIVE_SPREAD * distances_m) ** 2)).astype(float)
    distances_m = squareform(distances_m).astype(float)
    centring = np.eye(len(weights)) - 1 / len(weights)
    sizes, axes = np.linalg.eigh(centring @ distances_m**2 @ centring / -2)
    places_m = np.pad(axes * np.sqrt(np.abs(sizes)), ((0, 0), (3, 0)))[:, :-4:-1]
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(MAJORISATIONS):
        pulls = weights * distances_m / (cdist(places_m, places_m) + 1e-9)
        places_m = inverse @ (pulls.sum(axis=1)[:, None] * places_m - pulls @ places_m)
    return np.asarray(places_m)
