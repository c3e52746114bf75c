"""Offline smoothing: use the whole recording for every estimate."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array
from streamrir.files.pair import ArrayPair
from streamrir.frontend.clock.known import AUTO, given_clock
from streamrir.frontend.plan import Plan
from streamrir.frontend.prescan import prescanned, still_if_swept
from streamrir.methods.catalogue import builder_for
from streamrir.motion.route import Route
from streamrir.report.errors import InputError
from streamrir.report.events import Event
from streamrir.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, check_channels
from streamrir.streaming.pipeline import Pipeline


@dataclass(frozen=True, eq=False)
class Smoothed:
    """What `smooth` returns."""

    rirs: Array  # (snapshots, mics, taps), or (snapshots, mics, loudspeakers, taps) for a feed of several channels
    samples: Array  # the mic sample of each snapshot
    residual: Array  # shaped like the mic, and lined up with it
    held_out_db: Array  # (mics,): mic power over prediction error, on samples that were not fitted
    speed_m_s: float  # the microphone's top speed, as found or given
    events: list[Event] = field(default_factory=list)  # dropouts, disturbances and the like, earliest first
    warnings: list[str] = field(default_factory=list)  # what needs action, such as that the route does not fit
    clock_ppm: float | None = None  # as given or measured; None if the sound does not tell


def smooth(
    feed: ArrayLike,
    mic: ArrayLike,
    samplerate: int = DEFAULT_SAMPLERATE,
    taps: int = DEFAULT_TAPS,
    route: Route | None = None,
    *,
    speed_m_s: float | None = None,
    clock_ppm: float | str = AUTO,
) -> Smoothed:
    """Estimate the RIR along a whole recording, far more accurately than a stream can in a real room.

    The signals must be lined up, as for `RIRStream`. The reverberation is modelled in full, and `taps`
    of it are returned, up to 2 s. The noise, the decay and, unless it is given, the top speed come from the data.
    For files, long recordings or an unknown delay, use `replay(..., method="smooth")`.

    Args:
        feed: (frames,) or (frames, loudspeakers).
        mic: (frames,) or (frames, mics).
        samplerate: Of both, in Hz.
        taps: The length of the RIRs, in samples.
        route: Known RIRs or positions along the path.
        speed_m_s: The top speed if it is known; 0 for a still microphone, which a single sweep implies.
        clock_ppm: By how much the mic's clock runs fast, which is taken out. "auto" measures it where the mic rests.

    Returns:
        a `Smoothed`.

    Raises:
        ValueError if the signals are empty, not finite or of different lengths, or an argument is out of range.

    Example:
        >>> smoothed = streamrir.smooth(feed, mic, 16000, taps=320)
        >>> smoothed.rirs.shape, round(smoothed.speed_m_s, 1)
        ((63, 1, 320), 0.2)
    """
    plan = Plan(Settings(samplerate, taps, "smooth", speed_m_s=speed_m_s), route)
    pair = ArrayPair(feed, mic, plan.settings.samplerate)
    if not pair.duration_s:
        raise InputError("There is nothing to smooth: the signals are empty.")
    check_channels(plan.settings, pair.channels)
    plan = still_if_swept(plan, pair)
    builder_for(plan.settings)  # compiled together with what the clock and the room need, it is ready sooner
    plan = prescanned(plan, pair, given_clock(clock_ppm))
    pipeline = Pipeline(plan, pair.channels)
    outcomes = [*pipeline.push(pair.feed, pair.mic), *pipeline.finish()]
    estimates = [each.estimate for each in outcomes if each.step.is_snapshot]
    figures = pipeline.method.figures
    return Smoothed(
        np.array([estimate.rir for estimate in estimates], np.float32),
        np.array([estimate.sample for estimate in estimates]),
        np.concatenate([each.output for each in outcomes], dtype=np.float32).reshape(np.shape(mic)),
        figures["held_out_db"],
        figures["top_speed_m_s"],
        pipeline.front_end.events,
        pipeline.warnings,
        pipeline.front_end.clock_ppm,
    )
