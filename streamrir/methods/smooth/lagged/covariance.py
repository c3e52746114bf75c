"""A band's Hermitian covariance P, held as the real matrix M = Re P + Im P. Compiled.

Re P is symmetric and Im P antisymmetric, so nothing is lost. M is half the size, takes half the work to update, and
cannot stop being Hermitian through rounding:

    P = ((1 + j) M + (1 − j) Mᵀ) / 2        G Gᴴ ↦ Re((1 − j) G Gᴴ)

It is stored as (ORDER, ORDER × taps, taps): the columns of each of a tap's states together.
"""

import numpy as np

from streamrir.basics.machine.products import multiply
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array
from streamrir.methods.smooth.prior import ORDER

ROUNDING_SHARE = 1e-7  # of a variance with nothing known, added in each stage so that float32 keeps P positive
_M = "f4[:, :, ::1]"


@compiled(f"void({_M}, c8[:, ::1], c8[:, ::1], c8[:, ::1])")
def times(covariance: Array, columns: Array, spare: Array, out: Array) -> None:
    """P @ columns. `spare` is shaped like them."""
    taps = covariance.shape[2]
    given, plain, turned = columns.view(np.float32), out.view(np.float32), spare.view(np.float32)
    for state in range(ORDER):
        own = slice(state * taps, (state + 1) * taps)
        multiply(0.5, covariance[state], given[own], np.float32(state > 0), plain)
        multiply(0.5, covariance[state].T, given, 0, turned[own])
    first, second = out.reshape(-1), spare.reshape(-1)
    for at in range(len(first)):
        both, gap = first[at] + second[at], first[at] - second[at]
        first[at] = complex(both.real - gap.imag, both.imag + gap.real)


@compiled(f"void({_M}, f4[:, ::1], f8[::1], c8[:, ::1], c8[:, ::1], f4[:, ::1], f4[:, ::1], {_M})")
def renew(
    covariance: Array,
    transition: Array,
    variances: Array,
    gains: Array,
    spare: Array,
    flipped: Array,
    pairs: Array,
    out: Array,
) -> None:
    """F P Fᵀ + (I − F Fᵀ) ⊗ K − G Gᴴ. The room: `spare` shaped like G, `flipped` like its real Gᵀ, `pairs` F ⊗ F."""
    taps, parts = len(variances), gains.view(np.float32)
    for row in range(ORDER**2):
        for column in range(ORDER**2):
            pairs[row, column] = transition[row // ORDER, column // ORDER] * transition[row % ORDER, column % ORDER]
    multiply(1, pairs, covariance.reshape(ORDER**2, -1), 0, out.reshape(ORDER**2, -1))
    source, target = gains.reshape(-1), spare.reshape(-1)
    for at in range(len(source)):
        target[at] = complex(source[at].real + source[at].imag, source[at].imag - source[at].real)
    for row in range(len(flipped)):
        for column in range(len(parts)):
            flipped[row, column] = parts[column, row]
    for one in range(ORDER):
        multiply(-1, spare.view(np.float32), flipped[:, one * taps : (one + 1) * taps], 1, out[one])
        for other in range(ORDER):
            share = (one == other) * (1 + ROUNDING_SHARE)
            for state in range(ORDER):
                share -= np.float64(transition[one, state]) * transition[other, state]
            for tap in range(taps):
                out[one, other * taps + tap, tap] += share * variances[tap]


@compiled(f"void({_M}, f8[::1], f8[::1])")
def tap_variances(covariance: Array, output: Array, out: Array) -> None:
    """Of each tap cᵀ z."""
    for tap in range(len(out)):
        out[tap] = 0
        for one in range(ORDER):
            for other in range(ORDER):
                out[tap] += output[one] * output[other] * covariance[one, other * len(out) + tap, tap]


@compiled("void(f4[:, :, :, ::1], f8[:, ::1])")
def add_variances(covariances: Array, variances: Array) -> None:
    """P += I ⊗ diag(variances), in every band."""
    bands, taps = variances.shape
    for band in range(bands):
        for tap in range(taps):
            for state in range(ORDER * (variances[band, tap] != 0)):
                covariances[band, state, state * taps + tap, tap] += variances[band, tap]


@compiled("void(f4[:, :, :, ::1], f4[:, ::1])", allocates=True)
def scale(covariances: Array, factors: Array) -> None:
    """P = D P D for D = diag(factors), which are alike for a tap's states, in every band."""
    taps = covariances.shape[3]
    products = np.zeros(taps * taps, np.float32)
    for band in range(len(covariances)):
        for row in range(taps):
            for column in range(taps):
                products[row * taps + column] = factors[band, row] * factors[band, column]
        squares = covariances[band].reshape(ORDER**2, -1)
        for pair in range(ORDER**2):
            for at in range(len(products)):
                squares[pair, at] *= products[at]
