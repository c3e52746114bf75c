"""The exact Gaussian estimate of one narrow band of a moving RIR.

In a band around frequency f the RIR is a few dozen complex taps g(t, τ), and

    y(t) = Σ_τ g(t, τ) x(t − τ) + noise

The taps are independent with variances k(τ), and each is correlated along the way by the ρ of `prior`:

    S = ρ ∘ (X diag(k) Xᴴ) + R I        a = S⁻¹ y        ĝ(t, τ) = k(τ) Σ_s ρ(t, s) x*(s − τ) a(s)

A band has a few hundred samples, so S can be factored, and its likelihood chooses the speed, k and R.
ρ = Bᵀ B for the few waves of `travel`, so ĝ is a sum of those. Known RIRs condition their amplitudes.
S does not depend on y, so microphones that are alike share it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from streamrir.basics.machine import hermitian
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.hermitian import STRIP, blank
from streamrir.basics.machine.products import multiply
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
MOST_RAISED = 1e12  # times R, to keep S positive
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
        self.top_hz, self._ignored, self._times = top_hz, ignored, observed.times
        self._regressors = observed.regressors.astype(np.complex64, copy=False)
        self.loudspeakers = self._regressors.shape[1]
        self._known_times, known_taps = observed.known_times, observed.known_taps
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
        self._means: Array | None = None
        self._random = np.random.default_rng(round(top_hz))

    def fit(self, travel: Travel, known_error: float = UNUSED) -> float:
        """Factor S, and return the log-likelihood. `known_error` is the known RIRs' relative variance."""
        if self._gram_of is None:
            self._feed = _conjugate(self._regressors, self._to_feed)
        if self._gram_of is not self.variances:
            self._gram, self._gram_of = hermitian.gram(self._feed, self.variances), self.variances
        self._travel, self._waves = travel, travel.waves(self.top_hz, self._times)
        self._free_waves, self._means, self._expected = self._waves, None, np.zeros(1)
        if len(self._known_times) and known_error < UNUSED:
            self._condition(known_error)
        raised = 1.0
        while True:
            upper = _assemble(self._gram, self._free_waves, self._waves, self._ignored, self.noise, raised)
            self._root, raised = hermitian.Root(upper, *hermitian.factor(upper)), 10 * raised
            if np.isfinite(self._root.log_determinant):
                break
            if raised > MOST_RAISED:
                raise FloatingPointError("A band's covariance is not finite.")
        self._white = self._root.solve(self._mics - self._expected)
        self.misfits = power(self._white).sum(axis=1)  # of each microphone
        return float(-self.misfits.sum() - 2 * len(self._mics) * self._root.log_determinant)

    def refine(self) -> tuple[Array, Array]:
        """MacKay's update after a fit. Sets R, and gives for each tap the degrees of freedom that the data
        used and that the prior allowed; their ratio is the factor that k should change by.

        What the prior allows is what data that was drawn from it would use.
        """
        mics, draws = len(self._mics), np.exp(2j * np.pi * self._random.random((DRAWS, len(self._times))))
        solutions = self._root.solve(np.concatenate([self._white, draws]), adjoint=True)
        pulls = _pulls(self._waves, self._feed, solutions)
        sums = np.vecdot(pulls.mT, self._freed(pulls).mT).real.astype(float)
        freedoms, sizes = np.maximum(sums * self.variances, 0), power(solutions).sum(axis=1)
        self.noise = float(np.clip(self.noise * sizes[:mics].mean() / sizes[mics:].mean(), *NOISE_RANGE))
        return freedoms[:mics].mean(axis=0), freedoms[mics:].mean(axis=0)

    @property
    def solutions(self) -> Array:
        """a, as (mics, samples)."""
        return self._root.solve(self._white, adjoint=True)

    def solutions_without(self, gapped_mics: Array, gap_shapes: Array) -> Array:
        """a for mic signals with gaps cut out. `gap_shapes` (n, samples) spans what the gaps could hold."""
        both = self._root.solve(np.concatenate([gapped_mics * self._to_mic - self._expected, gap_shapes]))
        white, shapes = np.split(both.astype(complex), [len(gapped_mics)])
        amounts = np.linalg.solve(shapes.conj() @ shapes.T + np.eye(len(shapes)), shapes.conj() @ white.T)
        return self._root.solve(white - amounts.T @ shapes, adjoint=True)

    def amplitudes(self, solutions: Array) -> Array:
        """Of each wave in ĝ, as (..., mics, waves, taps) for (..., mics, samples), in the recording's scale."""
        pulls = self._freed(_pulls(self._waves, self._feed, solutions.reshape(-1, len(self._times))))
        pulls = pulls.reshape(*solutions.shape[:-1], *pulls.shape[1:]) * (self.gain * self.variances).astype(np.float32)
        return pulls if self._means is None else pulls + np.float32(self.gain) * self._means

    def taps_at(self, times: Array, amplitudes: Array) -> Array:
        """ĝ as (..., times, taps) for (..., waves, taps)."""
        return _by_real(self._travel.waves(self.top_hz, times).T, amplitudes)

    def sounds(self, times: Array, regressors: Array, amplitudes: Array) -> Array:
        """Σ_τ ĝ(t, τ) x(t − τ) as (..., times), for the (times, loudspeakers, taps) regressors at those times."""
        by_wave = amplitudes.reshape(-1, amplitudes.shape[-1]) @ regressors.reshape(len(times), -1).T
        waves = self._travel.waves(self.top_hz, times)
        return np.asarray((by_wave.reshape(*amplitudes.shape[:-1], -1) * waves).sum(axis=-2))

    def error_at(self, times: Array, views: Array) -> Array:
        """The posterior variance of g @ views at each time, summed, in the recording's scale."""
        seen = (self._feed @ (self.variances[:, None] * views).astype(np.complex64)).conj().T
        waves = self._travel.waves(self.top_hz, times)
        cross = (waves.T @ self._free_waves)[:, None] * seen
        explained = power(self._root.solve(cross.reshape(-1, len(self._times)))).reshape(len(times), -1).sum(axis=1)
        unknown = 1 if self._means is None else np.vecdot(waves.T, waves.T @ self._freedom)
        return self.gain**2 * np.maximum(unknown * np.sum(self.variances @ power(views)) - explained, 0)

    def release(self) -> None:
        """Drop the matrices, which all bands together could not keep."""
        del self._root, self._waves, self._free_waves, self._feed, self._gram
        self._gram_of, self._means, self._freedom = None, None, np.zeros(0)

    def _condition(self, known_error: float) -> None:
        """The known RIRs give each wave a mean, and leave the waves a smaller covariance than I."""
        known = self._travel.waves(self.top_hz, self._known_times).astype(float)
        gain = known @ np.linalg.inv(known.T @ known + known_error * np.eye(known.shape[1]))
        self._freedom = (np.eye(len(known)) - gain @ known.T).astype(np.float32)
        self._free_waves, self._means = self._freedom @ self._waves, (gain @ self._known_taps).astype(np.complex64)
        self._expected = np.vecdot(self._feed, _by_real(self._waves.T, self._means))

    def _freed(self, pulls: Array) -> Array:
        return pulls if self._means is None else _by_real(self._freedom, pulls)


