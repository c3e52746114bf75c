"""The early RIR at each moment, by cross-correlation in short frames.

    H(f, t) = Y(f, t) X*(f, t) / ⟨|X(f, t)|²⟩

To a frame the later reverberation is noise, and louder than most reflections. But that noise is independent from frame
to frame, and no speed or room biases the estimate, as they do a smoother's. The model does the averaging.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d, grey_closing

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power
from streamrir.geometry.take import Take

HOP_S = 0.032  # a frame is two hops long, in which a brisk hand moves half a wavelength of the treble
SPREAD_S = 0.361 * HOP_S  # the standard deviation of its Hann window
LAGS_S = 0.04  # walls up to 5 m beyond the loudspeaker; later reflections are too dense to tell apart
LAGS_M = LAGS_S * SOUND_SPEED_M_S
EDGE_S = 0.001  # at each end of the lags, over which they fade
SMOOTHING_HZ = 120.0  # of a frame's spectra, so that each power has about ten degrees of freedom
LEAST_FEED = 0.03  # of the power in all of the feed that a frame reaches, so that an onset is not divided by silence
JUMP_S = 0.15  # within which the front end places one
FRAMES_AT_ONCE = 32
SURVEY_RUNS, RUN_FRAMES = 8, 125  # 32 s in all, which bounds the cost of finding the image sources
SHORTEST_RUN = 20  # frames; in less the smoother learns nothing, and a shorter pause ends no run
SILENT = 0.01  # of the usual ratio of the feed to the mic
APART_FRAMES = 12  # in which even a slow hand moves a wavelength of the treble
MOTION_HZ = 5000.0  # up to which frames are compared for that
LOUDEST_FRACTION = 0.1  # of the frames, whose ratio of the feed to the mic is the best that any is credited with


class Frames(NamedTuple):
    numbers: Array  # (frames,), rising; each is the hop at a frame's middle
    hop_s: float  # on the mic's clock
    hertz: Array  # (bins,)
    spectra: Array  # H, (mics, loudspeakers, bins, frames)
    ratios: Array  # likewise: of the feed's power to the mic's, to which H's precision is proportional

    @classmethod
    def of(cls, take: Take, numbers: Array, top_hz: float) -> Self:
        hop = _hop(take)
        hertz = rfftfreq(round(LAGS_S * take.samplerate), 1 / take.samplerate)
        bins = int(np.searchsorted(hertz, top_hz, "right"))
        parts = [run[at : at + FRAMES_AT_ONCE] for run in runs_of(numbers) for at in range(0, len(run), FRAMES_AT_ONCE)]
        spectra, ratios = zip(*(_correlated(take, each, bins) for each in parts), strict=True)
        hop_s = hop / take.samplerate * take.reader.clock.ratio
        from_jumps_s = numbers[:, None] * hop_s - [each.time_s for each in take.reader.jumps]
        is_clear = np.all(np.abs(from_jumps_s) > JUMP_S, axis=1)
        return cls(numbers, hop_s, hertz[:bins], np.concatenate(spectra, 3), np.concatenate(ratios, 3) * is_clear)

    @property
    def times_s(self) -> Array:
        return self.numbers * self.hop_s

    @property
    def wavenumbers(self) -> Array:
        return (2 * np.pi / SOUND_SPEED_M_S * self.hertz).astype(np.float32)

    @property
    def usual_ratios(self) -> Array:
        """(mics, loudspeakers, bins): the median of the frames in which the feed sounds."""
        loud = np.quantile(self.ratios, 1 - LOUDEST_FRACTION, axis=3, keepdims=True)
        sounding = np.minimum(self.ratios, loud) + TINY
        return np.asarray(np.quantile(self.ratios, 0.5, axis=3, weights=sounding, method="inverted_cdf") + TINY)


def samples_of(take: Take, numbers: Array) -> range:
    """From the first of these frames' middles to the last."""
    return range(numbers[0] * _hop(take), numbers[-1] * _hop(take) + 1)


def frame_count(take: Take) -> int:
    return take.samples // _hop(take) + 1


