"""The exact Gaussian estimate of one narrow band of a moving RIR.

In a band around frequency f the RIR is a few dozen complex taps g(t, τ), and

    y(t) = Σ_τ g(t, τ) x(t − τ) + noise

The taps are independent with variances k(τ), and each is correlated along the way by the ρ of `prior`:

    S = ρ ∘ (X diag(k) Xᴴ) + R I        a = S⁻¹ y        ĝ(t, τ) = k(τ) Σ_s ρ(t, s) x*(s − τ) a(s)

A band has a few hundred samples, so S can be factored, and its likelihood chooses the speed, k and R.
Known RIRs condition the prior: they take ρ_w ρ_ww⁻¹ ρ_wᵀ out of ρ, and give g a mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.linalg.lapack import cpotrf, cpotri, cpotrs, ctrtrs

from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth import prior

# Motion carries sound across a band's edges, which the band alone cannot model. Noise as loud as the
# signal, in a bump this wide (as a share of the band), makes the fit ignore them.
EDGE_WIDTH = 0.055
ROUNDING_FLOOR = 3e-5  # of S's diagonal, for single precision
MISSING_WEIGHT = 30.0  # the noise where audio is missing, in the band's power
LEAST_KNOWN_SHARE = 1e-3  # of a band's gain; known RIRs with less were measured at a lower rate, and say nothing of it
NOISE_RANGE = (1e-6, 1.0)  # of the band's power


class Travel(NamedTuple):
    """How far the microphone has gone at each time."""

    times_s: Array
    distances_m: Array
    roughness: float = 0.0  # see `prior.coherence`

    def at(self, times_s: Array) -> Array:
        return np.interp(times_s, self.times_s, self.distances_m).astype(np.float32)

    def scaled(self, factor: float) -> "Travel":
        return self._replace(distances_m=factor * self.distances_m)


def ignored_noise(missing: Array) -> Array:
    """A loud noise that stands for what the fit must ignore, in a band with no carrier: the band's edges, and the
    samples that were not recorded. `missing` is the covariance in the band of white noise at those."""
    lags = np.arange(len(missing))
    edges = toeplitz((-1.0) ** lags * np.exp(-0.5 * (np.pi * EDGE_WIDTH * lags) ** 2))
    return (edges + MISSING_WEIGHT * missing).astype(np.float32)


class Band:
    """Works on signals scaled to unit power; `gain` takes its taps back to the recording's scale.

    `regressors` is X (samples, loudspeakers, taps); everywhere else the loudspeakers' taps lie end to end.
    `known_taps` is (waypoints, taps), and times are in seconds. `ignored` is the `ignored_noise` and the carrier.
    """

    def __init__(
        self,
        top_hz: float,
        times: Array,
        regressors: Array,
        mic: Array,
        ignored: tuple[Array, Array],
        known_times: Array,
        known_taps: Array,
    ) -> None:
        self.loudspeakers, self._regressors = regressors.shape[1], regressors
        self.feed_power = float(np.mean(np.abs(regressors) ** 2)) + TINY
        self.mic_power = float(np.mean(np.abs(mic) ** 2)) + TINY
        self.gain = (self.mic_power / self.feed_power) ** 0.5
        self.top_hz, self._times, self._known_times = top_hz, times, known_times
        self._mic = mic / self.mic_power**0.5
        self._ignored, self._carrier = ignored[0], ignored[1]
        if np.sum(np.abs(known_taps) ** 2) < LEAST_KNOWN_SHARE * self.gain**2 * len(known_taps):
            self._known_times, known_taps = known_times[:0], known_taps[:0]
        self._known_taps = known_taps / self.gain
        self.variances = np.zeros(regressors[0].size)  # k
        self.noise = NOISE_RANGE[1]  # R

    def fit(self, travel: Travel, known_error: float) -> float:
        """Factor S, and return the log-likelihood. `known_error` is the known RIRs' relative variance."""
        self._travel = travel
        self._feed = (self._regressors / self.feed_power**0.5).astype(np.complex64).reshape(len(self._times), -1)
        self._coherence = self._rho(self._times, self._times)
        self._to_known = self._rho(self._times, self._known_times)
        among_known = self._rho(self._known_times, self._known_times)
        self._known_inverse = np.linalg.inv(among_known + known_error * np.eye(len(among_known)))
        pull = self._to_known @ self._known_inverse
        self._coherence -= pull.astype(np.float32) @ self._to_known.T.astype(np.float32)
        self._expected = np.sum(pull @ self._known_taps * self._feed, axis=1)

        covariance = (self._feed * self.variances.astype(np.float32)) @ self._feed.conj().T
        loading = self.noise + ROUNDING_FLOOR * (covariance.diagonal().real + 1)
        covariance *= self._coherence
        covariance += self._ignored * np.outer(self._carrier, self._carrier.conj())
        failed = True
        while failed:
            covariance.flat[:: len(covariance) + 1] += loading
            self._root, failed = cpotrf(covariance, lower=True)
            loading = loading * 10
        self.solution = self._solve(self._mic - self._expected)  # a
        misfit = np.vdot(self._mic - self._expected, self.solution).real
        return float(-misfit - 2 * np.log(self._root.diagonal().real).sum())

    def refine(self) -> tuple[Array, Array]:
        """MacKay's update after a fit. Sets R, and gives for each tap the degrees of freedom that the data
        used and that the prior allowed; their ratio is the factor that k should change by."""
        inverse = cpotri(self._root, lower=True)[0]  # its lower triangle only
        diagonal = inverse.diagonal().real.copy()
        inverse *= self._coherence.T
        allowed = 2 * np.vecdot(self._feed.T, (inverse @ self._feed).T).real
        allowed -= (diagonal * self._coherence.diagonal()) @ np.abs(self._feed) ** 2
        pulls = self._feed.conj() * self.solution[:, None]
        used = np.vecdot(pulls.T, _real_times(self._coherence, pulls).T).real
        likeliest = self.noise * np.vdot(self.solution, self.solution).real / diagonal.sum()
        self.noise = float(np.clip(likeliest, *NOISE_RANGE))
        return np.maximum(used * self.variances, 0), np.maximum(allowed * self.variances, 0)

    def solution_without(self, gapped_mic: Array, gap_shapes: Array) -> Array:
        """a for a mic signal with gaps cut out. `gap_shapes` (samples, n) spans what the gaps could hold."""
        solved = self._solve(np.column_stack([gapped_mic / self.mic_power**0.5 - self._expected, gap_shapes]))
        solution, through = solved[:, 0], solved[:, 1:]
        stiffness = gap_shapes.conj().T @ through + np.eye(through.shape[1])
        return solution - through @ np.linalg.solve(stiffness, gap_shapes.conj().T @ solution)

    def taps_at(self, times: Array, solutions: list[Array]) -> list[Array]:
        """ĝ as (times, taps) for each solution, in the recording's scale."""
        coherence, pull = self._coherence_at(times)
        mean = pull @ self._known_taps
        return [
            self.gain * (mean + self.variances * _real_times(coherence, self._feed.conj() * solution[:, None]))
            for solution in solutions
        ]

    def error_at(self, times: Array, views: Array) -> Array:
        """The posterior variance of g @ views at each time, summed, in the recording's scale."""
        coherence, pull = self._coherence_at(times)
        unknown = 1 - np.sum(pull * self._rho(times, self._known_times), axis=1)
        cross = coherence.T[:, :, None] * (self._feed @ (self.variances[:, None] * views.conj()))[:, None]
        learned = np.abs(ctrtrs(self._root, cross.reshape(len(cross), -1), lower=True)[0]) ** 2
        explained = learned.sum(axis=0).reshape(len(times), -1).sum(axis=1)
        return self.gain**2 * np.maximum(unknown * np.sum(self.variances @ np.abs(views) ** 2) - explained, 0)

    def release(self) -> None:
        """Drop the matrices, which all bands together could not keep."""
        del self._root, self._coherence, self._feed

    def _rho(self, times: Array, others: Array) -> Array:
        per_metre = np.float32(prior.phases(self.top_hz, 1.0))
        phases = per_metre * self._travel.at(times)[:, None] - per_metre * self._travel.at(others)
        return prior.coherence(phases, self._travel.roughness)

    def _coherence_at(self, times: Array) -> tuple[Array, Array]:
        pull = self._rho(times, self._known_times) @ self._known_inverse
        return self._rho(times, self._times) - (pull @ self._to_known.T).astype(np.float32), pull

    def _solve(self, values: Array) -> Array:
        return cpotrs(self._root, values, lower=True)[0]


def _real_times(matrix: Array, values: Array) -> Array:
    """A real matrix times a complex one, at half the cost of making it complex."""
    return (matrix @ np.ascontiguousarray(values, np.complex64).view(np.float32)).view(np.complex64)
