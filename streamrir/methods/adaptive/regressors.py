"""The feed as the matrix X, whose row k holds the samples that the taps see at observation k.

X is large and all its rows are slices of one signal, so it is only ever written out a part at a time.
"""

from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, contiguous, copy, correlate, dot, empty, gather, multiply, subroutine, zeros
from streamrir.jit.layouts import Matrices, Matrix, Scalar, Strided, Vector


class Regressors(NamedTuple):
    """X = the slices of `feed`, less `shapes`ᵀ `rumble`."""

    feed: Matrix  # (loudspeakers, block + taps − 1)
    first: int  # the first sample of the block that is observed
    step: int  # from one observation to the next
    shapes: Matrix  # (shapes, observations); there may be none
    rumble: Matrix  # (shapes, loudspeakers × taps)


@subroutine
def fill(regressors: Regressors, column: int, row: int, samples: Vector, out: Strided[Matrix]) -> None:
    """A part of Xᵀ, of one loudspeaker, from this column and row of X on. `samples` is scratch."""
    feed, first, step, shapes, rumble = regressors
    taps = rumble.shape[1] // len(feed)
    count = out.shape[1]
    signal = feed[column // taps]
    newest = taps - 1 - column % taps + first + row * step
    for phase in range(min(step, len(out))):  # taps a step apart see the same samples, one observation apart
        rows = out[phase::step]
        for at in range(len(rows) + count - 1):
            samples[at] = signal[np.uint64(newest - phase + (at + 1 - len(rows)) * step)]
        for at in range(len(rows)):
            copy(samples[np.uint64(len(rows) - 1 - at) :], contiguous(rows[at]))
    if len(shapes):
        multiply(-1, rumble[:, column : column + len(out)].T, shapes[:, row : row + count], 1, out)


@compiled(allocates=True)
def combine(regressors: Regressors, weights: Matrix) -> Array:
    """weights @ X"""
    feed, first, step, shapes, rumble = regressors
    taps = rumble.shape[1] // len(feed)
    sums = zeros((len(weights), rumble.shape[1]), np.float32)
    oldest_first = zeros((len(weights), taps), np.float32)
    for loudspeaker in range(len(feed)):
        correlate(feed[loudspeaker, first:], step, weights, 0, oldest_first)
        gather(oldest_first[:, ::-1], sums[:, loudspeaker * taps : (loudspeaker + 1) * taps])
    for row in range(len(weights)):
        for shape in range(len(shapes)):
            amount = np.float32(dot(weights[row], shapes[shape]))
            for tap in range(sums.shape[1]):
                sums[row, tap] -= amount * rumble[shape, tap]
    return sums


@compiled(allocates=True)
def sound(feed: Matrix, rirs: Matrices) -> Array:
    """(n, samples): the (loudspeakers, samples + taps − 1) feed through (n, loudspeakers, taps)."""
    out = zeros((len(rirs), feed.shape[1] - rirs.shape[2] + 1), np.float32)
    for loudspeaker in range(len(feed)):
        correlate(feed[loudspeaker], 1, rirs[:, loudspeaker, ::-1], 1, out)
    return out


@compiled(allocates=True)
def moving_sound(
    feed: Matrix, rirs: Matrices, rates: Matrices, slopes: Matrices, curvatures: Matrices, centre: Scalar
) -> Array:
    """Likewise for RIRs that move at these delay rates, to second order about the sample `centre`."""
    mics, loudspeakers, taps = rirs.shape
    series = empty((3, rirs.size), np.float32)
    still = rirs.ravel()
    rate = rates.ravel()
    first = slopes.ravel()
    second = curvatures.ravel()
    for at in range(rirs.size):
        series[0, at] = still[at]
        series[1, at] = rate[at] * first[at]
        series[2, at] = np.float32(0.5) * rate[at] * rate[at] * second[at]
    terms = sound(feed, series.reshape(3 * mics, loudspeakers, taps))
    for mic in range(mics):
        for at in range(terms.shape[1]):
            time = np.float32(at) - centre
            terms[mic, at] += time * (terms[mics + mic, at] + time * terms[2 * mics + mic, at])
    return terms[:mics]
