"""An oversampled DFT filter bank, by weighted overlap-add (Crochiere 1980), for signals and for RIRs.

Bands are sampled at 100 Hz unless more is asked for, and overlap. With D samples between band samples, ω the
band's frequency and w one low-pass for all bands:

    x(t) = Σₙ w(n) signal(t D + n) exp(−j ω n)

Feed and mic go through the same w, so in each band the mic is the feed through a few dozen complex taps g, and
w's roll-off needs no model. That is the convolutive transfer function model (Avargel and Cohen 2007). A band's core,
its own part of the spectrum, is what it gives back.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import toeplitz
from scipy.special import ndtr

from streamrir.dsp.signals import Array
from streamrir.jit import compiled
from streamrir.jit.layouts import AnyPrecision, Matrices, Matrix, ReadOnly, Vector
from streamrir.settings import block_frames


class Design(NamedTuple):
    """Frequencies are fractions of a band's sample rate, and lengths are in band samples."""

    core: float  # the distance between bands
    reach: int  # of w, on each side
    cutoff: float  # of w
    crossfade: float  # the standard deviation of the hand-over between bands
    synthesis_reach: int  # on each side, of what counts in synthesis
    kaiser_beta: float = 4.0  # of w; next to nothing aliases


# A short w costs little lag: it passes 31 Hz and stops 49 Hz. A long one leaves nearly all of a band in use, which
# is worth 3 dB where the microphone is fast for the room, and needs fewer bands.
QUICK = Design(core=1 / 2, reach=7, cutoff=0.4, crossfade=0.05, synthesis_reach=7)
SHARP = Design(core=2 / 3, reach=30, cutoff=0.478, crossfade=0.033, synthesis_reach=12)
# For a field, whose errors go down to -50 dB: w is flat within that, far enough out for the core's Doppler shifts.
FLAT = Design(core=1 / 2, reach=22, cutoff=0.5, crossfade=0.02, synthesis_reach=16, kaiser_beta=6.0)
PRECURSORS = 3  # band taps before lag 0, for the ringing of the direct sound in so narrow a band
MOST_PROJECTIONS = 12  # taps this far apart have independent errors
TAP_RIDGE = 1e-4  # keeps a known RIR's taps small at a band's edges, which w does not pass


