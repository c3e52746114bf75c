"""The posterior of one band's taps g(m, τ), for each mode m and lag τ.

    y = A g + noise        g ~ N(0, k(τ))        (K⁻¹ + Aᴴ D A) ĝ = Aᴴ D y        D = 1 / (R + extra noise)

There are thousands of taps, so ĝ is found by conjugate gradients. The same is done for fields that are drawn from the
prior, and heard with noise along the same path. The error of each, added to ĝ, is a posterior sample (Papandreou and
Yuille 2010), and includes what the iteration has left undone. They also give the `evidence` its degrees of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from streamrir.dsp import conjugate_gradients
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.field.fit.regressors import CUTOFF, low_passed
from streamrir.field.fit.stretches import LEAD_TAPS, Kept, Stretch
from streamrir.methods.evidence import evidence_update, variance_factors

MOST_STEPS = 150
CONVERGED = 2e-3  # of the determined taps, if a step takes no more off the cost, whose unit is one tap's variance
ROUGHLY = 8e-3  # likewise, for a fit that only serves to learn the prior
RAISED = 200.0  # times R, in the preconditioner: until the taps are found, each is noise to the others
# Of the band's power. With less, a short scan's iteration does not converge, and k then grows to fit what it has left.
NOISE_RANGE = (3e-5, 1.0)
OUTLIER_RATIO = 4.0  # of the residual's local power to its median
OUTLIER_RADIUS = 6  # rows on each side


class Prior(NamedTuple):
    """Both are fractions of the band's power."""

    variances: Array  # k, (loudspeakers, taps)
    noise: float  # R


class _Weighted(NamedTuple):
    stretch: Stretch
    precisions: Array  # D


