"""The smoother of every band, after `recursion`. Compiled.

Going back needs no matrix products (Bryson and Frazier). With λ′ = 0 at the newest stage:

    u = L⁻ᴴ (w − Gᴴ λ′)        λ = Fᵀ λ′ + Hᴴ u        smoothed z = z + P λ        smoothed noise = R u
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
from streamrir.basics.signals import Array
from streamrir.methods.smooth.lagged.covariance import RUNS, Runs, times
from streamrir.methods.smooth.lagged.matrices import inner, product, solve
from streamrir.methods.smooth.lagged.recursion import move
from streamrir.methods.smooth.prior import ORDER

_C3, _Z3, _F3 = "c8[:, :, ::1]", "c16[:, :, ::1]", "f4[:, :, ::1]"


@compiled(f"void({_C3}, {_C3}, f8[:, :, ::1], {_F3}, {_C3}, {_Z3}, {_Z3}, {_Z3}, {_C3})", allocates=True)
def retreat(
    at_end: Array,
    feed: Array,
    on_start: Array,
    transitions: Array,
    gains: Array,
    whiteners: Array,
    innovations: Array,
    pulls: Array,
    at_start: Array,
) -> None:
    """From λ′, fill in u and λ."""
    (bands, samples, mics), taps = pulls.shape, feed.shape[1]
    room = 2 * max(samples, mics)
    spread = np.zeros((samples, mics), np.complex128)
    rest, spare = np.zeros((samples, mics), np.complex128), np.zeros((room, room), np.float32)
    for band in range(bands):
        inner(gains[band], at_end[band], spare, rest)
        for sample in range(samples):
            for mic in range(mics):
                rest[sample, mic] = innovations[band, sample, mic] - rest[sample, mic]
        solve(whiteners[band], rest, pulls[band])
        move(transitions[band].T, at_end[band], at_start[band])
        for state in range(ORDER):
            for sample in range(samples):
                for mic in range(mics):
                    spread[sample, mic] = on_start[band, sample, state] * pulls[band, sample, mic]
            product(feed[band], spread, 1, spare, at_start[band, state * taps : (state + 1) * taps])


@compiled(
    f"void({RUNS}, f4[:, :, :, ::1], {_C3}, {_C3}, {_C3}, {_C3}, {_Z3}, f8[:, ::1], {_F3}, c8[:, :, :, :])",
    allocates=True,
)
def read(
    kept: Runs,
    covariances: Array,
    states: Array,
    at_start: Array,
    at_end: Array,
    feed: Array,
    pulls: Array,
    variances: Array,
    readings: Array,
    out: Array,
) -> None:
    """The `kept` taps at some moments, as (bands, moments, taps, mics). A reading holds a, V and W side by side:

    ĝ = a · (z + P λ) + K (V · λ′ + Σ W X* u)
    """
    (bands, taps, samples), (_, moments, count, mics) = feed.shape, out.shape
    smoothed, terms = (
        np.zeros((2, ORDER * taps, mics), np.complex64),
        np.empty((2 * ORDER + samples, count, mics), np.complex64),
    )
    found = np.empty((moments, count, mics), np.complex64)
    sources, targets = terms.view(np.float32).reshape(len(terms), -1), found.view(np.float32).reshape(moments, -1)
    for band in range(bands):
        times(covariances[band], kept, (taps, taps), at_start[band], smoothed[1], smoothed[0])
        for at in range(count):
            tap = at // kept[0] * kept[1] + at % kept[0]
            variance = np.complex64(variances[band, tap])
            for state in range(ORDER):
                row = state * taps + tap
                for mic in range(mics):
                    terms[state, at, mic] = states[band, row, mic] + smoothed[0, row, mic]
                    terms[ORDER + state, at, mic] = variance * at_end[band, row, mic]
            for sample in range(samples):
                weighted = variance * feed[band, tap, sample]
                for mic in range(mics):
                    terms[2 * ORDER + sample, at, mic] = weighted * np.complex64(pulls[band, sample, mic])
        multiply(1, readings[band], sources, 0, targets)
        for moment in range(moments):
            for at in range(count):
                for mic in range(mics):
                    out[band, moment, at, mic] = found[moment, at, mic]
