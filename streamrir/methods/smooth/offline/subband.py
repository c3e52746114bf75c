"""The exact Gaussian estimate of one narrow band of a moving RIR.

In a band around frequency f the RIR is a few dozen complex taps g(t, τ), and

    y(t) = Σ_τ g(t, τ) x(t − τ) + noise

The taps are independent with variances k(τ), and each is correlated along the way by the ρ of `prior`:

    S = ρ ∘ (X diag(k) Xᴴ) + R I        a = S⁻¹ y        ĝ(t, τ) = k(τ) Σ_s ρ(t, s) x*(s − τ) a(s)

A band has a few hundred samples, so S can be factored, and its likelihood chooses the speed, k and R.
Known RIRs condition the prior: they take ρ_w ρ_ww⁻¹ ρ_wᵀ out of ρ, and give g a mean.
S does not depend on y, so microphones that are alike share it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from streamrir.basics.machine import lapack
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import power
from streamrir.methods.smooth.offline.travel import Travel

# Motion carries sound across a band's edges, which the band alone cannot model. Noise as loud as the
# signal, in a bump this wide (as a share of the band), makes the fit ignore them.
EDGE_WIDTH = 0.055
ROUNDING_FLOOR = 3e-5  # of S's diagonal, for single precision
MISSING_WEIGHT = 30.0  # the noise where audio is missing, in the band's power
LEAST_KNOWN_SHARE = 1e-3  # of a band's gain; known RIRs with less were measured at a lower rate, and say nothing of it
UNUSED = np.inf  # as the known RIRs' error
DRAWS = 3  # random solutions that stand in for S⁻¹, which would cost several times the factoring
NOISE_RANGE = (1e-6, 1.0)  # of the band's power


def ignored_noise(missing: Array) -> Array:
    """A loud noise that stands for what the fit must ignore, in a band with no carrier: the band's edges, and the
    samples that were not recorded. `missing` is the covariance in the band of white noise at those."""
    lags = np.arange(len(missing))
    edges = toeplitz((-1.0) ** lags * np.exp(-0.5 * (np.pi * EDGE_WIDTH * lags) ** 2))
    return (edges + MISSING_WEIGHT * missing).astype(np.float32)


class Observed(NamedTuple):
    """A band's signals. Times are in seconds."""

    times: Array
    regressors: Array  # X, (samples, loudspeakers, taps); everywhere else the loudspeakers' taps lie end to end
    mics: Array  # (mics, samples)
    carrier: Array  # (samples,), which is taken out of both
    known_times: Array
    known_taps: Array  # (mics, waypoints, taps)


