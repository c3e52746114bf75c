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

from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, MatrixGrid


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
