"""Offline smoothing: use the whole recording for every estimate."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from streamrir.basics.errors import InputError
from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, check_channels
from streamrir.basics.signals import Array, Channels, as_pair
from streamrir.methods.catalogue import suited_to_room
from streamrir.motion.route import Route
from streamrir.streaming.pipeline import Pipeline
from streamrir.streaming.plan import Plan


@dataclass(frozen=True, eq=False)
class Smoothed:
    """What `smooth` returns."""

    rirs: Array  # (snapshots, mics, taps), or (snapshots, mics, loudspeakers, taps) for a feed of several channels
    samples: Array  # the mic sample of each snapshot
    residual: Array  # shaped like the mic, and lined up with it
    held_out_db: Array  # (mics,): mic power over prediction error, on samples that were not fitted
    speed_m_s: float  # the microphone's top speed, as found or given


def smooth(
    feed: ArrayLike,
    mic: ArrayLike,
    samplerate: int = DEFAULT_SAMPLERATE,
    taps: int = DEFAULT_TAPS,
    route: Route | None = None,
    *,
    speed_m_s: float | None = None,
) -> Smoothed:
    """Estimate the RIR along a whole recording, far more accurately than a stream can in a real room.

    The signals must be lined up, as for `RIRStream`. The reverberation is modelled in full, and `taps`
    of it are returned, up to 2 s. The noise, the decay and, unless it is given, the top speed come from the data.
    For files, long recordings or an unknown delay, use `replay(..., method="smooth")`.
    """
    plan = Plan(Settings(samplerate, taps, "smooth", speed_m_s=speed_m_s), route)
    sent, heard = as_pair(feed, mic)
    if not len(heard):
        raise InputError("There is nothing to smooth: the signals are empty.")
    channels = Channels(heard.shape[1], sent.shape[1])
    check_channels(plan.settings, channels)
    pipeline = Pipeline(
        replace(plan, settings=suited_to_room(plan.settings, channels, lambda: (sent, heard))), channels
    )
    outcomes = [*pipeline.push(sent, heard), *pipeline.finish()]
    estimates = [each.estimate for each in outcomes if each.step.is_snapshot]
    figures = pipeline.method.figures
    return Smoothed(
        np.array([estimate.rir for estimate in estimates], np.float32),
        np.array([estimate.sample for estimate in estimates]),
        np.concatenate([each.residual for each in outcomes], dtype=np.float32).reshape(np.shape(mic)),
        figures["held_out_db"],
        figures["top_speed_m_s"],
    )