class BandRegression:
    def __init__(self, stretches: Kept[Stretch], prior: Prior, posterior_samples: int, seed: int) -> None:
        self._stretches = stretches
        self.prior = prior
        self._seed = seed
        shape = stretches[0].regressors.modes.shape[1], prior.variances.size
        turns = np.random.default_rng(seed).random((posterior_samples, *shape))
        self._draws = np.exp(2j * np.pi * turns).astype(np.complex64)
        self._white = np.zeros((1 + posterior_samples, *shape), np.complex64)  # ĝ / √k, of the mic and of each draw
        self._weighted: Kept[_Weighted] | None = None

    @property
    def taps(self) -> Array:
        """ĝ, (modes, loudspeakers × taps)."""
        return np.asarray(self._white[0] * self._roots)

    @property
    def posterior_samples(self) -> tuple[Array, Array]:
        """Their estimates and their errors, each as (posterior samples, modes, loudspeakers × taps)."""
        return self._white[1:] * self._roots, (self._white[1:] - self._draws) * self._roots

    @property
    def _roots(self) -> Array:
        return np.sqrt(self.prior.variances.ravel(), dtype=np.float32)

    def cost_with(self, stretches: Kept[Stretch]) -> float:
        """The least cost of other stretches, with the same modes and prior. It starts from this fit, to save steps."""
        other = BandRegression(stretches, self.prior, 0, self._seed)
        other._white[0] = self._white[0]
        return other.solve(holds_out=False)

    def solve(self, holds_out: bool) -> float:
        """Returns the cost at its least, |y − A ĝ|² D + |ĝ|² / k. Rows that an earlier fit missed count for less."""
        self._weighted = self._weigh(holds_out, self.taps if self._weighted else None)
        precondition, determined = self._preconditioner(self._weighted)
        for index in range(len(self._white)):
            self._descend(index, self._weighted, precondition, (ROUGHLY if holds_out else CONVERGED) * determined)
        return self._residual_energy(0) + float(power(self._white[0]).sum())

    def learn(self) -> None:
        """The `evidence` update of the prior, after a fit with posterior samples."""
        variances, noise = self.prior
        found, missed = (power(each).sum(axis=0) for each in (self._white[1:], self._white[1:] - self._draws))
        energies = power(self._white[0]).sum(axis=0).reshape(1, *variances.shape)
        degrees_of_freedom = (found / (found + missed)).sum(axis=0).reshape(energies.shape)
        change = variance_factors(energies, degrees_of_freedom, LEAD_TAPS)[0]
        noise *= evidence_update(self._residual_energy(0), self._residual_energy(1))
        self._white[0] /= np.sqrt(change.ravel(), dtype=np.float32)
        self.prior = Prior(variances * change + TINY, float(np.clip(noise, *NOISE_RANGE)))

    def held_out_energies(self) -> Array:
        """In the gaps: of the mic, of the error in predicting it, and of that of a posterior sample, if there is one.

        A gap amid a disturbance does not count.
        """
        energies = np.zeros(1 + min(len(self._white), 2))
        for each in self._weigh(False, self.taps):
            is_scored = each.stretch.is_scored & (OUTLIER_RATIO * each.precisions * self.prior.noise > 1)
            errors = [self._observed(index, each) for index in range(len(energies) - 1)]
            energies += power(np.array([each.stretch.mic, *errors])) @ is_scored
        return energies

    def first_residual(self) -> tuple[Stretch, Array]:
        """The first stretch, and what the fit leaves of it where that counts."""
        assert self._weighted
        first = self._weighted[0]
        return first.stretch, self._observed(0, first) * np.sqrt(first.precisions * self.prior.noise)

    def _weigh(self, holds_out: bool, earlier: Array | None) -> Kept[_Weighted]:
        noise = self.prior.noise
        stretches = self._stretches  # a closure over self would keep every band in memory

        def weighted(index: int) -> _Weighted:
            stretch = stretches[index]
            variances = noise + stretch.extra_noise
            if earlier is not None and (is_fitted := np.isfinite(variances) & ~stretch.is_gap).any():
                residual = stretch.mic - stretch.regressors.sound(earlier)
                levels = moving_average(power(residual) * is_fitted, OUTLIER_RADIUS)
                variances = np.maximum(variances, levels * (levels > OUTLIER_RATIO * np.median(levels[is_fitted])))
            return _Weighted(stretch, (~(stretch.is_gap & holds_out) / variances).astype(np.float32))

        return Kept(weighted, stretches.count, stretches.kept)

    def _observed(self, index: int, weighted: _Weighted) -> Array:
        """y less the sound of the estimate so far: the mic's, or a posterior sample's."""
        stretch = weighted.stretch
        white = self._white[index]
        if not index:
            return np.asarray(stretch.mic - stretch.regressors.sound(white * self._roots))
        random = np.random.default_rng([self._seed, index, abs(int(stretch.rows[0]))])
        noise = low_passed(random.standard_normal(2 * len(stretch.rows), np.float32).view(np.complex64))
        noise *= np.sqrt(0.5 / np.maximum(weighted.precisions, 1e-6))
        return np.asarray(noise + stretch.regressors.sound((self._draws[index - 1] - white) * self._roots))

    def _residual_energy(self, index: int) -> float:
        assert self._weighted
        return sum(float(power(self._observed(index, each)) @ each.precisions) for each in self._weighted)

    def _descend(
        self, index: int, weighted: Kept[_Weighted], precondition: Callable[[Array], Array], least: float
    ) -> None:
        """To the posterior mean, until a step gains no more than `least`."""
        white = self._white[index]
        roots = self._roots

        def adjoint(signal_of: Callable[[_Weighted], Array]) -> Array:
            sums = np.zeros(white.shape, np.complex64)
            for each in weighted:
                each.stretch.regressors.add_adjoint(each.precisions * signal_of(each), sums)
            return np.asarray(sums * roots)

        def matrix(direction: Array) -> Array:
            taps = direction * roots
            return adjoint(lambda each: each.stretch.regressors.sound(taps)) + direction

        gradient = adjoint(lambda each: self._observed(index, each)) - white
        white += conjugate_gradients.System(matrix, precondition).solve(gradient, MOST_STEPS, least)

    def _preconditioner(self, weighted: Kept[_Weighted]) -> tuple[Callable[[Array], Array], float]:
        """As if the feed's covariance were the same at every place. Also returns about how many taps are determined."""
        taps = self.prior.variances.shape[1]
        mode_weights = np.zeros(self._white.shape[1])
        rows = 0.0
        for stretch, precisions in weighted:
            mode_weights += precisions @ np.square(stretch.regressors.modes)
            rows += 2 * CUTOFF * min(float(precisions.sum()) * self.prior.noise, len(precisions))
        covariance = sum(each.regressors.feed_covariance(taps) for each in self._stretches) / self._stretches.count
        sizes, vectors = eigh((self._roots[:, None] * covariance * self._roots).astype(np.complex64), driver="evd")
        ratios = np.outer(mode_weights, np.maximum(sizes, 0)).astype(np.float32)
        determined = min(float(np.sum(ratios / (1 + ratios))), rows)
        gains = 1 / (1 + ratios / RAISED)
        there = vectors.conj()
        back = np.ascontiguousarray(vectors.T)
        return lambda gradient: (gradient @ there * gains) @ back, determined + 1