def runs_of(numbers: Array) -> list[Array]:
    """Those that follow each other."""
    return np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)


def survey_numbers(take: Take) -> Array:
    """The frames in which the feed is heard. Of a long take, runs that are spread over where the microphone moves."""
    numbers = np.arange(frame_count(take))
    pieces = np.array_split(numbers, max(len(numbers) // RUN_FRAMES, 1))
    levels, *measures = np.hstack([_measures(Frames.of(take, each, MOTION_HZ)) for each in pieces])
    energies, products = moving_average(np.array(measures), APART_FRAMES)
    is_heard = grey_closing(levels > SILENT * np.quantile(levels, 1 - LOUDEST_FRACTION), SHORTEST_RUN)
    if is_heard.sum() > SURVEY_RUNS * RUN_FRAMES:
        likenesses = products / (energies + TINY)
        worth = np.cumsum(is_heard * (likenesses[is_heard].max() - likenesses + TINY))
        middles = np.searchsorted(worth, worth[-1] * (np.arange(SURVEY_RUNS) + 0.5) / SURVEY_RUNS)
        is_heard &= np.isin(numbers, middles[:, None] + np.arange(RUN_FRAMES) - RUN_FRAMES // 2)
    runs = [each for each in runs_of(numbers[is_heard]) if len(each) >= SHORTEST_RUN]
    return np.concatenate(runs or [numbers[: SURVEY_RUNS * RUN_FRAMES]])


def _measures(frames: Frames) -> Array:
    """For each frame: how loud the feed is beside the mic, its energy, and its product with one a little earlier."""
    weighted = frames.spectra * np.sqrt(frames.ratios)
    rows = np.arange(len(frames.numbers))
    others = np.where(rows < APART_FRAMES, rows + APART_FRAMES, rows - APART_FRAMES)
    products = (weighted * weighted.take(others, axis=3, mode="clip").conj()).real
    levels = np.median(frames.ratios, axis=2).sum(axis=(0, 1))
    return np.array([levels, power(weighted).sum(axis=(0, 1, 2)), products.sum(axis=(0, 1, 2))])


def _hop(take: Take) -> int:
    return round(HOP_S * take.samplerate)


def _correlated(take: Take, numbers: Array, bins: int) -> tuple[Array, Array]:
    """The last two of `Frames`, for numbers that follow each other."""
    hop = _hop(take)
    lags = round(LAGS_S * take.samplerate)
    edge = round(EDGE_S * take.samplerate)
    size = next_fast_len(2 * hop + lags, real=True)
    window = fade(hop, 0, hop)
    feed, mic = take.read((numbers[0] - 1) * hop - lags, (numbers[-1] + 1) * hop)
    feeds = sliding_window_view(feed.T, 2 * hop + lags, axis=1)[:, ::hop]
    mics = sliding_window_view(mic[lags:].T, 2 * hop, axis=1)[:, None, ::hop]
    heard = rfft((mics - mics.mean(axis=3, keepdims=True)) * window, size)

    def smoothed(spectra: Array) -> Array:
        return np.asarray(gaussian_filter1d(power(spectra), SMOOTHING_HZ * size / take.samplerate))

    # The direct sound is what the feed played a quarter of the lags ago, or so.
    feed_powers = smoothed(rfft(feeds[..., lags - lags // 4 :][..., : 2 * hop] * window, size))
    whole_spectra = rfft(feeds, size)
    divisors = np.maximum(feed_powers, LEAST_FEED * smoothed(whole_spectra)) + TINY
    divisors *= window.sum() / (window @ window)  # the product below is windowed once, and a power twice
    responses = irfft(heard * whole_spectra.conj() / divisors, size)[..., -lags:]
    spectra = rfft(responses * fade(edge, lags - 2 * edge, edge))[..., :bins]
    nearest_bins = (np.arange(bins) * size / lags).astype(int)
    mic_powers = smoothed(heard)[..., nearest_bins]
    ratios = feed_powers[..., nearest_bins] / (mic_powers + TINY) * (mic_powers > 0)
    return spectra.mT.astype(np.complex64), ratios.mT.astype(np.float32)
