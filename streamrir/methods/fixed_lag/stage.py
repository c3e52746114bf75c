"""The state-space model of every band over one stage, which is a few band samples, and the groups of its arrays.

A band's state z holds `ORDER` numbers for each tap, the taps running fastest. The taps have the prior variances
K = diag(k). With the feed's rows X, and a, V, W and F from `prior`:

    z′ = F z + process noise          of covariance (I − F Fᵀ) ⊗ K
    y  = H z + that noise's part within the stage + measurement noise        H = a ⊗ X

The two noises in y have the covariance W ∘ (X K Xᴴ) + R, and the first has the covariance V ⊗ K Xᴴ with z′. So the taps
may change within a stage, and the result is that of a filter which runs sample by sample.

P does not depend on y, so each microphone is only one more column of z. Every array has the bands first.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, empty, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, MatrixGrid

# Sound that is older than the taps is noise. It is judged from so many more taps, each this much weaker than the last.
LATER_TAPS, LATER_DECAY = 10, 0.75


class State(NamedTuple):
    means: Complex[Matrices]  # z, (bands, ORDER × taps, columns): the microphones', and then the probes'
    covariances: MatrixGrid  # P, as `covariance` holds it


class TapPrior(NamedTuple):
    """k, and what its change since the last stage is yet to do to the state. Each is (bands, taps)."""

    variances: Double[Matrix]
    factors: Double[Matrix]  # by which each tap and its variance shrink, as under a narrower prior
    added: Double[Matrix]  # variance


class Dynamics(NamedTuple):
    on_start: Double[Matrices]  # a
    on_end: Double[Matrices]  # V
    among: Double[Matrices]  # W
    transitions: Matrices  # F


class Observations(NamedTuple):
    feed: Complex[Matrices]  # Xᴴ, (bands, taps, samples); the loudspeakers' taps lie end to end
    mic: Complex[Matrices]  # y, (bands, mics, samples)
    noise: Double[Matrix]  # R's diagonal, (bands, samples)


class Innovations(NamedTuple):
    """What the `forward` pass leaves for the `backward` pass."""

    gains: Complex[Matrices]  # G, (bands, ORDER × taps, samples)
    whiteners: Double[Complex[Matrices]]  # L⁻¹, (bands, samples, samples)
    whitened: Double[Complex[Matrices]]  # w, (bands, samples, columns)


@compiled(allocates=True)
def regressors(feed: Complex[Matrices], taps: int, samples: int) -> tuple[Array, Array]:
    """From feed that ends with the stage: Xᴴ as (bands, loudspeakers × taps, samples), and each tap's mean power."""
    bands, loudspeakers, count = feed.shape
    rows = empty((bands, loudspeakers * taps, samples), np.complex64)
    powers = empty((bands, loudspeakers * taps), np.float64)
    for band in range(bands):
        for loudspeaker in range(loudspeakers):
            for tap in range(taps):
                own = feed[band, loudspeaker, count - samples - tap :]
                total = 0.0
                for sample in range(samples):
                    rows[band, loudspeaker * taps + tap, sample] = own[sample].conjugate()
                    total += np.float64(own[sample].real) ** 2 + np.float64(own[sample].imag) ** 2
                powers[band, loudspeaker * taps + tap] = total / samples
    return rows, powers


@compiled(allocates=True)
def sound_powers(feed: Complex[Matrices], variances: Double[Matrix], samples: int) -> Array:
    """(2, bands, samples): the power that the taps with these variances make, and that the later sound does."""
    bands, loudspeakers, count = feed.shape
    taps = variances.shape[1] // loudspeakers
    sums = zeros((2, bands, samples), np.float64)
    powers = empty(count, np.float64)
    for band in range(bands):
        for loudspeaker in range(loudspeakers):
            for at, value in enumerate(feed[band, loudspeaker]):
                powers[at] = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
            variance = 0.0
            for tap in range(taps + LATER_TAPS):
                variance = variances[band, loudspeaker * taps + tap] if tap < taps else LATER_DECAY * variance
                own, target = powers[count - samples - tap :], sums[int(tap >= taps), band]
                for sample in range(samples):
                    target[sample] += variance * own[sample]
    return sums
