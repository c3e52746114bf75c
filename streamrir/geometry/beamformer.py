"""Finds sources in what the known ones leave, by delay-and-sum beamforming along the path, as a synthetic aperture."""

import numpy as np
from scipy.fft import ifft
from scipy.spatial.distance import cdist

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.geometry.frames import LAGS_M
from streamrir.geometry.matching import Band, matched
from streamrir.geometry.scene import GOLDEN_RADIANS, Scene, Sources, evenly_along, principal_axes
from streamrir.jit import compiled
from streamrir.jit.layouts import Integer, Matrices, Matrix

MOST_RADIANS = 14.0  # of the highest wave over the path's RMS extent; the directions grow with its square
STEP_RADIANS, FEWEST_DIRECTIONS = 0.65, 300  # likewise, from one direction to the next
CURVATURE_RADIANS = 0.6  # likewise, by which a wavefront may bend more from one zone of ranges to the next
FADING = 0.3  # of the band, at its top
MOST_FRAMES = 500
OVERSAMPLING = 4  # of the lags, for the shifts
NEAREST_M = 0.15  # to the origin
PRECURSOR_M = 0.15  # by which a source may come before the first strong one
STRONG = 0.1  # of the strongest's energy
END_M = 0.4  # of the lags, that a source keeps clear of
LEAST_PEAK = 40.0  # log-likelihood; the best of so many tries reaches about 15 by chance
WEAKEST = 0.1  # of the highest peak; a lower one may be its sidelobe, and waits for the next search


def new_sources(scene: Scene, band: Band, most: int) -> Sources:
    """The strongest first."""
    extent_m = principal_axes(scene.path_m)[0][0]
    reach_m = float(np.linalg.norm(scene.path_m, axis=1).max())
    top = min(float(band.wavenumbers[-1]), MOST_RADIANS / extent_m)
    directions = _spread_out(max(int(4 * np.pi * (top * extent_m / STEP_RADIANS) ** 2), FEWEST_DIRECTIONS))
    chosen = evenly_along(scene.path_m, MOST_FRAMES)  # to a rest all directions are alike
    signals = _filtered(scene, band, top, chosen)
    lags = signals.shape[2] // 6
    step_m = LAGS_M / lags
    latency_m = scene.latencies_m[band.channel.loudspeaker]
    slips_m = scene.slip.lags_m(band.frames.times_s[chosen])

    heights = np.zeros(lags)
    best = np.zeros(lags, int)
    start = int(max(_earliest_m(band.channel.sources), latency_m + NEAREST_M, 0) / step_m) + 1
    while start < (end := int((LAGS_M - END_M - reach_m) / step_m)):
        nearest_m = start * step_m - latency_m
        furthest_m = 1 / max(1 / nearest_m - CURVATURE_RADIANS / (top * extent_m**2), 1 / LAGS_M**2)
        stop = int(np.clip((furthest_m + latency_m) / step_m, start + 2, end + 1))
        range_m = 2 / (1 / nearest_m + 1 / (stop * step_m - latency_m))
        later_m = cdist(range_m * directions, scene.path_m[chosen]) - range_m + slips_m
        shifts = np.rint(later_m * (OVERSAMPLING / step_m)).astype(np.int64) % (OVERSAMPLING * lags)
        sums = np.zeros((len(directions), stop - start), np.complex64)
        _delay_and_sum(signals, shifts + OVERSAMPLING * start, sums.view(np.float32))
        heights[start:stop] = power(sums).max(axis=0)
        best[start:stop] = power(sums).argmax(axis=0)
        start = stop

    peaks = _peaks(heights)[: max(most, 0)]
    before, at, after = (np.log(heights[peaks + each]) for each in (-1, 0, 1))
    lags_m = step_m * (peaks + (before - after) / (before - 2 * at + after - TINY) / 2)
    return Sources.unheard(directions[best[peaks]] * (lags_m - latency_m)[:, None], lags_m, len(band.frames.hertz))


def _spread_out(count: int) -> Array:
    """Directions on a Fibonacci lattice."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    around = np.sqrt(1 - heights**2) * np.exp(1j * GOLDEN_RADIANS * np.arange(count))
    return np.column_stack([around.real, around.imag, heights])


def _earliest_m(sources: Sources) -> float:
    is_strong = sources.energies >= STRONG * sources.energies.max(initial=0)
    return float(sources.lags_m[is_strong].min() - PRECURSOR_M) if sources.size else 0.0


def _filtered(scene: Scene, band: Band, top: float, chosen: Array) -> Array:
    """(frames, shifts, floats): the residual's analytic signal through the matched filter, three times over.

    The power of their sum is the log-likelihood that a source would gain in all frames.
    """
    fade = np.clip((1 - band.wavenumbers / top) / FADING, 0, 1)
    colour = band.channel.colour[band.bins]
    weights = band.weights
    share = weights[:, chosen].sum() / (weights.sum() + TINY)
    energy = share * (fade * band.precisions * power(colour)) @ weights[:, chosen].sum(axis=1)
    gains = fade * colour.conj() / np.sqrt(energy + TINY)
    spectra = np.pad(matched(scene, band).residual[:, chosen].T * gains, ((0, 0), (band.bins.start, 0)))
    lags = 2 * int(np.searchsorted(band.frames.wavenumbers, top) + 1)
    signals = np.tile(ifft(spectra.astype(np.complex64), OVERSAMPLING * lags, norm="forward"), 3)
    return np.ascontiguousarray(signals.reshape(len(chosen), -1, OVERSAMPLING).mT).view(np.float32)


@compiled
def _delay_and_sum(signals: Matrices, shifts: Integer[Matrix], sums: Matrix) -> None:
    for frame in range(len(signals)):
        for direction in range(len(sums)):
            shift = shifts[direction, frame]
            shifted = signals[frame, shift % OVERSAMPLING, 2 * (shift // OVERSAMPLING) :]
            total = sums[direction]
            for at in range(len(total)):
                total[at] += shifted[at]


def _peaks(heights: Array) -> Array:
    """Their lags, the highest first."""
    lower = np.minimum(heights[:-2], heights[2:])
    is_peak = (heights[1:-1] >= np.maximum(heights[:-2], heights[2:])) & (lower > 0)
    peaks = 1 + np.flatnonzero(is_peak & (heights[1:-1] > max(LEAST_PEAK, WEAKEST * heights.max())))
    return np.asarray(peaks[np.argsort(-heights[peaks])])
