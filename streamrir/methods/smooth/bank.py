"""Splits signals into narrow, overlapping bands, and puts signals and RIRs back together.

Bands are sampled at 100 Hz and overlap, at any sample rate. With D samples between band samples, ω the
band's frequency and w one low-pass for all bands:

    x(t) = Σₙ w(n) signal(t D + n) exp(−j ω n)

Feed and mic go through the same w, so in each band the mic is the feed through a few dozen complex taps g, and
w's roll-off needs no model. A band's core, its share of the spectrum, is what it gives back.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import toeplitz

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.settings import block_frames
from streamrir.basics.signals import Array


class Design(NamedTuple):
    """Frequencies are shares of a band's sample rate, and lengths are in band samples."""

    core: float  # the distance between bands
    reach: int  # of w, on each side
    cutoff: float  # of w
    crossfade: float  # the standard deviation of the hand-over between bands
    join_reach: int  # on each side, of what counts when joining


# A short w costs little lag: it passes 31 Hz and stops 49 Hz. A long one leaves nearly all of a band in use, which
# is worth 3 dB where the microphone is fast for the room, and needs fewer bands.
QUICK = Design(core=1 / 2, reach=7, cutoff=0.4, crossfade=0.05, join_reach=7)
SHARP = Design(core=2 / 3, reach=30, cutoff=0.478, crossfade=0.033, join_reach=12)
KAISER_BETA = 4.0  # next to nothing aliases
PRECURSORS = 3  # band taps before lag 0, for the ringing of the direct sound in so narrow a band
LOW_RANGE_HZ = (120.0, 1500.0)
MOST_VIEWS = 12  # taps this far apart have independent errors
TAP_RIDGE = 1e-4  # keeps a known RIR's taps small at a band's edges, which w does not pass


class Bank:
    def __init__(self, samplerate: int, design: Design) -> None:
        self.step = step = block_frames(samplerate) * 5 // 8  # D
        self.design, self.reach, self._period = design, design.reach, round(step / design.core)
        self.step_s, self.bands = step / samplerate, self._period // 2 + 1
        self.top_hz = (np.arange(self.bands) + 0.5) * samplerate / self._period  # of each core
        places = np.arange(-self.reach * step, self.reach * step) / step
        window = np.sinc(2 * design.cutoff * places) * np.kaiser(len(places) + 1, KAISER_BETA)[:-1]
        self.window = (window / window.sum()).astype(np.float32)
        lags = np.arange(-design.join_reach * step, design.join_reach * step) / step
        self._joining = (_kernel(design, lags) / design.core).astype(np.float32)

    def split(self, signal: Array, window: Array | None = None) -> Array:
        """(..., bands, band samples) of (..., samples). Band sample 0 lies half a window into the signal."""
        window = self.window if window is None else window
        kind, count = np.result_type(signal, window), (signal.shape[-1] - len(window)) // self.step + 1
        rows, folded = np.ascontiguousarray(signal, kind), np.zeros((*signal.shape[:-1], count, self._period), kind)
        _fold(rows.reshape(-1, rows.shape[-1]), window.astype(kind), self.step, folded.reshape(-1, count, self._period))
        return np.asarray(rfft(folded).mT)

    def impulses(self, band_samples: Array, samples: Array) -> Array:
        """(band samples, samples): an impulse at each sample in band 0. In the others it turns by `turns`."""
        places = samples - (band_samples[:, None] - self.reach) * self.step
        return self.window.take(places, mode="clip") * ((places >= 0) & (places < len(self.window)))

    def turns(self, band_samples: Array) -> Array:
        """(bands, band samples): each band's carrier, which its signals and its taps keep."""
        return np.exp(2j * np.pi * self.design.core * np.outer(np.arange(self.bands), band_samples)).astype(
            np.complex64
        )

    def taps_of(self, rirs: Array, count: int, offset: int = 0) -> Array:
        """(..., bands, count): the band taps, precursors first, that best stand for (..., taps) from tap `offset`."""
        twice = irfft(rfft(self.window.astype(float), 2 * len(self.window)) ** 2) * self.step
        before = (2 * self.reach + PRECURSORS) * self.step - offset
        padded = np.zeros((*rirs.shape[:-1], len(twice) + (count - 1) * self.step))
        kept = rirs[..., : padded.shape[-1] - before]
        padded[..., before : before + kept.shape[-1]] = kept
        likeness = np.zeros(count + 2 * self.reach)
        likeness[: 2 * self.reach] = twice[2 * self.reach * self.step :: self.step]
        gram = toeplitz(likeness[:count]) + TAP_RIDGE * np.eye(count)
        turns = self.turns(np.arange(count))
        return np.asarray((self.split(padded, twice) * turns.conj()) @ np.linalg.inv(gram) * turns)

    def join(self, bands: Array, first: int, samples: int) -> Array:
        """(..., samples) of a signal from (..., bands, count), from `first` samples after band sample 0."""
        return self.step * self.join_taps(bands, first, samples)

    def join_taps(self, bands: Array, first: int, samples: int) -> Array:
        """Likewise for an RIR."""
        pieces = np.ascontiguousarray(irfft(bands.mT))  # each is periodic, about its own band sample
        joined = np.zeros((*pieces.shape[:-2], samples), pieces.dtype)
        rows = math.prod(joined.shape[:-1])
        _overlap(
            pieces.reshape(rows, *pieces.shape[-2:]), self._joining, self.step, first, joined.reshape(rows, samples)
        )
        return joined

    def core_views(self, count: int, taps: int) -> Array:
        """(bands, count, n): weights on band taps whose outputs' energy is the power of `taps` taps in the core.

        Many are folded onto a few with random signs, which keeps that energy on average.
        """
        places = np.arange(int(taps / self.step + 0.5) + 1)
        covered = np.minimum(places + 0.5, taps / self.step) - np.maximum(places - 0.5, 0)
        weights = _kernel(self.design, np.arange(count)[:, None] - PRECURSORS - places)
        weights *= np.sqrt(covered / self.design.core)
        if (columns := weights.shape[1]) > MOST_VIEWS:
            signs = np.random.default_rng(0).choice([-1, 1], columns)
            weights = (weights * signs) @ np.eye(MOST_VIEWS)[np.arange(columns) % MOST_VIEWS]
        return self.turns(np.arange(count)).conj()[:, :, None] * weights.astype(np.float32)

    def echo_energies(self, band_taps: Array, first: int, taps: int) -> Array:
        """Of the RIRs that (..., bands, count) stand for: within `taps` taps, and in all.

        Only low frequencies count, as there the late part is known at any useful speed.
        """
        is_low = (self.top_hz > LOW_RANGE_HZ[0]) & (self.top_hz < LOW_RANGE_HZ[1])
        rirs = self.join_taps(band_taps * is_low[:, None], first, band_taps.shape[-1] * self.step - first)
        return np.array([np.square(each, dtype=float).sum() for each in (rirs[..., :taps], rirs)])