class FilterBank:
    def __init__(self, samplerate: int, design: Design, step: int | None = None) -> None:
        self.block = block_frames(samplerate)
        self.step = step = step or self.block * 5 // 8  # D
        self.design = design
        self.reach = design.reach
        self._period = round(step / design.core)
        self.step_s = step / samplerate
        self.bands = self._period // 2 + 1
        self.top_hz = (np.arange(self.bands) + 0.5) * samplerate / self._period  # of each core
        places = np.arange(-self.reach * step, self.reach * step) / step
        window = np.sinc(2 * design.cutoff * places) * np.kaiser(len(places) + 1, design.kaiser_beta)[:-1]
        self.window = (window / window.sum()).astype(np.float32)
        lags = np.arange(-design.synthesis_reach * step, design.synthesis_reach * step) / step
        self._synthesis_window = (_kernel(design, lags) / design.core).astype(np.float32)

    def analyse(self, signal: Array, window: Array | None = None) -> Array:
        """(..., bands, band samples) of (..., samples). Band sample 0 lies half a window into the signal."""
        window = self.window if window is None else window
        kind = np.result_type(signal, window)
        count = (signal.shape[-1] - len(window)) // self.step + 1
        rows = np.ascontiguousarray(signal, kind)
        folded = np.zeros((*signal.shape[:-1], count, self._period), kind)
        _fold(rows.reshape(-1, rows.shape[-1]), window.astype(kind), self.step, folded.reshape(-1, count, self._period))
        return np.asarray(rfft(folded).mT)

    def impulses(self, band_samples: Array, samples: Array) -> Array:
        """(band samples, samples): an impulse at each sample in band 0. The others have their `carriers`."""
        places = samples - (band_samples[:, None] - self.reach) * self.step
        return self.window.take(places, mode="clip") * ((places >= 0) & (places < len(self.window)))

    def carriers(self, band_samples: Array) -> Array:
        """(bands, band samples): each band's carrier, which its signals and its taps keep."""
        turns = np.outer(np.arange(self.bands), band_samples)
        return np.exp(2j * np.pi * self.design.core * turns).astype(np.complex64)

    def taps_of(self, rirs: Array, count: int, offset: int = 0) -> Array:
        """(..., bands, count): the band taps, precursors first, that best stand for (..., taps) from tap `offset`."""
        twice = irfft(rfft(self.window.astype(float), 2 * len(self.window)) ** 2) * self.step
        before = (2 * self.reach + PRECURSORS) * self.step - offset
        padded = np.zeros((*rirs.shape[:-1], len(twice) + (count - 1) * self.step))
        kept = rirs[..., : padded.shape[-1] - before]
        padded[..., before : before + kept.shape[-1]] = kept
        correlation = np.zeros(count + 2 * self.reach)
        correlation[: 2 * self.reach] = twice[2 * self.reach * self.step :: self.step]
        gram = toeplitz(correlation[:count]) + TAP_RIDGE * np.eye(count)
        carriers = self.carriers(np.arange(count))
        return np.asarray((self.analyse(padded, twice) * carriers.conj()) @ np.linalg.inv(gram) * carriers)

    def synthesise(self, bands: Array, first: int, samples: int) -> Array:
        """(..., samples) of a signal from (..., bands, count), from `first` samples after band sample 0."""
        return self.step * self.synthesise_taps(bands, first, samples)

    def synthesise_taps(self, bands: Array, first: int, samples: int) -> Array:
        """Likewise for an RIR."""
        pieces = np.ascontiguousarray(irfft(bands.mT))  # each is periodic, about its own band sample
        summed = np.zeros((*pieces.shape[:-2], samples), pieces.dtype)
        rows = math.prod(summed.shape[:-1])
        _overlap(
            pieces.reshape(rows, *pieces.shape[-2:]),
            self._synthesis_window,
            self.step,
            first,
            summed.reshape(rows, samples),
        )
        return summed

    def core_gains(self, frequencies: Array) -> Array:
        """What a band gives back at so many of its sample rates from its middle. Those of all bands add up to 1."""
        edges = np.array([0.5, -0.5]) * self.design.core - frequencies[:, None]
        return np.asarray(ndtr(edges / self.design.crossfade) @ [1, -1])

    def core_projections(self, count: int, taps: int) -> Array:
        """(bands, count, n): weights on band taps whose outputs' energy is the power of `taps` taps in the core.

        Many are folded onto a few with random signs, which keeps that energy on average.
        """
        places = np.arange(int(taps / self.step + 0.5) + 1)
        covered = np.minimum(places + 0.5, taps / self.step) - np.maximum(places - 0.5, 0)
        weights = _kernel(self.design, np.arange(count)[:, None] - PRECURSORS - places)
        weights *= np.sqrt(covered / self.design.core)
        if (columns := weights.shape[1]) > MOST_PROJECTIONS:
            signs = np.random.default_rng(0).choice([-1, 1], columns)
            weights = (weights * signs) @ np.eye(MOST_PROJECTIONS)[np.arange(columns) % MOST_PROJECTIONS]
        return self.carriers(np.arange(count)).conj()[:, :, None] * weights.astype(np.float32)


@compiled
def _fold(
    signals: ReadOnly[AnyPrecision[Matrix]], window: AnyPrecision[Vector], step: int, folded: AnyPrecision[Matrices]
) -> None:
    """Wrap each windowed frame around one period, with its middle first."""
    period = folded.shape[2]
    for row in range(len(signals)):
        for frame in range(folded.shape[1]):
            first = 0
            while first < len(window):
                place = (first - len(window) // 2) % period
                weights = window[first : first + period - place]
                part = signals[row, frame * step + first :]
                target = folded[row, frame, place:]
                for at in range(len(weights)):
                    target[at] += weights[at] * part[at]
                first += len(weights)


@compiled
def _overlap(
    pieces: AnyPrecision[Matrices], kernel: Vector, step: int, first: int, summed: AnyPrecision[Matrix]
) -> None:
    """Add each piece, repeated and weighted by the kernel about its own band sample."""
    reach = len(kernel) // 2
    period = pieces.shape[2]
    for row in range(len(pieces)):
        for piece in range(pieces.shape[1]):
            centre = piece * step - first
            sample = max(centre - reach, 0)
            stop = min(centre + reach, summed.shape[1])
            while sample < stop:
                part = pieces[row, piece, (sample - centre) % period :][: stop - sample]
                weights, target = kernel[sample - centre + reach :], summed[row, sample:]
                for at in range(len(part)):
                    target[at] += weights[at] * part[at]
                sample += len(part)


def _kernel(design: Design, lags: Array) -> Array:
    """Passes a band's core; the kernels of all bands add up to a flat response."""
    return design.core * np.sinc(design.core * lags) * np.exp(-0.5 * (2 * np.pi * design.crossfade * lags) ** 2)
