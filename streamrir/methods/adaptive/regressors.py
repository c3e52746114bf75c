"""The feed as the matrix X, whose row k holds the samples that the taps see at observation k.

X is large and all its rows are slices of one signal, so it is only ever written out a part at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from streamrir.basics.machine.algebra import dot, gather
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import correlate, multiply
from streamrir.basics.signals import Array


class Regressors(NamedTuple):
    """X = the slices of `feed`, less `shapes`ᵀ `rumble`."""

    feed: Array  # (loudspeakers, block + taps − 1)
    first: int  # the first sample of the block that is observed
    step: int  # from one observation to the next
    shapes: Array  # (shapes, observations); there may be none
    rumble: Array  # (shapes, loudspeakers × taps)


REGRESSORS = "f4[:, ::1], i8, i8, f4[:, ::1], f4[:, ::1]"  # for signatures that take the fields in order


@compiled(f"void({REGRESSORS}, UniTuple(i8, 2), f4[:, :])", allocates=True)
def fill(feed: Array, first: int, step: int, shapes: Array, rumble: Array, corner: tuple[int, int], out: Array) -> None:
    """A part of Xᵀ, of one loudspeaker, from its first tap and its first observation on."""
    taps, (column, row), count = rumble.shape[1] // len(feed), corner, out.shape[1]
    signal, newest = feed[column // taps], taps - 1 - column % taps + first + row * step
    samples = np.empty(len(out) + count, np.float32)
    for phase in range(min(step, len(out))):  # taps a step apart see the same samples, one observation apart
        rows = out[phase::step]
        for at in range(len(rows) + count - 1):
            samples[at] = signal[np.uint64(newest - phase + (at + 1 - len(rows)) * step)]
        gather(as_strided(samples[len(rows) - 1 :], rows.shape, (-samples.itemsize, samples.itemsize)), rows)
    if len(shapes):
        multiply(-1, rumble[:, column : column + len(out)].T, shapes[:, row : row + count], 1, out)


@compiled(f"f4[:, ::1]({REGRESSORS}, f4[:, ::1])", allocates=True)
def combine(feed: Array, first: int, step: int, shapes: Array, rumble: Array, weights: Array) -> Array:
    """weights @ X"""
    taps = rumble.shape[1] // len(feed)
    sums, turned = np.zeros((len(weights), rumble.shape[1]), np.float32), np.zeros((len(weights), taps), np.float32)
    for loudspeaker in range(len(feed)):
        correlate(feed[loudspeaker, first:], step, weights, 0, turned)
        gather(turned[:, ::-1], sums[:, loudspeaker * taps : (loudspeaker + 1) * taps])
    for row in range(len(weights)):
        for shape in range(len(shapes)):
            amount = np.float32(dot(weights[row], shapes[shape]))
            for tap in range(sums.shape[1]):
                sums[row, tap] -= amount * rumble[shape, tap]
    return sums


@compiled("f4[:, ::1](f4[:, ::1], f4[:, :, ::1])", allocates=True)
def sound(feed: Array, rirs: Array) -> Array:
    """(n, samples): the (loudspeakers, samples + taps − 1) feed through (n, loudspeakers, taps)."""
    out = np.zeros((len(rirs), feed.shape[1] - rirs.shape[2] + 1), np.float32)
    for loudspeaker in range(len(feed)):
        correlate(feed[loudspeaker], 1, rirs[:, loudspeaker, ::-1], 1, out)
    return out


@compiled("f4[:, ::1](f4[:, ::1], f4[:, :, ::1], f4[:, :, ::1], f4[:, :, ::1], f4[:, :, ::1], f4)", allocates=True)
def moving_sound(feed: Array, rirs: Array, rates: Array, slopes: Array, curvatures: Array, centre: float) -> Array:
    """Likewise for RIRs that move at these delay rates, to second order about the sample `centre`."""
    mics, loudspeakers, taps = rirs.shape
    series = np.empty((3, rirs.size), np.float32)
    still, rate, first, second = rirs.ravel(), rates.ravel(), slopes.ravel(), curvatures.ravel()
    for at in range(rirs.size):
        series[0, at], series[1, at] = still[at], rate[at] * first[at]
        series[2, at] = np.float32(0.5) * rate[at] * rate[at] * second[at]
    terms = sound(feed, series.reshape(3 * mics, loudspeakers, taps))
    for mic in range(mics):
        for at in range(terms.shape[1]):
            time = np.float32(at) - centre
            terms[mic, at] += time * (terms[mics + mic, at] + time * terms[2 * mics + mic, at])
    return terms[:mics]