def _by_real(matrix: Array, values: Array) -> Array:
    """A real matrix takes complex columns as twice as many real ones."""
    return np.asarray((matrix @ np.ascontiguousarray(values).view(np.float32)).view(np.complex64))


@compiled("c8[:, ::1](Array(c8, 3, 'A', readonly=True), c8[::1])", allocates=True)
def _conjugate(regressors: Array, scales: Array) -> Array:
    """X*, with each sample scaled."""
    samples, loudspeakers, taps = regressors.shape
    feed = np.empty((samples, loudspeakers * taps), np.complex64)
    for sample in range(samples):
        for loudspeaker in range(loudspeakers):
            for tap in range(taps):
                feed[sample, loudspeaker * taps + tap] = (
                    regressors[sample, loudspeaker, tap].conjugate() * scales[sample]
                )
    return feed


@compiled("c8[:, :, ::1](f4[:, ::1], c8[:, ::1], c8[:, ::1])", allocates=True)
def _pulls(waves: Array, feed: Array, solutions: Array) -> Array:
    """Σ_s B(s) x*(s − τ) a(s), as (solutions, waves, taps)."""
    pulls, terms = np.empty((len(solutions), len(waves), feed.shape[1]), np.complex64), np.empty_like(feed)
    for index in range(len(solutions)):
        for sample in range(len(feed)):
            for tap in range(feed.shape[1]):
                terms[sample, tap] = feed[sample, tap] * solutions[index, sample]
        multiply(1, waves, terms.view(np.float32), 0, pulls[index].view(np.float32))
    return pulls


@compiled("f4[:, :, ::1](f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f8, f8)", allocates=True)
def _assemble(gram: Array, free_waves: Array, waves: Array, ignored: Array, noise: float, raised: float) -> Array:
    """S as `hermitian` holds it, with R raised by a factor."""
    size = len(gram)
    out, rho = blank(size, size), np.empty((STRIP, size), np.float32)
    for first in range(0, size, STRIP):
        rows = min(STRIP, size - first)
        multiply(1, free_waves[:, first : first + rows].T, waves[:, first:], 0, rho[:rows, first:])
        for row in range(first, first + rows):
            real, imaginary, added = gram[row, 0, first:], gram[row, 1, first:], ignored[row, first:]
            own, target, other = rho[row - first, first:], out[row, 0, first:], out[row, 1, first:]
            for at in range(len(own)):
                target[at], other[at] = real[at] * own[at] + added[at], imaginary[at] * own[at]
            out[row, 0, row] += raised * (noise + ROUNDING_FLOOR * (gram[row, 0, row] + 1))
    return out
