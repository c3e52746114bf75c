"""The posterior mean, as the fixed point of a deconvolution and a shrinkage:

    g = G (g + (Xᵀ W (y − X g) − λ g) / (S + λ))

S is the feed's spectrum, and W the steady noise over R. The ridge λ is that noise over the largest k at each frequency,
and G shrinks each cell for what its own k is less. So one step from zero is Wiener's deconvolution, and for a whole
sweep it is nearly the answer. Other feeds, and gaps, take some steps of GMRES (Saad and Schultz 1986).

Conjugate gradients would need a symmetric preconditioner, which cuts the response short before it divides by S. Next
to a band that the feed leaves out, it then amplifies what leaks from the cut by 40 dB and more.
"""

import numpy as np
from scipy.fft import irfft
from scipy.ndimage import minimum_filter1d, uniform_filter1d
from scipy.sparse.linalg import LinearOperator, gmres

from streamrir.dsp.mdct import inverse_mdct, mdct
from streamrir.dsp.signals import TINY, Array
from streamrir.methods.time_invariant.convolution import Convolution, Heard
from streamrir.methods.time_invariant.variances import Noise

MOST_STEPS = 24  # noise takes about ten; only the edges of a gap, or a very short recording, would gain from more
# The ridge is so many times Wiener's. That costs 2 dB at most where the prior is right. But sweeps end where
# loudspeakers and converters do, and there the prior, which goes on from the last band that was heard, is far too high.
CAUTION = 4.0
TOLERANCE = 0.1  # of the error that the response would have if all bands were as good as ...
BEST_BANDS = 0.05  # ... this fraction of them is
SMEARED_FRAMES = 5  # over which a brief disturbance shows in the response's cells
CUT_FRAMES = 2  # at the end, where a feed that goes on is cut off with a click that was never played
ROUNDING = 1e-6  # of the response, in single precision
LEAST_FRACTION = 1e-12  # of a cell's sound counts as heard, which keeps quotients finite


class Solver:
    def __init__(self, convolution: Convolution, heard: Heard, prior: Array, noise: Noise) -> None:
        self._convolution = convolution
        self._heard = heard
        self._prior = prior
        self._steady = noise.steady
        peaks = prior.max(axis=1, keepdims=True)
        ridge = self._by_frequency(noise.steady / peaks[:, 0])
        self._scales = (1 / (convolution.smooth_powers + CAUTION * ridge)).astype(np.float32)
        self._damping = (CAUTION * ridge * self._scales).astype(np.float32)
        # The information in a cell, if all of its sound were heard in the steady noise.
        unknown = self._by_bin(ridge / (convolution.smooth_powers + ridge))
        self._information = (1 / unknown[:, None] - 1) / peaks

        excess = noise.variances / noise.steady
        self._heard_fractions = self._fractions(np.ones_like(excess))
        self._weights = self._relative(1 / excess)
        counted = self._fractions(self._weights)
        noisier = np.maximum(self._fractions(self._weights**2 * excess) / counted, 1)
        self._gains = (1 / peaks + self._information) / (noisier / prior + self._information)
        self.rough_variances = 1 / (1 / prior + self._information * counted / noisier)  # as if cells were independent
        if convolution.is_swept_once:  # no other moment can make up for the part of a cell that a gap takes
            is_inside = np.arange(len(excess))[:, None] < len(excess) - CUT_FRAMES
            lost = 1 - self._fractions(is_inside)
            self.rough_variances = np.maximum(self.rough_variances, prior * lost**2)

    def solve(self, mic_cells: Array) -> Array:
        shape = self._prior.shape
        target = self._gains * self._response_cells(self._deconvolved(mic_cells))
        best_error = np.quantile(self.rough_variances.sum(axis=1), BEST_BANDS) * shape[2]
        system = LinearOperator((target.size, target.size), lambda g: self._times(g.reshape(shape)), dtype=float)
        tolerance = TOLERANCE * np.sqrt(best_error)
        solution, _ = gmres(system, target.ravel(), rtol=ROUNDING, atol=tolerance, restart=MOST_STEPS, maxiter=1)
        return np.asarray(solution.reshape(shape))

    def sound_cells(self, cells: Array) -> Array:
        """X g."""
        convolution = self._convolution
        return self._heard.cells(convolution.sound(convolution.spectra_of(inverse_mdct(cells))))

    def leverages(self) -> Array:
        """Roughly, the fraction of each mic cell that the fit takes up, if none is disturbed."""
        variances = 1 / (1 / self._prior + self._information * self._heard_fractions)
        return np.asarray(self._convolution.sound_powers(variances) / self._steady)

    def _relative(self, weights: Array) -> Array:
        """The mic's weights, over those of all else that tells of the same cells of the response.

        Under a sweep that may be nothing. Then a disturbed cell is taken as it is, and G shrinks it for its noise.
        """
        heard = self._heard_fractions
        usual = minimum_filter1d(self._fractions(weights) / heard, SMEARED_FRAMES, axis=1)
        sound, weighted = (self._convolution.sound_powers(self._prior * heard * each) + TINY for each in (1, usual))
        return np.asarray(np.minimum(weights * np.maximum(sound / weighted, 1), 1))

    def _times(self, cells: Array) -> Array:
        """The fixed point's equation is linear: this is its left side."""
        spectra = self._convolution.spectra_of(inverse_mdct(cells))
        sound_cells = self._heard.cells(self._convolution.sound(spectra))
        returned = self._response_cells(self._deconvolved(sound_cells) + self._damping * spectra)
        return np.asarray(cells + self._gains * (returned - cells)).ravel()

    def _deconvolved(self, mic_cells: Array) -> Array:
        weighted = self._heard.centred(inverse_mdct(np.multiply(self._weights, mic_cells, dtype=np.float32)))
        return np.asarray(self._scales * self._convolution.correlated(weighted))

    def _response_cells(self, spectra: Array) -> Array:
        grid = self._convolution.grid
        return mdct(irfft(spectra)[:, : grid.lags], grid.hop)

    def _fractions(self, weights: Array) -> Array:
        return self._convolution.weighted_fractions(weights * self._heard.coverage) + LEAST_FRACTION

    def _by_frequency(self, by_bin: Array) -> Array:
        """Interpolated to the convolution's spectra."""
        bins = np.arange(by_bin.shape[1])
        places = np.linspace(-0.5, len(bins) - 0.5, self._convolution.spectra.shape[1])
        return np.exp([np.interp(places, bins, row) for row in np.log(by_bin)])

    def _by_bin(self, fractions: Array) -> Array:
        """Their mean over the frequencies that each bin takes in, which are twice its width."""
        bins = self._prior.shape[2]
        width = fractions.shape[1] / bins
        means = uniform_filter1d(fractions, round(2 * width), axis=1)
        return np.asarray(means[:, ((np.arange(bins) + 0.5) * width).astype(int)].clip(LEAST_FRACTION, 1))
