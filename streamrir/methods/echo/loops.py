"""The compiled inner loops of the band filter. Every array has a row for each band."""

import numpy as np

from streamrir.basics.machine.compiled import compiled
from streamrir.basics.signals import Array


@compiled("f8[::1](c8[:, :, ::1], f8[:, ::1], f8[::1], c8[:, ::1], c8[:, ::1])", allocates=True)
def predict(covariances: Array, added: Array, largest_traces: Array, feed: Array, cross: Array) -> Array:
    """P += diag(added), scaled down to its largest trace; C = P x*. Returns xᵀ C, the variance that P explains."""
    bands, taps = feed.shape
    explained = np.zeros(bands)
    for band in range(bands):
        covariance, trace = covariances[band], 0.0
        for row in range(taps):
            covariance[row, row] = max(covariance[row, row].real, 0) + added[band, row]
            trace += covariance[row, row].real
        scale = np.float32(largest_traces[band] / trace if trace > largest_traces[band] else 1)
        for row in range(taps):
            total = np.complex64(0)
            for column in range(taps):
                covariance[row, column] *= scale
                total += covariance[row, column] * feed[band, column].conjugate()
            cross[band, row] = total
            explained[band] += (np.complex128(feed[band, row]) * total).real
        explained[band] = max(explained[band], 0)
    return explained


@compiled("void(c8[:, :, ::1], c8[:, ::1], f8[::1])", allocates=True)
def downdate(covariances: Array, cross: Array, weights: Array) -> None:
    """P −= weight · C Cᴴ."""
    bands, taps = cross.shape
    root = np.empty(taps, np.complex64)
    for band in range(bands):
        for row in range(taps):
            root[row] = cross[band, row] * np.sqrt(weights[band])
        for row in range(taps):
            for column in range(row + 1):
                entry = covariances[band, row, column] - root[row] * root[column].conjugate()
                covariances[band, row, column], covariances[band, column, row] = entry, entry.conjugate()


@compiled("f8[::1](c8[:, ::1], c8[:, ::1], c8[:, ::1], c8[:, ::1], f8[:, ::1], c16[::1], f8[::1], f8)", allocates=True)
def vote(
    sensitivities: Array,
    pending: Array,
    feed: Array,
    cross: Array,
    renewed: Array,
    pulls: Array,
    inverses: Array,
    memory: float,
) -> Array:
    """Returns Re(conj(xᵀ ψ) e / S). Then ψ = memory · (I − C xᵀ / S)(ψ + pending), and pending = Q x* e / S.

    The last frame shares its noise with this one, which is why its term waits for a frame before it votes.
    """
    bands, taps = feed.shape
    votes = np.empty(bands)
    for band in range(bands):
        lead = late_lead = 0j
        for tap in range(taps):
            lead += feed[band, tap] * sensitivities[band, tap]
            late_lead += feed[band, tap] * pending[band, tap]
        votes[band] = (lead.conjugate() * pulls[band]).real
        seen = (lead + late_lead) * inverses[band]
        for tap in range(taps):
            carried = sensitivities[band, tap] + pending[band, tap] - cross[band, tap] * seen
            sensitivities[band, tap] = memory * carried
            pending[band, tap] = renewed[band, tap] * feed[band, tap].conjugate() * pulls[band]
    return votes
