"""What a stage needs of the feed's band samples, which are (bands, loudspeakers, samples) and end with it. Compiled."""

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.jit import compiled, empty, zeros
from streamrir.jit.layouts import Complex, Double, Matrices, Matrix

# Sound that is older than the taps is noise. It is judged from so many more taps, each this much weaker than the last.
LATER_TAPS, LATER_DECAY = 10, 0.75


@compiled(allocates=True)
def regressors(feed: Complex[Matrices], taps: int, samples: int) -> tuple[Array, Array]:
    """Xᴴ as (bands, loudspeakers × taps, samples), and its mean power in each tap."""
    bands, loudspeakers, count = feed.shape
    rows = empty((bands, loudspeakers * taps, samples), np.complex64)
    powers = empty((bands, loudspeakers * taps), np.float64)
    for band in range(bands):
        for loudspeaker in range(loudspeakers):
            for tap in range(taps):
                own, total = feed[band, loudspeaker, count - samples - tap :], 0.0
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
