"""One narrow band of a moving RIR as a Gaussian process, and its exact posterior (Rasmussen and Williams 2006).

In a band around frequency f the RIR is a few dozen complex taps g(t, τ), and

    y(t) = Σ_τ g(t, τ) x(t − τ) + noise

The taps are independent with variances k(τ), and each is correlated along the path by the `kernel` ρ:

    S = ρ ∘ (X diag(k) Xᴴ) + diag(R + extra noise)        a = S⁻¹ y        ĝ(t, τ) = k(τ) Σ_s ρ(t, s) x*(s − τ) a(s)

A band has a few hundred samples, so S can be factored, and the marginal likelihood chooses the speed, k and R.
ρ = Bᵀ B for its few waves, so ĝ is a sum of those. Their amplitudes may have a prior mean, and known RIRs
condition them.
S does not depend on y, so microphones that are alike share it.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.jit import compiled, empty, multiply
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, ReadOnly, Strided, Vector
from streamrir.methods.evidence import evidence_update
from streamrir.methods.offline import hermitian
from streamrir.methods.offline.hermitian import STRIP, complex_zeros
from streamrir.methods.offline.kernel import AT_REST, DiffuseKernel
from streamrir.methods.subband.prior import MISSING_NOISE

# Motion carries sound across a band's edges, which the band alone cannot model. Noise as loud as the
# signal, in a bump this wide (as a fraction of the band), makes the fit ignore them.
EDGE_WIDTH = 0.055
# Of S's diagonal, for single precision. The first serves unless all entries are rounded alike, as under a long tone.
ROUNDING_FLOORS = (3e-5, 3e-4, 3e-3, 3e-2, 0.3, 3.0)
# Of a band's gain; known RIRs with less were measured at a lower rate, and say nothing of it.
LEAST_KNOWN_FRACTION = 1e-3
UNUSED = np.inf  # as the known RIRs' error
ROUNDING_MARGIN = 2.0  # by which rounding may lower R in any direction
DRAWS = 3  # random solutions that stand in for S⁻¹ (Hutchinson 1989), which would cost several times the factoring
NOISE_RANGE = (1e-6, 1.0)  # of the band's power


def ignored_noise(missing: Array) -> Array:
    """A loud noise that stands for what the fit must ignore, in a band with no carrier: the band's edges, and the
    samples that were not recorded. `missing` is the covariance in the band of white noise at those."""
    lags = np.arange(len(missing))
    edges = toeplitz((-1.0) ** lags * np.exp(-0.5 * (np.pi * EDGE_WIDTH * lags) ** 2))
    return (edges + MISSING_NOISE * missing).astype(np.float32)


class Observed(NamedTuple):
    """A band's signals. Times are in seconds."""

    times: Array
    regressors: Array  # X, (samples, loudspeakers, taps); everywhere else the loudspeakers' taps lie end to end
    mics: Array  # (mics, samples)
    carrier: Array  # (samples,), which is taken out of both
    known_times: Array
    known_taps: Array  # (mics, waypoints, taps)
    weights: Array | float = 1.0  # of each sample's power in the band's; 0 where it is missing
    disturbance: Array | float = 0.0  # the power that the weights leave out, where it is not missing


class _Scaled(NamedTuple):
    """What `Observed` becomes at unit power, and with no carrier."""

    times: Array
    regressors: Array  # as observed, ...
    to_feed: Array  # ... and the factor for each sample's
    to_mic: Array
    mics: Array
    known_times: Array
    known_taps: Array
    ignored: Array


class _Path(NamedTuple):
    """What the kernel means for a band."""

    kernel: DiffuseKernel
    waves: Array  # B
    moving_fractions: Array


@dataclass
class _Fit:
    """The matrices of the last fit, which all bands together could not keep."""

    feed: Array  # X*
    variances: Array | None = None  # the k that the next is of
    gram: Array = field(init=False)  # X diag(k) Xᴴ
    means: Array | None = None  # of the amplitudes, with any known RIRs
    wave_covariance: Array | None = None  # given those
    conditioned_waves: Array = field(init=False)
    expected: Array = field(init=False)  # the sound of the means
    factor: hermitian.Factor = field(init=False)
    white: Array = field(init=False)  # the whitened innovations
    gradients: Array = field(init=False)  # of the last `evidence`


