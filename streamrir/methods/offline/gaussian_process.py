"""One narrow band of a moving RIR as a Gaussian process, and its exact posterior (Rasmussen and Williams 2006).

In a band around frequency f the RIR is a few dozen complex taps g(t, τ), and

    y(t) = Σ_τ g(t, τ) x(t − τ) + noise

The taps are independent with variances k(τ), and each is correlated along the way by the `kernel` ρ:

    S = ρ ∘ (X diag(k) Xᴴ) + diag(R + extra noise)        a = S⁻¹ y        ĝ(t, τ) = k(τ) Σ_s ρ(t, s) x*(s − τ) a(s)

A band has a few hundred samples, so S can be factored, and the marginal likelihood chooses the speed, k and R.
ρ = Bᵀ B for its few waves, so ĝ is a sum of those. Their amplitudes may have a prior mean, and known RIRs
condition them.
S does not depend on y, so microphones that are alike share it.
"""

from copy import copy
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


class BandProcess:
    """Works on signals scaled to unit power; `gain` takes its taps back to the recording's scale."""

    def __init__(self, top_hz: float, observed: Observed, ignored: Array) -> None:
        """`ignored` is the `ignored_noise`."""
        self.top_hz, self._ignored, self._times = top_hz, ignored, observed.times
        self._regressors = observed.regressors.astype(np.complex64, copy=False)
        self.loudspeakers = self._regressors.shape[1]
        self._known_times, known_taps = observed.known_times, observed.known_taps
        self.feed_power = float(power(observed.regressors).mean()) + TINY
        self.mic_power = float(np.mean(power(observed.mics) * observed.weights)) + TINY
        self.extra_noise = observed.disturbance / self.mic_power + np.zeros(len(self._times))
        self.gain = (self.mic_power / self.feed_power) ** 0.5
        self._to_feed = (observed.carrier / self.feed_power**0.5).astype(np.complex64)
        self._to_mic = observed.carrier.conj().astype(complex) / self.mic_power**0.5
        self._mics = observed.mics * self._to_mic
        if power(known_taps).sum() < LEAST_KNOWN_FRACTION * self.gain**2 * known_taps[..., 0].size:
            self._known_times, known_taps = self._known_times[:0], known_taps[:, :0]
        self._known_taps = known_taps / self.gain
        self.variances = np.zeros(self._regressors[0].size)  # k; replace it, as a change in place would go unseen
        self.noise = NOISE_RANGE[1]  # R, at the top speed
        self.rest_ratio = 1.0  # of R at rest to that; motion adds errors of the model to the noise
        self.prior_means: Array | None = None  # of the amplitudes, (mics, waves, taps), in the recording's scale
        self._kernel = AT_REST
        self._gram_of: Array | None = None
        self._means: Array | None = None
        self._wave_covariance: Array | None = None
        self._random = np.random.default_rng(round(top_hz))

    def fit(self, kernel: DiffuseKernel, known_error: float = UNUSED) -> float:
        """Factor S, and return the log-likelihood. `known_error` is the known RIRs' relative variance."""
        if self._gram_of is None:
            self._feed = _conjugate(self._regressors, self._to_feed)
        if self._gram_of is not self.variances:
            self._gram, self._gram_of = hermitian.gram(self._feed, self.variances), self.variances
        if kernel is not self._kernel:
            self._kernel, self._waves = kernel, kernel.waves(self.top_hz, self._times)
            self._moving = kernel.moving_fractions(self._times)
        self._conditioned_waves, self._wave_covariance, self._expected = self._waves, None, np.zeros(1)
        self._means = None if self.prior_means is None else self.prior_means / np.float32(self.gain)
        if len(self._known_times) and known_error < UNUSED:
            self._condition(known_error)
        if self._means is not None:
            self._expected = np.vecdot(self._feed, by_real(self._waves.T, self._means))
        noise = self.noise + self.extra_noise
        if self.rest_ratio < 1:
            noise -= self.noise * (1 - self.rest_ratio) * (1 - self._moving)
        diagonal = self._gram[:, 0].diagonal()[: len(noise)] + 1
        if not any(self._factorise(noise + floor * diagonal) for floor in ROUNDING_FLOORS):
            raise FloatingPointError("A band's covariance is not finite.")
        self.innovation_energies = power(self._white).sum(axis=1)  # of each microphone
        return float(-self.innovation_energies.sum() - 2 * len(self._mics) * self._factor.log_determinant)

    def evidence(self) -> tuple[Array, Array]:
        """The `evidence` after a fit. Updates R, and gives each tap's energy in units of k, and its degrees of freedom.

        Those are the energy that data which was drawn from the prior would give.
        """
        mics, draws = len(self._mics), np.exp(2j * np.pi * self._random.random((DRAWS, len(self._times))))
        solutions = np.concatenate([self.solutions, self._factor.solve(draws, adjoint=True)])
        gradients = _gradients(self._waves, self._feed, solutions)
        conditioned = self._conditioned(gradients)
        sums = np.einsum("swt,swt->st", gradients.view(np.float32), conditioned.view(np.float32))
        freedoms, self._last_gradients = np.maximum((sums[:, ::2] + sums[:, 1::2]) * self.variances, 0), conditioned
        by_sample = [power(each).mean(axis=0) for each in (solutions[:mics], solutions[mics:])]
        moving = self._moving
        in_motion = evidence_update(*(by_sample @ moving))
        self.noise = float(np.clip(self.noise * in_motion, *NOISE_RANGE))
        if moving.min() < 0.5:
            at_rest = evidence_update(*(by_sample @ (1 - moving)))
            self.rest_ratio = float(np.clip(self.rest_ratio * at_rest / in_motion, NOISE_RANGE[0] / self.noise, 1))
        self.sample_evidence = [*by_sample, self._gram[:, 0].diagonal()[: len(self._times)].copy()]  # |a|², d, echo
        return freedoms[:mics].mean(axis=0), freedoms[mics:].mean(axis=0)

    def last_amplitudes(self) -> Array:
        """The `amplitudes` of the `solutions`, which the last `evidence` has nearly worked out."""
        return self._with_means(self._last_gradients[:-DRAWS])

    def resolutions(self, waves: Array, taps: Array) -> Array:
        """1 − P / k, the fraction of each of those taps that is determined, as (places, taps) for (waves, places).

        It comes of the draws of the last `evidence`, and so needs averaging.
        """
        by_audio = power(by_real(waves.T, self._last_gradients[-DRAWS:, :, taps])).mean(axis=0) * self.variances[taps]
        return np.asarray(by_audio + 1 - self._unknown_fractions(waves)[:, None])

    @property
    def sample_powers(self) -> Array:
        return np.asarray(power(self._mics).mean(axis=0))

    @property
    def innovation_ratios(self) -> Array:
        """Each sample's squared innovation over its variance, after a fit."""
        return np.asarray(power(self._white).mean(axis=0))

    def sample_log_likelihoods(self, kernel: DiffuseKernel) -> Array:
        """Fit, and give that of each sample given those before it, for one microphone."""
        self.fit(kernel)
        log_precisions = 2 * np.log(self._factor.inverse_diagonal[: len(self._times)])
        return np.asarray(log_precisions - self.innovation_ratios)

    def solutions_without(self, gapped_mics: Array, gap_shapes: Array) -> Array:
        """a for mic signals with gaps cut out. `gap_shapes` (n, samples) spans what the gaps could hold."""
        both = self._factor.solve(np.concatenate([gapped_mics * self._to_mic - self._expected, gap_shapes]))
        white, shapes = np.split(both.astype(complex), [len(gapped_mics)])
        amounts = np.linalg.solve(shapes.conj() @ shapes.T + np.eye(len(shapes)), shapes.conj() @ white.T)
        return self._factor.solve(white - amounts.T @ shapes, adjoint=True)

    def without(self, gapped_mics: Array, ignored: Array) -> "BandProcess":
        """A copy for many such fits, with the gaps among what is `ignored`."""
        other = copy(self)
        other._mics, other._ignored = gapped_mics * self._to_mic, ignored
        return other

    def amplitudes(self, solutions: Array) -> Array:
        """Of each wave in ĝ, as (..., mics, waves, taps) for (..., mics, samples), in the recording's scale."""
        gradients = self._conditioned(_gradients(self._waves, self._feed, solutions.reshape(-1, len(self._times))))
        return self._with_means(gradients.reshape(*solutions.shape[:-1], *gradients.shape[1:]))

    def taps_at(self, times: Array, amplitudes: Array) -> Array:
        """ĝ as (..., times, taps) for (..., waves, taps)."""
        return by_real(self._kernel.waves(self.top_hz, times).T, amplitudes)

    def sounds(self, times: Array, regressors: Array, amplitudes: Array) -> Array:
        """Σ_τ ĝ(t, τ) x(t − τ) as (..., times), for the (times, loudspeakers, taps) regressors at those times."""
        by_wave = amplitudes.reshape(-1, amplitudes.shape[-1]) @ regressors.reshape(len(times), -1).T
        waves = self._kernel.waves(self.top_hz, times)
        return np.asarray((by_wave.reshape(*amplitudes.shape[:-1], -1) * waves).sum(axis=-2))

    def error_at(self, times: Array, projections: Array) -> Array:
        """The posterior variance of g @ projections at each time, summed, in the recording's scale."""
        observed = (self._feed @ (self.variances[:, None] * projections).astype(np.complex64)).conj().T
        waves = self._kernel.waves(self.top_hz, times)
        cross = (waves.T @ self._conditioned_waves)[:, None] * observed
        explained = power(self._factor.solve(cross.reshape(-1, len(self._times)))).reshape(len(times), -1).sum(axis=1)
        unknown = self._unknown_fractions(waves) * np.sum(self.variances @ power(projections))
        return np.asarray(self.gain**2 * np.maximum(unknown - explained, 0))

    def release(self) -> None:
        """Drop the matrices, which all bands together could not keep."""
        del self._factor, self._conditioned_waves, self._feed, self._gram
        self._gram_of, self._means, self._wave_covariance, self._last_gradients = None, None, None, np.zeros(0)

    def _factorise(self, noise: Array) -> bool:
        """Returns False if rounding has spoilt S. It may be positive all the same, but then aᴴ R a exceeds yᴴ a."""
        upper = _assemble(self._gram, self._conditioned_waves, self._waves, self._ignored, noise)
        self._factor = hermitian.Factor(upper, *hermitian.factor(upper))
        if not np.isfinite(self._factor.log_determinant):
            return False
        self._white = self._factor.solve(self._mics - self._expected)
        self.solutions = self._factor.solve(self._white, adjoint=True)  # a, (mics, samples)
        return bool(np.all(power(self.solutions) @ noise <= ROUNDING_MARGIN * power(self._white).sum(axis=1)))

    def _condition(self, known_error: float) -> None:
        """The known RIRs give each wave a mean, and leave the waves a smaller covariance than I."""
        known = self._kernel.waves(self.top_hz, self._known_times).astype(float)
        gain = known @ np.linalg.inv(known.T @ known + known_error * np.eye(known.shape[1]))
        self._wave_covariance = (np.eye(len(known)) - gain @ known.T).astype(np.float32)
        self._conditioned_waves = self._wave_covariance @ self._waves
        means = (gain @ self._known_taps).astype(np.complex64)
        self._means = means if self._means is None else means + self._conditioned(self._means)

    def _with_means(self, gradients: Array) -> Array:
        changes = gradients * (self.gain * self.variances).astype(np.float32)
        return np.asarray(changes if self._means is None else changes + np.float32(self.gain) * self._means)

    def _conditioned(self, amplitudes: Array) -> Array:
        return amplitudes if self._wave_covariance is None else by_real(self._wave_covariance, amplitudes)

    def _unknown_fractions(self, waves: Array) -> Array:
        """Of a tap's variance at each place, given the known RIRs."""
        if self._wave_covariance is None:
            return np.ones(waves.shape[1])
        return np.asarray(np.vecdot(waves.T, waves.T @ self._wave_covariance))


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
                feed[sample, loudspeaker * taps + tap] = (
                    regressors[sample, loudspeaker, tap].conjugate() * scales[sample]
                )
    return feed


@compiled(allocates=True)
def _gradients(waves: Matrix, feed: Complex[Matrix], solutions: Complex[Matrix]) -> Array:
    """Σ_s B(s) x*(s − τ) a(s), as (solutions, waves, taps)."""
    gradients, terms = empty((len(solutions), len(waves), feed.shape[1]), np.complex64), np.empty_like(feed)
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
    out, rho = complex_zeros(size, size), empty((STRIP, size), np.float32)
    for first in range(0, size, STRIP):
        rows = min(STRIP, size - first)
        multiply(1, conditioned_waves[:, first : first + rows].T, waves[:, first:], 0, rho[:rows, first:])
        for row in range(first, first + rows):
            real, imaginary, added = gram[row, 0, first:], gram[row, 1, first:], ignored[row, first:]
            own, target, other = rho[row - first, first:], out[row, 0, first:], out[row, 1, first:]
            for at in range(len(own)):
                target[at], other[at] = real[at] * own[at] + added[at], imaginary[at] * own[at]
            out[row, 0, row] += noise[row]
    return out
