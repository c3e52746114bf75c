"""The paper's own tools: its transition matrices, and its four algorithms behind one function.

MacWilliam, Dietzen, Ali and van Waterschoot, "State-space estimation of spatially dynamic room impulse
responses using a room acoustic model-based prior", Frontiers in Signal Processing, 2024.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array, as_pair
from streamrir.machine import one_blas_thread
from streamrir.methods.paper.blockwise import PAPER_PROCESS_NOISE
from streamrir.methods.paper.literal import literal_filter
from streamrir.motion.route import Route
from streamrir.motion.transition import Transition, location_variant_matrix
from streamrir.report.errors import InputError
from streamrir.settings import Settings
from streamrir.streaming.stream import RIRStream, track_whole

__all__ = ["ALGORITHMS", "Transition", "location_variant_matrix", "track"]

ALGORITHMS = ("LI-A", "KF-alpha", "KF-A", "KF-A_dtw")


def track(
    algorithm: str,
    feed: ArrayLike,
    mic: ArrayLike,
    start_rir: ArrayLike,
    end_rir: ArrayLike,
    *,
    samplerate: int = 16000,
    arrivals_s: ArrayLike | None = None,
    omega: int = 1,
    process_noise: float = PAPER_PROCESS_NOISE,
    measurement_noise: float = 0.0,
    initial_covariance: float = PAPER_PROCESS_NOISE,
    fill_empty_rows: bool = False,
    literal: bool = False,
) -> tuple[Array, Array]:
    """Run one of `ALGORITHMS` on a mono recording that goes from the start RIR's place to the end RIR's.

    Args:
        algorithm: One of `ALGORITHMS`.
        feed, mic: (frames,) each, lined up.
        start_rir, end_rir: (taps,) each.
        samplerate: In Hz.
        arrivals_s: (2, reflections): their times at both ends. LI-A and KF-A need them.
        omega: Ω, the samples from one observation to the next.
        process_noise, measurement_noise, initial_covariance: Q, R and P(0), as variances.
        fill_empty_rows: Whether taps outside every reflection's interval are kept, and not zeroed.
        literal: Whether to run the equations as written, one step at a time, which is far slower.

    Returns:
        the mic samples, about 60 a second, and the RIR at each as (samples, taps).

    Raises:
        ValueError for an unknown algorithm, arrivals that are missing, or signals that cannot be used.

    Example:
        >>> samples, rirs = paper.track("KF-A_dtw", feed, mic, room.rir(path[0], 320), room.rir(path[-1], 320))
        >>> bool(streamrir.misalignment_db(rirs[30], room.rir(path[samples[30]], 320)) < -15)
        True
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"algorithm must be one of {', '.join(ALGORITHMS)}, not {algorithm!r}.")
    feeds, mics = as_pair(feed, mic, mics=1, loudspeakers=1)
    route = _route(algorithm, [start_rir, end_rir], arrivals_s, (len(feeds) - 1) / samplerate, samplerate)
    noises = {
        "process_noise": process_noise,
        "measurement_noise": measurement_noise,
        "initial_covariance": initial_covariance,
    }
    initial = route.rirs[0, 0]
    taps = len(initial)
    block = Settings(samplerate, taps, "paper", omega, process_noise, measurement_noise, initial_covariance).block

    if literal or algorithm == "LI-A":
        matrix = np.eye(taps)
        if route.legs:  # with no observations to hold it, only a truncated A keeps LI-A from growing
            is_cut = algorithm == "LI-A"
            matrix = route.legs[0][0].matrix(taps, omega=omega, fill_empty_rows=fill_empty_rows, truncate=is_cut)
        if algorithm == "LI-A":
            steps = _interpolate(initial, matrix, omega, len(feeds))
        else:
            steps = literal_filter(feeds[:, 0], mics[:, 0], initial, matrix, omega=omega, **noises)
        with one_blas_thread():  # keep the last step of each block, which is what the stream publishes
            kept = {sample // block: (sample, rir) for sample, rir in steps}.values()
        return np.array([sample for sample, _ in kept]), np.array([rir for _, rir in kept])

    stream = RIRStream(
        samplerate, taps, route, omega, method="paper", mics=1, fill_empty_rows=fill_empty_rows, **noises
    )
    return track_whole(stream, feeds, mics)


def _route(algorithm: str, rirs: list[ArrayLike], arrivals_s: ArrayLike | None, seconds: float, rate: int) -> Route:
    if algorithm == "KF-alpha":
        return Route.from_rirs(rirs[:1], [0], rate)
    if algorithm == "KF-A_dtw":
        return Route.from_rirs(rirs, [0, seconds], rate)
    if arrivals_s is None:
        raise InputError(f"{algorithm} needs arrivals_s: each reflection's arrival time at both ends.")
    return Route.from_arrivals(rirs, arrivals_s, [0, seconds], rate)


def _interpolate(rir: Array, matrix: Array, omega: int, frames: int) -> Iterator[tuple[int, Array]]:
    """The filter with no observations: ĥ(l) = Aˡ h(0)."""
    for sample in range(omega, frames, omega):
        rir = matrix @ rir
        yield sample, rir
