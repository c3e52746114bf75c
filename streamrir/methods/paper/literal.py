"""The paper's filter exactly as it is written: slow, and the oracle for the fast one."""

from collections.abc import Iterator

import numpy as np

from streamrir.dsp.signals import Array


def literal_filter(
    feed: Array,
    mic: Array,
    initial_rir: Array,
    transition: Array,
    *,
    omega: int,
    process_noise: float,
    measurement_noise: float,
    initial_covariance: float,
) -> Iterator[tuple[int, Array]]:
    """Yield the sample k = lΩ and the estimate ĥ⁺(l) for l = 1, 2, ..."""
    taps = len(initial_rir)
    past = np.concatenate([np.zeros(taps - 1), feed])
    A = transition
    Q = process_noise * np.eye(taps)
    R = measurement_noise
    h = np.array(initial_rir, float)
    P = initial_covariance * np.eye(taps)

    for sample in range(omega, len(mic), omega):
        x = past[sample : sample + taps][::-1]
        y = mic[sample]

        h = A @ h
        P = A @ P @ A.T + Q

        innovation_variance = x @ P @ x + R
        if innovation_variance > 0:  # a silent feed with R = 0 would make the gain 0/0
            k = P @ x / innovation_variance
            h = h + k * (y - x @ h)
            P = P - np.outer(k, x @ P)

        yield sample, h
