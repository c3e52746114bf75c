"""A response as it was found, and the error of any stretch of it that is kept."""

from typing import NamedTuple, Self

import numpy as np
from scipy.fft import next_fast_len, rfft

from streamrir.dsp.mdct import inverse_mdct
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.methods.time_invariant.convolution import Grid

DRAWS = 16  # of the error, to see how cutting the response short spreads it in frequency
CHANCE = 2.0  # times its own error, which what is found before the kept taps may be with no sound there


class Errors(NamedTuple):
    """Power spectra, from 0 Hz to the Nyquist frequency, summed over the loudspeakers."""

    within: Array  # of the kept taps
    before: Array  # the sound before them


class Response(NamedTuple):
    """Its arrays are (loudspeakers, frames, bins)."""

    grid: Grid
    cells: Array
    variances: Array  # of their errors
    prior: Array

    def times(self, gain: float) -> Self:
        return self._replace(cells=gain * self.cells, variances=gain**2 * self.variances, prior=gain**2 * self.prior)

    def taps(self, kept: range) -> Array:
        """(loudspeakers, taps), with zeros where it was not modelled."""
        lags = self.grid.lead + np.arange(kept.start, kept.stop)
        is_modelled = (lags >= 0) & (lags < self.grid.lags)
        return np.asarray(inverse_mdct(self.cells).take(lags, axis=1, mode="clip") * is_modelled)

    def errors(self, kept: range) -> Errors:
        hop = self.grid.hop
        first = max(self.grid.lead + kept.start, 0)
        stop = self.grid.lead + kept.stop
        found = inverse_mdct(self.cells)
        # What was not measured is taken to lie within its frames as the rest does, which is mostly at the direct sound.
        unmeasured = self.variances**2 / self.prior
        concentration = (power(found[:, first:stop]).sum() + TINY) / (self._even_energy(first, stop) + TINY)
        sizes = np.sqrt(self.variances + (concentration - 1) * unmeasured)[:, : stop // hop + 2]
        oversampling = next_fast_len(sizes.shape[1] // 2 + 1) | 1

        def spectrum(taps: Array) -> Array:
            return power(rfft(taps.astype(np.float32), 2 * hop * oversampling)).sum(axis=0)

        random = np.random.default_rng(0)
        within = np.zeros(hop * oversampling + 1)
        before = spectrum(found[:, :first])
        for _ in range(DRAWS):
            error = inverse_mdct(sizes * random.choice([-1.0, 1.0], sizes.shape))
            within += spectrum(error[:, first:stop]) / DRAWS
            before -= CHANCE * spectrum(error[:, :first]) / DRAWS
        within, before = moving_average(np.array([within, before]), oversampling // 2)[:, ::oversampling]
        return Errors(within, np.maximum(before, 0))

    def _even_energy(self, first: int, stop: int) -> float:
        """Between these lags, if each frame's energy were spread evenly."""
        edges = np.clip(np.arange(self.grid.frames + 1) * self.grid.hop, first, stop)
        return float(power(self.cells).sum(axis=(0, 2)) @ np.diff(edges) / self.grid.hop)