class BandProcess:
    """Works on signals scaled to unit power; `gain` takes its taps back to the recording's scale."""

    def __init__(self, top_hz: float, observed: Observed, ignored: Array) -> None:
        """`ignored` is the `ignored_noise`."""
        self.top_hz = top_hz
        self.loudspeakers = observed.regressors.shape[1]
        self.feed_power = float(power(observed.regressors).mean()) + TINY
        self.mic_power = float(np.mean(power(observed.mics) * observed.weights)) + TINY
        self.gain = (self.mic_power / self.feed_power) ** 0.5
        known_taps = observed.known_taps
        is_unknown = power(known_taps).sum() < LEAST_KNOWN_FRACTION * self.gain**2 * known_taps[..., 0].size
        known = slice(0 if is_unknown else None)
        to_mic = observed.carrier.conj().astype(complex) / self.mic_power**0.5
        self._scaled = _Scaled(
            times=observed.times,
            regressors=observed.regressors.astype(np.complex64, copy=False),
            to_feed=(observed.carrier / self.feed_power**0.5).astype(np.complex64),
            to_mic=to_mic,
            mics=observed.mics * to_mic,
            known_times=observed.known_times[known],
            known_taps=known_taps[:, known] / self.gain,
            ignored=ignored,
        )
        self.variances = np.zeros(observed.regressors[0].size)  # k; replace it, as a change in place would go unseen
        self.noise = NOISE_RANGE[1]  # R, at the top speed
        self.rest_ratio = 1.0  # of R at rest to that; motion adds errors of the model to the noise
        self.extra_noise = observed.disturbance / self.mic_power + np.zeros(len(observed.times))
        self.prior_means: Array | None = None  # of the amplitudes, (mics, waves, taps), in the recording's scale
        self._path = _Path(AT_REST, np.zeros(0), np.zeros(0))
        self._random = np.random.default_rng(round(top_hz))

    @cached_property
    def _fit(self) -> _Fit:
        return _Fit(_conjugate(self._scaled.regressors, self._scaled.to_feed))

    def fit(self, kernel: DiffuseKernel, known_error: float = UNUSED) -> float:
        """Factor S, and return the log-likelihood. `known_error` is the known RIRs' relative variance."""
        fit = self._fit
        times = self._scaled.times
        if fit.variances is not self.variances:
            fit.variances = self.variances
            fit.gram = hermitian.gram(fit.feed, self.variances)
        if kernel is not self._path.kernel:
            self._path = _Path(kernel, kernel.waves(self.top_hz, times), kernel.moving_fractions(times))
        fit.conditioned_waves = waves = self._path.waves
        fit.wave_covariance = None
        fit.means = None if self.prior_means is None else self.prior_means / np.float32(self.gain)
        if len(self._scaled.known_times) and known_error < UNUSED:
            self._condition(known_error)
        fit.expected = np.zeros(1) if fit.means is None else np.vecdot(fit.feed, by_real(waves.T, fit.means))
        noise = self.noise + self.extra_noise
        if self.rest_ratio < 1:
            noise -= self.noise * (1 - self.rest_ratio) * (1 - self._path.moving_fractions)
        diagonal = fit.gram[:, 0].diagonal()[: len(noise)] + 1
        if not any(self._factorise(noise + floor * diagonal) for floor in ROUNDING_FLOORS):
            raise FloatingPointError("A band's covariance is not finite.")
        self.innovation_energies = power(fit.white).sum(axis=1)  # of each microphone
        return float(-self.innovation_energies.sum() - 2 * len(fit.white) * fit.factor.log_determinant)

    def evidence(self) -> tuple[Array, Array]:
        """The `evidence` after a fit. Updates R, and gives each tap's energy in units of k, and its degrees of freedom.

        Those are the energy that data which was drawn from the prior would give.
        """
        mics = len(self._scaled.mics)
        draws = np.exp(2j * np.pi * self._random.random((DRAWS, len(self._scaled.times))))
        solutions = np.concatenate([self.solutions, self._fit.factor.solve(draws, adjoint=True)])
        gradients = _gradients(self._path.waves, self._fit.feed, solutions)
        conditioned = self._conditioned(gradients)
        sums = np.einsum("swt,swt->st", gradients.view(np.float32), conditioned.view(np.float32))
        degrees_of_freedom = np.maximum((sums[:, ::2] + sums[:, 1::2]) * self.variances, 0)
        self._fit.gradients = conditioned
        by_sample = [power(each).mean(axis=0) for each in (solutions[:mics], solutions[mics:])]
        moving = self._path.moving_fractions
        in_motion = evidence_update(*(by_sample @ moving))
        self.noise = float(np.clip(self.noise * in_motion, *NOISE_RANGE))
        if moving.min() < 0.5:
            at_rest = evidence_update(*(by_sample @ (1 - moving)))
            self.rest_ratio = float(np.clip(self.rest_ratio * at_rest / in_motion, NOISE_RANGE[0] / self.noise, 1))
        echo_powers = self._fit.gram[:, 0].diagonal()[: len(moving)].copy()
        self.sample_evidence = [*by_sample, echo_powers]  # the first two are |a|² and d
        return degrees_of_freedom[:mics].mean(axis=0), degrees_of_freedom[mics:].mean(axis=0)

    def last_amplitudes(self) -> Array:
        """The `amplitudes` of the `solutions`, which the last `evidence` has nearly worked out."""
        return self._with_means(self._fit.gradients[:-DRAWS])

    def resolutions(self, waves: Array, taps: Array) -> Array:
        """1 − P / k, the fraction of each of those taps that is determined, as (places, taps) for (waves, places).

        It comes of the draws of the last `evidence`, and so needs averaging.
        """
        by_audio = power(by_real(waves.T, self._fit.gradients[-DRAWS:, :, taps])).mean(axis=0) * self.variances[taps]
        return np.asarray(by_audio + 1 - self._unknown_fractions(waves)[:, None])

    @property
    def sample_powers(self) -> Array:
        return np.asarray(power(self._scaled.mics).mean(axis=0))

    @property
    def innovation_ratios(self) -> Array:
        """Each sample's squared innovation over its variance, after a fit."""
        return np.asarray(power(self._fit.white).mean(axis=0))

    def sample_log_likelihoods(self, kernel: DiffuseKernel) -> Array:
        """Fit, and give that of each sample given those before it, for one microphone."""
        self.fit(kernel)
        log_precisions = 2 * np.log(self._fit.factor.inverse_diagonal[: len(self._scaled.times)])
        return np.asarray(log_precisions - self.innovation_ratios)

    def solutions_without(self, gapped_mics: Array, gap_shapes: Array) -> Array:
        """a for mic signals with gaps cut out. `gap_shapes` (n, samples) spans what the gaps could hold."""
        unexpected = gapped_mics * self._scaled.to_mic - self._fit.expected
        both = self._fit.factor.solve(np.concatenate([unexpected, gap_shapes]))
        white, shapes = np.split(both.astype(complex), [len(gapped_mics)])
        amounts = np.linalg.solve(shapes.conj() @ shapes.T + np.eye(len(shapes)), shapes.conj() @ white.T)
        return self._fit.factor.solve(white - amounts.T @ shapes, adjoint=True)

    def without(self, gapped_mics: Array, ignored: Array) -> "BandProcess":
        """A copy for many such fits, with the gaps among what is `ignored`."""
        other = copy(self)
        other._scaled = self._scaled._replace(mics=gapped_mics * self._scaled.to_mic, ignored=ignored)
        vars(other).pop("_fit", None)
        return other

    def amplitudes(self, solutions: Array) -> Array:
        """Of each wave in ĝ, as (..., mics, waves, taps) for (..., mics, samples), in the recording's scale."""
        rows = solutions.reshape(-1, solutions.shape[-1])
        gradients = self._conditioned(_gradients(self._path.waves, self._fit.feed, rows))
        return self._with_means(gradients.reshape(*solutions.shape[:-1], *gradients.shape[1:]))

    def taps_at(self, times: Array, amplitudes: Array) -> Array:
        """ĝ as (..., times, taps) for (..., waves, taps)."""
        return by_real(self._path.kernel.waves(self.top_hz, times).T, amplitudes)

    def sounds(self, times: Array, regressors: Array, amplitudes: Array) -> Array:
        """Σ_τ ĝ(t, τ) x(t − τ) as (..., times), for the (times, loudspeakers, taps) regressors at those times."""
        by_wave = amplitudes.reshape(-1, amplitudes.shape[-1]) @ regressors.reshape(len(times), -1).T
        waves = self._path.kernel.waves(self.top_hz, times)
        return np.asarray((by_wave.reshape(*amplitudes.shape[:-1], -1) * waves).sum(axis=-2))

    def error_at(self, times: Array, projections: Array) -> Array:
        """The posterior variance of g @ projections at each time, summed, in the recording's scale."""
        observed = (self._fit.feed @ (self.variances[:, None] * projections).astype(np.complex64)).conj().T
        waves = self._path.kernel.waves(self.top_hz, times)
        cross = (waves.T @ self._fit.conditioned_waves)[:, None] * observed
        whitened = self._fit.factor.solve(cross.reshape(-1, cross.shape[-1]))
        explained = power(whitened).reshape(len(times), -1).sum(axis=1)
        unknown = self._unknown_fractions(waves) * np.sum(self.variances @ power(projections))
        return np.asarray(self.gain**2 * np.maximum(unknown - explained, 0))

    def release(self) -> None:
        """Drop the matrices of the last fit."""
        del self._fit

    def _factorise(self, noise: Array) -> bool:
        """Returns False if rounding has spoilt S. It may be positive all the same, but then aᴴ R a exceeds yᴴ a."""
        upper = _assemble(self._fit.gram, self._fit.conditioned_waves, self._path.waves, self._scaled.ignored, noise)
        self._fit.factor = hermitian.Factor(upper, *hermitian.factor(upper))
        if not np.isfinite(self._fit.factor.log_determinant):
            return False
        self._fit.white = self._fit.factor.solve(self._scaled.mics - self._fit.expected)
        self.solutions = self._fit.factor.solve(self._fit.white, adjoint=True)  # a, (mics, samples)
        return bool(np.all(power(self.solutions) @ noise <= ROUNDING_MARGIN * power(self._fit.white).sum(axis=1)))

    def _condition(self, known_error: float) -> None:
        """The known RIRs give each wave a mean, and leave the waves a smaller covariance than I."""
        known = self._path.kernel.waves(self.top_hz, self._scaled.known_times).astype(float)
        gain = known @ np.linalg.inv(known.T @ known + known_error * np.eye(known.shape[1]))
        self._fit.wave_covariance = (np.eye(len(known)) - gain @ known.T).astype(np.float32)
        self._fit.conditioned_waves = self._fit.wave_covariance @ self._path.waves
        means = (gain @ self._scaled.known_taps).astype(np.complex64)
        self._fit.means = means if self._fit.means is None else means + self._conditioned(self._fit.means)

    def _with_means(self, gradients: Array) -> Array:
        changes = gradients * (self.gain * self.variances).astype(np.float32)
        return np.asarray(changes if self._fit.means is None else changes + np.float32(self.gain) * self._fit.means)

    def _conditioned(self, amplitudes: Array) -> Array:
        return amplitudes if self._fit.wave_covariance is None else by_real(self._fit.wave_covariance, amplitudes)

    def _unknown_fractions(self, waves: Array) -> Array:
        """Of a tap's variance at each place, given the known RIRs."""
        if self._fit.wave_covariance is None:
            return np.ones(waves.shape[1])
        return np.asarray(np.vecdot(waves.T, waves.T @ self._fit.wave_covariance))


