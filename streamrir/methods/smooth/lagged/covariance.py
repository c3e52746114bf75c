"""A band's Hermitian covariance P, held as the real matrix M = Re P + Im P. Compiled.

Re P is symmetric and Im P antisymmetric, so nothing is lost. M is half the size, takes half the work to update, and
cannot stop being Hermitian through rounding:

    P = ((1 + j) M + (1 − j) Mᵀ) / 2        G Gᴴ ↦ Re((1 − j) G Gᴴ)

It is stored as (ORDER, ORDER × taps, taps): the columns of each of a tap's states together.
"""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
from streamrir.basics.signals import Array
from streamrir.methods.smooth.prior import ORDER

ROUNDING_SHARE = 1e-7  # of a variance with nothing known, added in each stage so that float32 keeps P positive
_M = "f4[:, :, ::1]"
Runs = tuple[int, int]  # some of the taps: the first so many of every so many
RUNS = "UniTuple(i8, 2)"


@compiled(f"void({_M}, {RUNS}, {RUNS}, c8[:, ::1], c8[:, ::1], c8[:, ::1])")
def times(covariance: Array, wanted: Runs, given: Runs, columns: Array, spare: Array, out: Array) -> None:
    """The `wanted` taps of P @ columns, for columns that are zero but in the `given` taps. `spare` is shaped alike."""
    taps, source = covariance.shape[2], columns.view(np.float32)
    for state in range(ORDER):
        for row in range(0, taps, wanted[1]):
            rows = slice(state * taps + row, state * taps + row + wanted[0])
            plain, turned, keep = out.view(np.float32)[rows], spare.view(np.float32)[rows], np.float32(0)
            for other in range(ORDER):
                for column in range(0, taps, given[1]):
                    terms = slice(other * taps + column, other * taps + column + given[0])
                    multiply(0.5, covariance[other, rows, column : column + given[0]], source[terms], keep, plain)
                    multiply(0.5, covariance[state, terms, row : row + wanted[0]].T, source[terms], keep, turned)
                    keep = np.float32(1)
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


@compiled(f"void({_M}, c8[:, ::1], f8[::1], f8[::1], f4[:, ::1])")
def reweigh(covariance: Array, states: Array, factors: Array, added: Array, spare: Array) -> None:
    """Scale each tap's z and its variance by a factor, and then add a variance. Both are used up.

    `spare` is (taps + 1, taps).
    """
    taps, parts = len(factors), states.view(np.float32)
    roots, products, squares = spare[taps:], spare[:taps].reshape(-1), covariance.reshape(ORDER**2, -1)
    for tap in range(taps):
        roots[0, tap] = np.sqrt(factors[tap])
        for state in range(ORDER):
            for column in range(parts.shape[1]):
                parts[state * taps + tap, column] *= np.float32(factors[tap])
    multiply(1, roots.T, roots, 0, spare[:taps])
    for pair in range(ORDER**2):
        square = squares[pair]
        for at in range(len(products)):
            square[at] *= products[at]
    for tap in range(taps):
        for state in range(ORDER):
            covariance[state, state * taps + tap, tap] += added[tap]
        factors[tap], added[tap] = 1, 0
