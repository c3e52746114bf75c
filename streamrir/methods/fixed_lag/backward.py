"""The backward pass of every band, in the modified Bryson–Frazier form (Bierman 1977). Compiled.

It needs no product of two matrices, and no inverse of P. With the adjoint λ′ = 0 after the newest `stage`:

    u = L⁻ᴴ (w − Gᴴ λ′)        λ = Fᵀ λ′ + Hᴴ u        smoothed z = z + P λ        smoothed noise = R u
"""

from typing import NamedTuple

import numpy as np

from streamrir.jit import compiled, empty, multiply, padded_zeros, prefetch, subroutine, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix, MatrixGrid, Strided
from streamrir.methods.fixed_lag.covariance import Runs, times
from streamrir.methods.fixed_lag.forward import move
from streamrir.methods.fixed_lag.matrices import inner, product, solve
from streamrir.methods.fixed_lag.stage import Dynamics, Innovations, State
from streamrir.methods.subband.prior import ORDER


class Adjoints(NamedTuple):
    """Of one stage. Each has a column for every microphone."""

    at_start: Complex[Matrices]  # λ
    at_end: Complex[Matrices]  # λ′
    of_noise: Double[Complex[Matrices]]  # u


class _Workspace(NamedTuple):
    rest: Double[Complex[Matrix]]  # w − Gᴴ λ′
    weighted: Double[Complex[Matrix]]  # a ⊗ u
    by_state: Complex[Matrix]  # Xᴴ times that
    scratch: Matrix  # for `matrices`


@subroutine
def _noise_adjoint(
    innovations: Innovations,
    band: int,
    at_end: Complex[Matrix],
    rest: Double[Complex[Matrix]],
    scratch: Matrix,
    of_noise: Double[Complex[Matrix]],
) -> None:
    """u = L⁻ᴴ (w − Gᴴ λ′)"""
    inner(innovations.gains[band], at_end, scratch, rest)
    for sample in range(len(rest)):
        for mic in range(rest.shape[1]):
            rest[sample, mic] = innovations.whitened[band, sample, mic] - rest[sample, mic]
    solve(innovations.whiteners[band], rest, of_noise)


@subroutine
def _state_adjoint(
    adjoints: Adjoints, band: int, feed: Complex[Matrix], on_start: Double[Matrix], transition: Matrix, work: _Workspace
) -> None:
    """λ = Fᵀ λ′ + Hᴴ u. Each of a tap's states has its own columns in one product."""
    at_start = adjoints.at_start[band]
    of_noise = adjoints.of_noise[band]
    samples, mics = work.rest.shape
    move(transition.T, adjoints.at_end[band], at_start)
    for sample in range(samples):
        for state in range(ORDER):
            for mic in range(mics):
                work.weighted[sample, state * mics + mic] = on_start[sample, state] * of_noise[sample, mic]
    product(feed, work.weighted, 0, work.scratch, work.by_state)
    for state in range(ORDER):
        for mic in range(mics):
            for tap in range(len(feed)):
                at_start[state * len(feed) + tap, mic] += work.by_state[tap, state * mics + mic]


@subroutine
def _prefetch_band(innovations: Innovations, feed: Complex[Matrices], band: int) -> None:
    prefetch(innovations.gains[band])
    prefetch(innovations.whiteners[band])
    prefetch(innovations.whitened[band])
    prefetch(feed[band])


@compiled(allocates=True)
def step_back(feed: Complex[Matrices], dynamics: Dynamics, innovations: Innovations, adjoints: Adjoints) -> None:
    """From λ′, fill in u and λ."""
    bands, samples, mics = adjoints.of_noise.shape
    work = _Workspace(
        zeros((samples, mics), np.complex128),
        zeros((samples, ORDER * mics), np.complex128),
        zeros((feed.shape[1], ORDER * mics), np.complex64),
        padded_zeros(2 * max(samples, mics), 2 * max(samples, ORDER * mics)),
    )
    for band in range(bands):
        _prefetch_band(innovations, feed, min(band + 1, bands - 1))
        _noise_adjoint(innovations, band, adjoints.at_end[band], work.rest, work.scratch, adjoints.of_noise[band])
        _state_adjoint(adjoints, band, feed[band], dynamics.on_start[band], dynamics.transitions[band], work)


@compiled(allocates=True)
def smoothed_taps(
    kept: Runs,
    state: State,
    adjoints: Adjoints,
    feed: Complex[Matrices],
    variances: Double[Matrix],
    readings: Matrices,
    out: Strided[Complex[MatrixGrid]],
) -> None:
    """The `kept` taps at some moments, as (bands, moments, taps, mics). A reading holds their a, V and W side by side:

    ĝ = a · (z + P λ) + K (V · λ′ + Σ W X* u)
    """
    bands, taps, samples = feed.shape
    _, moments, count, mics = out.shape
    means, covariances = state
    at_start, at_end, of_noise = adjoints
    changes = zeros((2, ORDER * taps, mics), np.complex64)  # P λ, and scratch
    terms = empty((2 * ORDER + samples, count, mics), np.complex64)
    found = empty((moments, count, mics), np.complex64)
    sources = terms.view(np.float32).reshape(len(terms), -1)
    targets = found.view(np.float32).reshape(moments, -1)
    for band in range(bands):
        prefetch(covariances[min(band + 1, bands - 1)])
        times(covariances[band], kept, Runs(taps, taps), at_start[band], changes[1], changes[0])
        for at in range(count):
            tap = at // kept.length * kept.period + at % kept.length
            variance = np.complex64(variances[band, tap])
            for order in range(ORDER):
                row = order * taps + tap
                for mic in range(mics):
                    terms[order, at, mic] = means[band, row, mic] + changes[0, row, mic]
                    terms[ORDER + order, at, mic] = variance * at_end[band, row, mic]
            for sample in range(samples):
                weighted = variance * feed[band, tap, sample]
                for mic in range(mics):
                    terms[2 * ORDER + sample, at, mic] = weighted * np.complex64(of_noise[band, sample, mic])
        multiply(1, readings[band], sources, 0, targets)
        for moment in range(moments):
            for at in range(count):
                for mic in range(mics):
                    out[band, moment, at, mic] = found[moment, at, mic]