def by_real(matrix: Array, values: Array) -> Array:
    """A real matrix takes complex columns as twice as many real ones."""
    return np.asarray((matrix @ np.ascontiguousarray(values).view(np.float32)).view(np.complex64))


@compiled(allocates=True)
def _conjugate(regressors: ReadOnly[Strided[Complex[Matrices]]], scales: Complex[Vector]) -> Array:
    """X*, with each sample scaled."""
    samples, loudspeakers, taps = regressors.shape
    feed = empty((samples, loudspeakers * taps), np.complex64)
    for sample in range(samples):
        for loudspeaker in range(loudspeakers):
            for tap in range(taps):
                value = regressors[sample, loudspeaker, tap]
                feed[sample, loudspeaker * taps + tap] = value.conjugate() * scales[sample]
    return feed


@compiled(allocates=True)
def _gradients(waves: Matrix, feed: Complex[Matrix], solutions: Complex[Matrix]) -> Array:
    """Σ_s B(s) x*(s − τ) a(s), as (solutions, waves, taps)."""
    gradients = empty((len(solutions), len(waves), feed.shape[1]), np.complex64)
    terms = np.empty_like(feed)
    for index in range(len(solutions)):
        for sample in range(len(feed)):
            for tap in range(feed.shape[1]):
                terms[sample, tap] = feed[sample, tap] * solutions[index, sample]
        multiply(1, waves, terms.view(np.float32), 0, gradients[index].view(np.float32))
    return gradients


@compiled(allocates=True)
def _assemble(
    gram: Matrices, conditioned_waves: Matrix, waves: Matrix, ignored: Matrix, noise: Double[Vector]
) -> Array:
    """S as `hermitian` holds it."""
    size = len(gram)
    out = complex_zeros(size, size)
    rho = empty((STRIP, size), np.float32)
    for first in range(0, size, STRIP):
        rows = min(STRIP, size - first)
        multiply(1, conditioned_waves[:, first : first + rows].T, waves[:, first:], 0, rho[:rows, first:])
        for row in range(first, first + rows):
            real = gram[row, 0, first:]
            imaginary = gram[row, 1, first:]
            added = ignored[row, first:]
            own, target, other = rho[row - first, first:], out[row, 0, first:], out[row, 1, first:]
            for at in range(len(own)):
                target[at] = real[at] * own[at] + added[at]
                other[at] = imaginary[at] * own[at]
            out[row, 0, row] += noise[row]
    return out
