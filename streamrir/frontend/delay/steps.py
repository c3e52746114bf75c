"""A step in the latency moves the whole response at once. By how much, and when?

The arrivals that are heard now are compared with those that were, by their levels, which motion changes little. The
mic's correlation with the sound of each response then places the step. Last, the responses on its two very sides give
its exact size.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.frontend.delay.frames import VIEW_S, Audio, Response

SMALLEST_STEP_S = 0.002  # a microphone at 1.5 m/s moves nearly as far between two looks
BLUR_S = 0.0003  # of an arrival, by the motion between them
STEP_MARGIN = 3.0  # over the best fit with no step
PLAIN = 20.0  # times the median power of two responses' correlation; by chance it reaches about 12
SIDE_FRAMES = 2
WHITENING_FRACTION = 0.005  # of all bins, on each side
WHITENING_FLOOR = 0.1  # of their mean power


class LatencyStep(NamedTuple):
    sample: int  # of the mic, at which it happened
    samples: int  # by which the echo comes later since
    is_plain: bool = False  # its two sides show the same response, so far apart


class Look(NamedTuple):
    """Powers are over the lags in view, and 0 where nothing is plain."""

    newest: Array  # from the fewest of the newest frames that show any arrival
    response: Response  # from the later half of those frames, which no step that they show can lie in
    known: Array  # from any number of frames


def suggested_step(before: Look, now: Look, samplerate: int) -> tuple[int, bool]:
    """Samples by which the arrivals come later, and whether motion fits far worse.

    A step that brings one loud arrival to where another was fits motion too.
    """
    spacing = 2 * VIEW_S * samplerate / (len(now.newest) - 1)
    fine, coarse = (gaussian_filter1d(before.known, each * samplerate / spacing) for each in (BLUR_S, SMALLEST_STEP_S))
    fits = np.correlate(now.newest, fine - coarse, "same")  # what is left of a smooth decay fits no shift
    steps = (np.arange(len(fits)) - len(fits) // 2) * spacing + now.response.lag - before.response.lag
    as_motion = fits[np.abs(steps) <= SMALLEST_STEP_S * samplerate].max(initial=0)
    samples = round(steps[fits.argmax()]) if fits.max() > as_motion else 0
    return samples, bool(fits.max() > STEP_MARGIN * as_motion)


def placed_step(audio: Audio, before: Response, after: Response, start: int, samples: int) -> LatencyStep:
    """A step of about so many samples since a mic sample."""
    moment = _moment(audio, before, after, start)
    stop = moment + audio.hop // 2
    later_lag = before.lag + samples
    earlier = audio.frames(before.lag, SIDE_FRAMES, stop, range(start, moment))
    later = audio.frames(later_lag, SIDE_FRAMES, stop + SIDE_FRAMES * audio.hop, range(moment, after.stop))
    products = np.sum(later.newest(SIDE_FRAMES).spectra * earlier.newest(SIDE_FRAMES).spectra.conj(), axis=(0, 1))
    shifts = np.arange(-round(VIEW_S * audio.samplerate), round(VIEW_S * audio.samplerate))
    fits = np.abs(ifft(products, 2 * audio.hop).take(shifts))
    shift = int(shifts[fits.argmax()])
    is_plain = abs(shift) <= SMALLEST_STEP_S * audio.samplerate / 2 and fits.max() ** 2 > PLAIN * np.median(fits) ** 2
    return LatencyStep(moment, samples + shift if is_plain else samples, bool(is_plain))


def _moment(audio: Audio, before: Response, after: Response, start: int) -> int:
    """The mic sample up to which the one response fits, and from which the other does."""
    heard = audio.mic.read(start, after.stop).T.astype(float)
    size = next_fast_len(heard.shape[1] + 2 * audio.hop, real=True)
    spectra = rfft(heard, size)
    levels = moving_average(power(spectra).sum(axis=0), round(WHITENING_FRACTION * size))
    white = irfft(spectra / (levels + WHITENING_FLOOR * levels.mean() + TINY), size)[:, : heard.shape[1]]
    old, new = (np.sum(white * _sound(audio, each, start, size)[:, : white.shape[1]], 0) for each in (before, after))
    old_share = old / (np.abs(old).sum() + TINY)
    new_share = new / (np.abs(new).sum() + TINY)
    return start + int(np.cumsum(old_share - new_share).argmax())


def _sound(audio: Audio, response: Response, start: int, size: int) -> Array:
    """What the response makes of the feed, from a mic sample on."""
    lead = audio.hop // 2
    taps = np.roll(irfft(response.spectra), lead, axis=2)[..., : 2 * lead]
    played = audio.feed.read(first := start - response.lag - lead, first + size).T.astype(float)
    return irfft(np.sum(rfft(played)[:, None] * rfft(taps, size), axis=0), size)[:, 2 * lead :]