@compiled(*(f"void(Array({kind}, 2, 'C', readonly=True), {kind}[::1], i8, {kind}[:, :, ::1])" for kind in ("f4", "f8")))
def _fold(signals: Array, window: Array, step: int, folded: Array) -> None:
    """Wrap each windowed frame around one period, with its middle first."""
    period = folded.shape[2]
    for row in range(len(signals)):
        for frame in range(folded.shape[1]):
            first = 0
            while first < len(window):
                place = (first - len(window) // 2) % period
                weights, part = window[first : first + period - place], signals[row, frame * step + first :]
                target = folded[row, frame, place:]
                for at in range(len(weights)):
                    target[at] += weights[at] * part[at]
                first += len(weights)


@compiled(*(f"void({kind}[:, :, ::1], f4[::1], i8, i8, {kind}[:, ::1])" for kind in ("f4", "f8")))
def _overlap(pieces: Array, kernel: Array, step: int, first: int, joined: Array) -> None:
    """Add each piece, repeated and weighted by the kernel about its own band sample."""
    reach, period = len(kernel) // 2, pieces.shape[2]
    for row in range(len(pieces)):
        for piece in range(pieces.shape[1]):
            centre = piece * step - first
            sample, stop = max(centre - reach, 0), min(centre + reach, joined.shape[1])
            while sample < stop:
                part = pieces[row, piece, (sample - centre) % period :][: stop - sample]
                weights, target = kernel[sample - centre + reach :], joined[row, sample:]
                for at in range(len(part)):
                    target[at] += weights[at] * part[at]
                sample += len(part)


def _kernel(design: Design, lags: Array) -> Array:
    """Passes a band's core; the kernels of all bands add up to a flat response."""
    return design.core * np.sinc(design.core * lags) * np.exp(-0.5 * (2 * np.pi * design.crossfade * lags) ** 2)
