"""Runs the chosen tracker block by block, and turns its steps into estimates with health figures."""

from typing import NamedTuple

import numpy as np

from streamrir.basics.blas import one_blas_thread
from streamrir.basics.errors import InputError
from streamrir.basics.metrics import ratio_db
from streamrir.basics.settings import Settings
from streamrir.basics.signals import Array
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.methods.interface import Step, Tracker
from streamrir.methods.paper.blockwise import PaperTracker
from streamrir.motion.route import Route, at_samplerate
from streamrir.streaming.estimates import Estimate

ECHO_MEMORY = 0.94  # a block; echo reduction is taken over about a quarter of a second


class Outcome(NamedTuple):
    estimate: Estimate
    residual: Array  # (heard, mics)


def check_route(route: Route | None, mics: int | None = None) -> None:
    if route is not None and not isinstance(route, Route):
        raise InputError(f"route must be a Route, from Route.from_rirs or read_route, not {route!r}.")
    if route and mics and route.rirs.shape[1] not in (1, mics):
        raise InputError(f"The route's RIRs have {route.rirs.shape[1]} channels, but there are {mics} microphones.")


def make_tracker(settings: Settings, mics: int, route: Route | None) -> Tracker:
    check_route(route, mics)
    shape = settings.taps, mics, settings.block, route and at_samplerate(route, settings.samplerate)
    noises = {name: getattr(settings, name) for name in ("process_noise", "measurement_noise", "initial_covariance")}
    if settings.method == "paper":
        return PaperTracker(*shape, omega=settings.omega, fill_empty_rows=settings.fill_empty_rows, **noises)
    return AdaptiveTracker(*shape, omega=settings.omega, samplerate=settings.samplerate, **noises)


class Health:
    """Adds the figures that a user without ground truth can judge an estimate by."""

    def __init__(self, samplerate: int, mics: int) -> None:
        self._samplerate = samplerate
        self._powers = np.zeros((2, mics))  # of the mic and of the residual

    def outcome(self, step: Step, mic: Array, heard: int, delay_samples: int) -> Outcome:
        """`mic` is the block that `step` belongs to, as (mics, block)."""
        both = np.array([mic, step.residual])
        both -= both.sum(axis=2, keepdims=True) / mic.shape[1]  # a DC offset is no echo, and would hide it
        self._powers = ECHO_MEMORY * self._powers + np.vecdot(both, both)
        uncertainty = ratio_db(step.error_energy, np.vecdot(step.rirs, step.rirs) + step.error_energy)
        reduction = ratio_db(*self._powers)
        estimate = Estimate(
            step.sample, self._samplerate, delay_samples, step.rirs, step.delay_rates, reduction, uncertainty
        )
        return Outcome(estimate, step.residual.T[:heard])


class Engine:
    def __init__(self, tracker: Tracker, samplerate: int, mics: int) -> None:
        self.tracker = tracker
        self._mic = np.zeros((mics, tracker.mic_span), np.float32)
        self._health = Health(samplerate, mics)

    def push(self, feed: Array, mic: Array, start: int, heard: int, delay_samples: int = 0) -> list[Outcome]:
        """Take the tracker's span of feed and a (block, mics) `mic`. A causal tracker gives one outcome."""
        self._mic = np.concatenate([self._mic[:, len(mic) :], mic.T], axis=1)
        with one_blas_thread():
            step = self.tracker.step(feed, self._mic, start, heard)
        return [self._health.outcome(step, mic.T, heard, delay_samples)]
