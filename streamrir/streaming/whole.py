"""Offline smoothing: use the whole recording for every estimate."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrir.alignment.aligner import Aligner
from streamrir.basics.blas import one_blas_thread
from streamrir.basics.errors import InputError
from streamrir.basics.metrics import ratio_db
from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings
from streamrir.basics.signals import Array, as_pair
from streamrir.methods.interface import Step
from streamrir.methods.smooth.offline import Smoother
from streamrir.motion.route import Route, at_samplerate
from streamrir.streaming.pipeline import Health, Outcome, check_route

MAX_SPEED_M_S = 10.0


@dataclass(frozen=True, eq=False)
class Smoothed:
    """What `smooth` returns."""

    rirs: Array  # (snapshots, mics, taps)
    samples: Array  # the mic sample of each snapshot
    residual: Array  # shaped like the mic, and lined up with it
    held_out_db: Array  # (mics,): mic power over prediction error, on samples that were not fitted
    speed_m_s: float  # the microphone's top speed, as found or given


def check_speed(speed_m_s: float | None) -> None:
    if speed_m_s is not None and not 0 < speed_m_s <= MAX_SPEED_M_S:
        raise InputError(f"speed must be above 0 and at most {MAX_SPEED_M_S} m/s, not {speed_m_s}.")


class SmoothingEngine:
    """Like `Engine`, but each block's outcome comes seconds later."""

    def __init__(self, settings: Settings, mics: int, route: Route | None, speed_m_s: float | None) -> None:
        self.tracker = Smoother(
            settings.taps, mics, settings.block, route, samplerate=settings.samplerate, speed_m_s=speed_m_s
        )
        self._mic = np.zeros((mics, self.tracker.mic_span), np.float32)
        self._health = Health(settings.samplerate, mics)
        self._waiting: deque[tuple[Array, int, int]] = deque()

    @property
    def held_out_db(self) -> Array:
        return ratio_db(*self.tracker.held_out_energies)

    def push(self, feed: Array, mic: Array, start: int, heard: int, delay_samples: int) -> list[Outcome]:
        self._mic = np.concatenate([self._mic[:, len(mic) :], mic.T], axis=1)
        self._waiting.append((mic.T, heard, delay_samples))
        with one_blas_thread():
            return self._outcomes(self.tracker.push(feed, self._mic, start, heard))

    def finish(self) -> list[Outcome]:
        with one_blas_thread():
            return self._outcomes(self.tracker.finish())

    def _outcomes(self, steps: list[Step]) -> list[Outcome]:
        return [self._health.outcome(step, *self._waiting.popleft()) for step in steps]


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
    of it are returned. The noise, the decay and, unless it is given, the top speed come from the data.
    For files, long recordings or an unknown delay, use `replay(..., method="smooth")`.
    """
    settings = Settings(samplerate, taps)
    signals = as_pair(feed, mic)
    frames, mics = signals[1].shape
    check_speed(speed_m_s)
    check_route(route, mics)
    if not frames:
        raise InputError("There is nothing to smooth: the signals are empty.")
    engine = SmoothingEngine(settings, mics, route and at_samplerate(route, settings.samplerate), speed_m_s)
    aligner = Aligner(settings.samplerate, settings.taps, mics, follow=False)
    outcomes = []
    for blocks in (aligner.push(*signals), aligner.finish()):
        for block in blocks:
            window = aligner.feed_for(block, engine.tracker.feed_span)
            outcomes += engine.push(window, block.mic, block.start, block.heard, 0)
    estimates, residuals = zip(*outcomes, *engine.finish(), strict=True)
    return Smoothed(
        np.array([estimate.rir for estimate in estimates], np.float32),
        np.array([estimate.sample for estimate in estimates]),
        np.concatenate(residuals, dtype=np.float32).reshape(np.shape(mic)),
        engine.held_out_db,
        engine.tracker.top_speed_m_s,
    )