class Band:
    """Works on signals scaled to unit power; `gain` takes its taps back to the recording's scale."""

    def __init__(self, top_hz: float, observed: Observed, ignored: Array) -> None:
        """`ignored` is the `ignored_noise`."""
        self.top_hz, self._ignored, self._times, self._regressors = top_hz, ignored, observed.times, observed.regressors
        self.loudspeakers, self._known_times, known_taps = self._regressors.shape[1], *observed[-2:]
        self.feed_power, self.mic_power = (float(power(each).mean()) + TINY for each in observed[1:3])
        self.gain = (self.mic_power / self.feed_power) ** 0.5
        self._to_feed = (observed.carrier / self.feed_power**0.5).astype(np.complex64)
        self._to_mic = observed.carrier.conj().astype(complex) / self.mic_power**0.5
        self._mics = observed.mics * self._to_mic
        if power(known_taps).sum() < LEAST_KNOWN_SHARE * self.gain**2 * known_taps[..., 0].size:
            self._known_times, known_taps = self._known_times[:0], known_taps[:, :0]
        self._known_taps = known_taps / self.gain
        self.variances = np.zeros(self._regressors[0].size)  # k; replace it, as a change in place would go unseen
        self.noise = NOISE_RANGE[1]  # R
        self._gram_of: Array | None = None
        self._random = np.random.default_rng(round(top_hz))

    def fit(self, travel: Travel, known_error: float = UNUSED) -> float:
        """Factor S, and return the log-likelihood. `known_error` is the known RIRs' relative variance."""
        if self._gram_of is None:  # X*
            self._feed = (
                (self._regressors.conj() * self._to_feed[:, None, None])
                .astype(np.complex64, order="C")
                .reshape(len(self._times), -1)
            )
        if self._gram_of is not self.variances:
            self._gram, self._gram_of = (
                lapack.gram(self._feed * np.sqrt(self.variances).astype(np.float32)),
                self.variances,
            )
        self._travel, self._used_times = travel, self._known_times[: None if known_error < UNUSED else 0]
        self._expected: Array | float = 0.0
        if len(self._used_times):
            among_known = self._rho(self._used_times, self._used_times)
            self._known_inverse = np.linalg.inv(among_known + known_error * np.eye(len(among_known)))
            self._to_known = self._rho(self._used_times, self._times)
            self._expected = np.vecdot(self._feed, self._pull(self._times) @ self._known_taps)
        self._coherence, self._root = self._coherence_at(self._times), np.empty_like(self._gram)
        raised = 1.0
        while _assemble(
            self._gram, self._coherence, self._ignored, self.noise, raised, self._root
        ) and not lapack.factor(self._root):
            raised *= 10
        self._white = lapack.solve(self._root, self._mics - self._expected)
        self.misfits = power(self._white).sum(axis=1)  # of each microphone
        return float(-self.misfits.sum() - 2 * len(self._mics) * np.log(self._root.diagonal().real, dtype=float).sum())

    def refine(self) -> tuple[Array, Array]:
        """MacKay's update after a fit. Sets R, and gives for each tap the degrees of freedom that the data
        used and that the prior allowed; their ratio is the factor that k should change by.

        What the prior allows is what data that was drawn from it would use.
        """
        mics, draws = len(self._mics), np.exp(2j * np.pi * self._random.random((DRAWS, len(self._times))))
        solutions = lapack.solve(self._root, np.concatenate([self._white, draws]), adjoint=True)
        pulls = self._pulls(solutions).view(np.float32)
        sums = (
            np.einsum("sc,sc->c", pulls, self._coherence @ pulls)
            .reshape(len(solutions), -1, 2)
            .sum(axis=2, dtype=float)
        )
        freedoms, sizes = np.maximum(sums * self.variances, 0), power(solutions).sum(axis=1)
        self.noise = float(np.clip(self.noise * sizes[:mics].mean() / sizes[mics:].mean(), *NOISE_RANGE))
        return freedoms[:mics].mean(axis=0), freedoms[mics:].mean(axis=0)

    @property
    def solutions(self) -> Array:
        """a, as (mics, samples)."""
        return lapack.solve(self._root, self._white, adjoint=True)

    def solutions_without(self, gapped_mics: Array, gap_shapes: Array) -> Array:
        """a for mic signals with gaps cut out. `gap_shapes` (n, samples) spans what the gaps could hold."""
        both = lapack.solve(self._root, np.concatenate([gapped_mics * self._to_mic - self._expected, gap_shapes]))
        white, shapes = np.split(both.astype(complex), [len(gapped_mics)])
        amounts = np.linalg.solve(shapes.conj() @ shapes.T + np.eye(len(shapes)), shapes.conj() @ white.T)
        return lapack.solve(self._root, white - amounts.T @ shapes, adjoint=True)

    def taps_at(self, times: Array, solutions: Array) -> Array:
        """ĝ as (..., mics, times, taps) for (..., mics, samples), in the recording's scale."""
        pulls = self._pulls(solutions.reshape(-1, len(self._times)))
        sums = (self._coherence_at(times) @ pulls.view(np.float32)).view(np.complex64)
        taps = np.moveaxis(sums.reshape(len(times), *solutions.shape[:-1], -1), 0, -2) * self.variances.astype(
            np.float32
        )
        if len(self._used_times):
            taps += (self._pull(times) @ self._known_taps).astype(np.complex64)
        return taps * np.float32(self.gain)

    def error_at(self, times: Array, views: Array) -> Array:
        """The posterior variance of g @ views at each time, summed, in the recording's scale."""
        seen = (self._feed @ (self.variances[:, None] * views).astype(np.complex64)).conj().T
        cross = self._coherence_at(times)[:, None] * seen
        explained = (
            power(lapack.solve(self._root, cross.reshape(-1, len(self._times)))).reshape(len(times), -1).sum(axis=1)
        )
        unknown = 1 - np.vecdot(self._pull(times), self._rho(times, self._used_times)) if len(self._used_times) else 1
        return self.gain**2 * np.maximum(unknown * np.sum(self.variances @ power(views)) - explained, 0)

    def release(self) -> None:
        """Drop the matrices, which all bands together could not keep."""
        del self._root, self._coherence, self._feed, self._gram
        self._gram_of = None

    def _rho(self, times: Array, others: Array) -> Array:
        return self._travel.coherence(self.top_hz, times, others)

    def _pull(self, times: Array) -> Array:
        """Of each known RIR on the taps at these times."""
        return self._rho(times, self._used_times) @ self._known_inverse

    def _coherence_at(self, times: Array) -> Array:
        rho = self._rho(times, self._times)
        if len(self._used_times):
            rho -= self._pull(times).astype(np.float32) @ self._to_known
        return rho

    def _pulls(self, solutions: Array) -> Array:
        """x* a of each solution side by side, as (samples, solutions × taps). Real ρ then takes it as real numbers."""
        return np.multiply(self._feed[:, None], solutions.T[:, :, None], order="C").reshape(len(self._feed), -1)


@compiled("b1(c8[:, ::1], f4[:, ::1], f4[:, ::1], f8, f8, c8[:, ::1])")
def _assemble(gram: Array, coherence: Array, ignored: Array, noise: float, raised: float, out: Array) -> bool:
    """The triangle of S that `lapack` reads, with R raised by a factor. Returns whether R is still finite."""
    for row in range(len(out)):
        source, rho, added, target = gram[row, row:], coherence[row, row:], ignored[row, row:], out[row, row:]
        for at in range(len(target)):
            target[at] = complex(source[at].real * rho[at] + added[at], source[at].imag * rho[at])
        target[0] += raised * (noise + ROUNDING_FLOOR * (source[0].real + 1))
    return raised < np.inf
