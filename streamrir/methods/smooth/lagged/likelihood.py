"""How likely the coming stage is at each of several speeds. Compiled; `recursion` has the equations."""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.machine.products import multiply
from streamrir.basics.signals import Array
from streamrir.methods.smooth.lagged.covariance import reweigh
from streamrir.methods.smooth.lagged.matrices import energy, factor, inner, whiten
from streamrir.methods.smooth.lagged.recursion import FILTER, ROUNDING_SHARE, unknown_sound
from streamrir.methods.smooth.prior import ORDER


@compiled(f"f8[:, ::1]({FILTER}, i8[::1], f8[:, :, :, ::1], f8[:, :, :, ::1])", allocates=True)
def likelihoods(
    weights: Array,
    covariances: Array,
    states: Array,
    factors: Array,
    added: Array,
    feed: Array,
    mic: Array,
    variances: Array,
    noise: Array,
    probes: Array,
    on_start: Array,
    among: Array,
) -> Array:
    """(speeds + 1, probes): the log-likelihood of the coming stage in the probed bands, for each speed's a and W.

    The last row is for white noise of whatever power fits the first speed's errors.
    """
    (_, taps, samples), mics, speeds = feed.shape, len(weights), len(on_start)
    square, room = (samples, samples), 2 * max(samples, mics)
    result, diagonal, spare = np.zeros((speeds + 1, len(probes))), np.ones(samples), np.zeros((room, room), np.float32)
    unknown, predicted = np.zeros(square, np.complex128), np.zeros(square, np.complex128)
    root, weighted = np.zeros(square, np.complex128), np.zeros((taps, samples), np.complex64)
    errors, white = np.zeros((samples, mics), np.complex128), np.zeros((samples, mics), np.complex128)
    sounds, halves = (
        np.zeros((ORDER, samples, mics), np.complex128),
        np.zeros((ORDER**2 * taps, samples), np.complex64),
    )
    plain, doubts = np.zeros((ORDER**2, *square), np.complex128), np.zeros((samples, samples, ORDER**2), np.complex128)
    scales = np.zeros((taps + 1, taps), np.float32)
    for index, band in enumerate(probes):
        reweigh(covariances[band], states[band], factors[band], added[band], scales)
        # The speed only mixes the states, so the sums over the taps are taken once: X M Xᴴ for each pair of states.
        multiply(1, covariances[band].reshape(-1, taps), feed[band].view(np.float32), 0, halves.view(np.float32))
        for pair in range(ORDER**2):
            inner(feed[band], halves[pair * taps : (pair + 1) * taps], spare, plain[pair])
        for one in range(ORDER):
            inner(feed[band], states[band, one * taps : (one + 1) * taps], spare, sounds[one])
            for other in range(ORDER):
                for row in range(samples):
                    for column in range(row + 1):
                        both = plain[other * ORDER + one, row, column], plain[one * ORDER + other, column, row]
                        doubts[row, column, one * ORDER + other] = (0.5 + 0.5j) * (both[0] - 1j * both[1].conjugate())
        unknown_sound(feed[band], variances[band], weighted, spare, unknown)
        for sample in range(samples):
            diagonal[sample] = noise[band, sample] + ROUNDING_SHARE * unknown[sample, sample].real
        for speed in range(speeds):
            mix = on_start[speed, index]
            for row in range(samples):
                for column in range(row + 1):
                    share = among[speed, index, row, column]
                    real, imaginary = share * unknown[row, column].real, share * unknown[row, column].imag
                    for one in range(ORDER):
                        for other in range(ORDER):
                            share, doubt = mix[row, one] * mix[column, other], doubts[row, column, one * ORDER + other]
                            real, imaginary = real + share * doubt.real, imaginary + share * doubt.imag
                    predicted[row, column] = complex(real, imaginary)
                for each in range(mics):
                    errors[row, each] = mic[band, each, row]
                for one in range(ORDER):
                    for each in range(mics):
                        errors[row, each] -= mix[row, one] * sounds[one, row, each]
            determinant = factor(predicted, diagonal, root)
            whiten(root, errors, white)
            result[speed, index] = 2 * np.log(determinant) - energy(white, weights)
            if speed == 0:
                power = energy(errors, weights) / samples
                for sample in range(samples):
                    result[speeds, index] -= np.log(power + diagonal[sample]) + power / (power + diagonal[sample])
    return result
