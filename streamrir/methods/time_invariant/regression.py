"""Bayesian deconvolution: the one response that a feed and a mic signal tell of, and its error.

The response g and the mic y are both taken as cells of time and frequency, by the `mdct`. Each cell of g has a prior
variance k, and each cell of y a noise R. With X the convolution with the feed, wherever the mic was heard:

    (Xᵀ R⁻¹ X + K⁻¹) ĝ = Xᵀ R⁻¹ y

The `solver` comes close to that. It is also given the sound of a response and a noise that are drawn from k and R. The
error of that trial is a posterior sample (Papandreou and Yuille 2010), whatever the feed and the gaps are, and it
counts what the solver leaves undone. In a few passes, `variances` learns k from the two fits and R from the residual.

The other files: `convolution` has X, and `response` the result. `smoother` makes a method of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from streamrir.dsp.mdct import cell_powers, inverse_mdct
from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import power
from streamrir.machine import on_both_cores
from streamrir.methods.time_invariant.convolution import Convolution, Heard
from streamrir.methods.time_invariant.response import Response
from streamrir.methods.time_invariant.solver import Solver
from streamrir.methods.time_invariant.variances import Noise, first_prior, learned_prior, pooled_ratios

FEWEST_PASSES, MOST_PASSES = 4, 12  # a recording that is little longer than its responses takes the most
PROGRESS = 0.7  # of the error, which each pass must get below for another to be made
LONGEST_FRACTION = 0.4  # of the recording, for all responses together; longer ones would leave too little residual
DISTURBED_FRACTION = 0.1  # of the echo's mean power, for a noise that comes and goes to be listed
WHOLE_COVERAGE = 0.999  # of a frame with no gap, after rounding
LEAST_SOUND = 1e-6  # of the mic's peak; less is what rounding leaves of a constant


class Fit(NamedTuple):
    response: Response
    residual: Array
    held_out_energies: tuple[float, float]  # of the mic, and of the error at samples that are each left out in turn
    is_disturbed: Array  # by sample


def longest_length(samples: int, loudspeakers: int) -> int:
    """Of each response, that is worth modelling in a recording so long."""
    return int(LONGEST_FRACTION * samples / loudspeakers)


def deconvolved(convolution: Convolution, mic: Array, most_passes: int = MOST_PASSES) -> Fit:
    heard = Heard(mic, convolution.grid)
    centred = heard.centred(mic.astype(float))
    scale = float(np.abs(centred).max())
    if not (scale > LEAST_SOUND * np.abs(mic).max() and convolution.energy):
        nothing = np.zeros(convolution.shape)
        energy = float(centred @ centred)
        unknown = Response(convolution.grid, nothing, nothing + 1, nothing + 1)
        return Fit(unknown, mic, (energy, energy), np.zeros(len(mic), bool))

    regression = _Regression(convolution, heard, ((mic - mic.mean()) / scale).astype(np.float32))
    response = regression.fit(most_passes)

    sound = scale * convolution.sound(convolution.spectra_of(inverse_mdct(response.cells)))[: len(mic)]
    free_fraction = max(1 - np.sum(1 - response.variances / response.prior) / heard.samples, 1 / heard.samples)
    held_out_energy = power(heard.centred(mic - sound)).sum() / free_fraction**2
    is_disturbed = regression.is_disturbed(power(sound / scale).mean())[: len(mic)]
    energies = float(centred @ centred), float(held_out_energy)
    return Fit(response.times(scale / convolution.scale), mic - sound, energies, is_disturbed)


class _Regression:
    """Of a mic signal that peaks near 1."""

    def __init__(self, convolution: Convolution, heard: Heard, mic: Array) -> None:
        self._convolution = convolution
        self._heard = heard
        self._mic_cells = heard.cells(mic)
        self._prior = first_prior(convolution, power(self._mic_cells).sum() / convolution.energy)
        mic_powers = cell_powers(heard.centred(mic), convolution.grid.hop)
        self._noise = Noise(mic_powers, heard.coverage, convolution.is_swept_once)
        random = np.random.default_rng(0)  # unlike Gaussian draws, signs add no scatter to a cell's energy
        self._signs = random.choice([-1.0, 1.0], self._prior.shape)
        self._noise_signs = random.choice([-1.0, 1.0], self._mic_cells.shape)

    def fit(self, most_passes: int) -> Response:
        solver = self._solver()
        estimate = solver.solve(self._mic_cells)
        last_error = np.inf
        for done in range(1, most_passes + 1):
            echo = solver.sound_cells(estimate)
            self._noise.learn(power(self._mic_cells - echo), power(echo), solver.leverages())
            solver = self._solver()
            estimate, trial, variances = self._fit_with_trial(solver)
            error = np.exp(np.log(variances).mean())  # so that no band outweighs the others
            if done == most_passes or (done >= FEWEST_PASSES and error > PROGRESS * last_error):
                break
            last_error = error
            self._prior = learned_prior(self._prior, estimate, trial, np.maximum(variances, solver.rough_variances))
        return Response(self._convolution.grid, estimate, variances, self._prior)

    def is_disturbed(self, echo_power: float) -> Array:
        """By sample. The edge of a gap clicks, and does not count."""
        is_inside = minimum_filter1d(self._heard.coverage[:, 0], 3, mode="constant") > WHOLE_COVERAGE
        passing_noise = np.mean(self._noise.variances - self._noise.steady, axis=1)
        return np.repeat(is_inside & (passing_noise > DISTURBED_FRACTION * echo_power), self._convolution.grid.hop)

    def _solver(self) -> Solver:
        return Solver(self._convolution, self._heard, self._prior, self._noise)

    def _fit_with_trial(self, solver: Solver) -> tuple[Array, Array, Array]:
        """The estimate, the trial's, and the variances of their errors."""
        drawn = self._signs * np.sqrt(self._prior)
        drawn_noise = self._noise_signs * np.sqrt(self._noise.variances * self._heard.coverage)
        estimate, trial = on_both_cores(solver.solve, [self._mic_cells, solver.sound_cells(drawn) + drawn_noise])
        rough = solver.rough_variances
        variances = rough * pooled_ratios(power(drawn - trial) / rough, np.ones_like(rough))
        return estimate, trial, np.minimum(variances, self._prior)
