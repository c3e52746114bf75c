"""The prior k of a response's cells and the noise R of a mic's, each learned by the `evidence` update.

A cell says too little alone, so sums are pooled over its neighbours. The pools have heavy tails: where nothing was
measured, the nearest cells that were decide.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from streamrir.dsp.signals import TINY, Array
from streamrir.methods.evidence import evidence_update
from streamrir.methods.time_invariant.convolution import LEAD_FRAMES, Convolution

# The first prior falls by so much to the last lag, and likewise to the first. One that is too low could not recover,
# as the cells under it would not count.
FIRST_FALL = 0.01
LEAST_DETERMINED = 0.3  # of a cell, for it to count; else a band that a sweep leaves out learns its level from leaks
SHAPE_WEIGHT = 2.0  # in cells, of the product of level and decay, beside what a pool itself shows
OLD_WEIGHT = 1e-12  # of the last prior, which holds only where no cell counts
POOLED_FRAMES, WIDENING_FRAMES = 1.5, 12  # a pool's width in lag, which grows after the second
FIRST_NOISE = 0.01  # of the mic's mean power at most; too much would leave the echo in the residual
LEAST_NOISE = 1e-14  # likewise; about the rounding of single precision
OUTLIER_RATIO = 3.0  # over the median, for noise to count as passing; chance seldom gives it in a pool
MISFIT = 1e-3  # of the echo; a smaller residual may be the solver's own, which weighing it down would only raise
MOST_LEVERAGE = 0.5  # of a cell that is off a sweep's track
LEAST_FREE = 0.1  # of a cell is taken to be left to the noise


class PoolWidth(NamedTuple):
    """Of a pool in frequency: so many bins in the bass, and further up this fraction of its frequency."""

    bins: float
    fraction: float

    def smoothed(self, spectrum: Array) -> Array:
        bands = _bands(len(spectrum), self)
        return bands.spread(bands.pooled(spectrum) / bands.weights.sum(axis=0))


WIDE = PoolWidth(3.6, 0.3)  # for a decay, and for a noise that passes
NARROW = PoolWidth(2.0, 0.013)  # for a level, which must follow a converter's roll-off


def first_prior(convolution: Convolution, energy: float) -> Array:
    """A white response, any of whose first frames may hold all of this energy."""
    grid = convolution.grid
    decay = FIRST_FALL ** np.interp(np.arange(grid.frames), [0, LEAD_FRAMES, grid.frames], [1, 0, 1])
    return np.broadcast_to(energy / grid.hop * decay[:, None], convolution.shape)


def learned_prior(prior: Array, estimate: Array, trial: Array, variances: Array) -> Array:
    """A level for each frequency, times a decay, times what the cells nearby add to that.

    The trial is of a response that was drawn from the prior, so its energy counts the degrees of freedom.
    """
    weights = np.maximum(1 - variances / prior - LEAST_DETERMINED, 0)
    energies = weights * estimate**2 + OLD_WEIGHT * prior
    determined = weights * trial**2 / prior + OLD_WEIGHT
    narrow = _bands(prior.shape[2], NARROW)
    band_energies = narrow.pooled(energies.sum(axis=1, keepdims=True))
    levels = prior.sum(axis=1, keepdims=True)
    for _ in range(2):
        decays = np.sum(energies / levels, axis=2, keepdims=True) / determined.sum(axis=2, keepdims=True)
        levels = narrow.spread(band_energies / narrow.pooled(np.sum(determined * decays, axis=1, keepdims=True)))
    shape = levels * decays
    return np.asarray(shape * pooled_ratios(energies / shape, determined, SHAPE_WEIGHT))


def pooled_ratios(energies: Array, degrees_of_freedom: Array, prior_weight: float = TINY) -> Array:
    """Of a response's cells."""
    wide = _bands(energies.shape[2], WIDE)
    places = np.arcsinh((np.arange(energies.shape[1]) - LEAD_FRAMES) / WIDENING_FRAMES) * WIDENING_FRAMES
    near = _closeness((places[:, None] - places) / POOLED_FRAMES)
    pooled = near @ wide.pooled(np.array([energies, degrees_of_freedom]))
    return wide.spread(evidence_update(pooled[0], pooled[1], 1, prior_weight))


class Noise:
    """A steady spectrum, and more wherever a bang, a talker or a sweep's harmonics stand out from that."""

    def __init__(self, mic_powers: Array, coverage: Array, is_swept_once: bool) -> None:
        self._coverage = coverage
        self._is_swept_once = is_swept_once
        self._least = LEAST_NOISE * mic_powers.mean()
        heard = mic_powers[coverage[:, 0] >= coverage.max() / 2]
        self.steady = np.minimum(np.median(heard, axis=0), FIRST_NOISE * heard.mean(axis=0)) + self._least
        self.variances = self.steady * np.ones_like(mic_powers)

    def learn(self, residual_powers: Array, echo_powers: Array, leverages: Array) -> None:
        counts = _off_track(leverages) if self._is_swept_once else True
        free = counts * self._coverage * np.maximum(1 - leverages, LEAST_FREE)
        energies = counts * residual_powers / self.steady
        wide = _bands(len(self.steady), WIDE)
        pooled_free = wide.pooled(free) + TINY
        ratios = (wide.pooled(energies) + TINY) / pooled_free
        ratios /= np.quantile(ratios, 0.5, axis=0, weights=pooled_free, method="inverted_cdf")
        is_loud = wide.pooled(counts * residual_powers) > MISFIT * wide.pooled(counts * echo_powers)
        excess = wide.spread(np.where(is_loud & (ratios > OUTLIER_RATIO), ratios, 1))
        factors = evidence_update(np.sum(energies / excess, axis=0), free.sum(axis=0), 1, 1)
        self.steady = self.steady * factors + self._least
        self.variances = self.steady * excess


def _off_track(leverages: Array) -> Array:
    """The mic's cells apart from a single sweep's echo, where the fit takes up any noise and leaves its own error."""
    nearby = maximum_filter(leverages, 3)
    return np.asarray(nearby <= np.maximum(np.median(nearby, axis=0), MOST_LEVERAGE))


class _Bands(NamedTuple):
    """Pools in frequency, half their width apart."""

    weights: Array  # (bins, bands)
    shares: Array  # (bands, bins)

    def pooled(self, cells: Array) -> Array:
        return np.asarray(cells @ self.weights)

    def spread(self, by_band: Array) -> Array:
        """Back to the bins, in decibels."""
        return np.asarray(np.exp(np.log(by_band) @ self.shares))


@lru_cache(maxsize=4)
def _bands(bins: int, width: PoolWidth) -> _Bands:
    places = np.arcsinh((np.arange(bins) + 0.5) * width.fraction / width.bins) / width.fraction
    weights = _closeness(places[:, None] - np.arange(0, places[-1] + 0.5, 0.5))
    return _Bands(weights, (weights**2 / np.sum(weights**2, axis=1, keepdims=True)).T)


def _closeness(widths_apart: Array) -> Array:
    return (1 + widths_apart**2) ** -3.0
