"""Follows the microphone from frame to frame among sources that are known, with a particle filter (Gordon et al. 1993).

Bundle adjustment finds only the nearest minimum. This finds the path where there is no guess of it, or a wrong one.
"""

import numpy as np
from scipy.fft import irfft
from scipy.special import softmax

from streamrir.dsp.signals import Array
from streamrir.geometry.frames import HOP_S, LAGS_M, Frames, runs_of
from streamrir.geometry.matching import Band
from streamrir.geometry.scene import Scene

TOP_HZ = 3000.0  # the likelihood's peak is then about as wide as the particles' spread
STRONGEST = 24  # sources of a channel; the others add little
MOST_CHANNELS = 6  # likewise
LAGS = 1024  # of each source's matched filter, which is not interpolated
PARTICLES, GUIDED, SCATTERED = 1200, 60, 240  # of which so many start afresh at the guess, and anywhere near the path
SCATTER_M, SCATTER_M_S = 0.1, 0.3
RESTART_COST = 12.0  # log-likelihood that a fresh start must gain
ACCELERATIONS_M_S2 = np.array([1.5, 3, 10])  # of equal parts of the particles
SAME_M = 0.015  # within which the guess is kept, as it is the smoother


def followed(scene: Scene, frames: Frames, is_guessed: Array, region_m: Array) -> Array:
    """The path. That of the scene is a guess in the marked frames, and it is sought near the places of `region_m`.

    A pass each way finds what the other has lost.
    """
    path_m = scene.path_m.copy()
    likelihood = _Likelihood(scene, frames)
    for run in runs_of(frames.numbers):
        rows = np.searchsorted(frames.numbers, run)
        forward_m = _filtered(likelihood, rows, path_m[rows], region_m)
        found_m = _filtered(likelihood, rows[::-1], forward_m[::-1], region_m)[::-1]
        is_other = ~is_guessed[rows] | (np.linalg.norm(found_m - path_m[rows], axis=1) > SAME_M)
        path_m[rows[is_other]] = found_m[is_other]
    return path_m


class _Likelihood:
    """Of a place in a frame: each source's matched filter at its lag, as in a steered response (DiBiase 2000)."""

    def __init__(self, scene: Scene, frames: Frames) -> None:
        channels = sorted(scene.channels, key=lambda each: -each.sources.energies.sum())[:MOST_CHANNELS]
        bands = [Band(frames, each, TOP_HZ) for each in channels]
        strongest = [each.sources.only(np.argsort(-each.sources.energies)[:STRONGEST]) for each in channels]
        self.dimensions = scene.dimensions
        self._bins = bands[0].bins
        self._weighted = np.array([each.spectra * each.weights * each.precisions[:, None] for each in bands])
        self._channels = np.repeat(np.arange(len(bands)), [each.size for each in strongest])
        self._sources = strongest[0]
        for each in strongest[1:]:
            self._sources = self._sources.with_those(each)
        self._slips_m = scene.slip.lags_m(frames.times_s)

    def at(self, row: int, places_m: Array) -> Array:
        products = self._weighted[self._channels, :, row] * self._sources.spectra[:, self._bins].conj()
        outputs = irfft(np.pad(products, ((0, 0), (self._bins.start, 0))), LAGS, norm="forward")
        lags = np.rint((self._sources.lengths_m(places_m) + self._slips_m[row]) * (LAGS / LAGS_M)).astype(int)
        return np.asarray(outputs.take(lags.clip(0, LAGS - 1) + LAGS * np.arange(len(outputs))).sum(axis=1))


def _filtered(likelihood: _Likelihood, rows: Array, guess_m: Array, region_m: Array) -> Array:
    """The forebears of the best particle in the last of these rows. A particle is a place, and its step for a frame."""
    random = np.random.default_rng(rows[0])
    guessed_steps_m = np.diff(guess_m, axis=0, prepend=guess_m[:1])
    spreads_m = np.resize(ACCELERATIONS_M_S2, (1, PARTICLES)).T * HOP_S**2
    fresh = GUIDED + SCATTERED
    places_m = np.zeros((len(rows), PARTICLES, 3), np.float32)
    parents = np.zeros((len(rows), PARTICLES), np.int16)
    last_m = np.tile(guess_m[0], (PARTICLES, 1))
    steps_m = np.zeros((PARTICLES, 3))
    scores = np.zeros(PARTICLES)
    for at, row in enumerate(rows):
        chances = softmax(scores).cumsum()
        parents[at] = np.searchsorted(chances, (np.arange(PARTICLES) + 0.5) / PARTICLES * chances[-1])
        parents[at] = random.permutation(parents[at])
        changes_m = spreads_m * random.standard_normal((PARTICLES, 3))
        steps_m = steps_m[parents[at]] + changes_m
        last_m = last_m[parents[at]] + steps_m
        last_m[:GUIDED] = guess_m[at] + changes_m[:GUIDED]
        steps_m[:GUIDED] = guessed_steps_m[at]
        last_m[GUIDED:fresh] = random.normal(random.choice(region_m, SCATTERED), SCATTER_M)
        steps_m[GUIDED:fresh] = random.normal(0, SCATTER_M_S * HOP_S, (SCATTERED, 3))
        last_m[:, likelihood.dimensions :] = 0
        scores = likelihood.at(row, last_m)
        scores[:fresh] -= RESTART_COST
        places_m[at] = last_m
    best = scores.argmax()
    found_m = np.empty((len(rows), 3))
    for at in reversed(range(len(rows))):
        found_m[at] = places_m[at, best]
        best = parents[at, best]
    return found_m
