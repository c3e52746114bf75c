"""A route: static RIRs at waypoints, when the microphone passes them, and a transition for each leg."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from streamrir.basics.errors import InputError
from streamrir.basics.resampling import resample_rir
from streamrir.basics.signals import MAX_LOUDSPEAKERS, MAX_MICS, Array, Channels, as_channels, as_samplerate
from streamrir.basics.taps import fitted
from streamrir.motion import dtw
from streamrir.motion.arrivals import onset
from streamrir.motion.transition import REFLECTION_WIDTH, Transition

# DTW looks at the early part only: later on reflections cross, and its cost grows with the square.
EARLY_PART_S = 0.064
MAX_DTW_TAPS = 3072
LEAD_IN_S = 0.016  # more silence than this before the direct sound is system latency, and is skipped


@dataclass(frozen=True, eq=False)
class Leg:
    """The straight stretch between two waypoints, for one microphone and loudspeaker."""

    transition: Transition  # one step is one sample
    start_rir: Array  # the taps that DTW compared, from `first_tap` on
    end_rir: Array
    first_tap: int
    warp_path: Array  # rows of (tap in end_rir, tap in start_rir); empty for an analytical leg

    @property
    def cost(self) -> Array:
        """DTW's accumulated cost, (end taps, start taps). Computed anew, as it is large."""
        return dtw.accumulated_cost(self.start_rir, self.end_rir)[1:, 1:]

    def matrix(self, taps: int, *, omega: int = 1, fill_empty_rows: bool = False, truncate: bool = False) -> Array:
        """The transition matrix that advances the RIR by `omega` samples."""
        coarse = Transition(self.transition.reflections, self.transition.steps / omega)
        return coarse.matrix(taps, fill_empty_rows=fill_empty_rows, truncate=truncate)


@dataclass(frozen=True, eq=False)
class Route:
    """What is known of the microphone's path. Build one with `from_rirs` or `streamrir.read_route`.

    The microphone rests at the first waypoint until that waypoint's time, and at the last one
    afterwards. A route of one waypoint gives the initial RIR and nothing else.
    """

    rirs: Array  # (waypoints, channels, taps): each microphone's loudspeakers in turn; one microphone's serve all
    times_s: Array  # on the mic signal's clock
    samplerate: int
    positions_m: Array | None  # (waypoints, 3)
    legs: tuple[tuple[Leg, ...], ...]  # legs[leg][channel]

    @classmethod
    def from_rirs(
        cls,
        rirs: Sequence[ArrayLike] | Array,
        times_s: ArrayLike,
        samplerate: int,
        *,
        positions_m: ArrayLike | None = None,
    ) -> "Route":
        """Run DTW between each RIR and the next. They need a common time origin.

        Each is (taps,), (taps, mics) or (taps, mics, loudspeakers).
        """
        samplerate = as_samplerate(samplerate)
        stacked, times = _stack(rirs), _times(times_s, len(rirs))
        legs = tuple(
            tuple(_dtw_leg(start, end, steps, samplerate) for start, end in zip(*ends, strict=True))
            for ends, steps in zip(pairwise(stacked), np.diff(times) * samplerate, strict=True)
        )
        return cls(stacked, times, samplerate, _positions(positions_m, len(times)), legs)

    @classmethod
    def from_arrivals(
        cls,
        rirs: Sequence[ArrayLike] | Array,
        arrivals_s: ArrayLike,
        times_s: ArrayLike,
        samplerate: int,
        *,
        width: float = REFLECTION_WIDTH,
    ) -> "Route":
        """The paper's analytical transitions for one microphone, from (waypoints, reflections) arrival times.

        `width` is 2ε in samples. Warns when the reflections' intervals overlap.
        """
        samplerate = as_samplerate(samplerate)
        stacked, times = _stack(rirs), _times(times_s, len(rirs))
        arrivals = np.asarray(arrivals_s, float) * samplerate
        if arrivals.ndim != 2 or len(arrivals) != len(times) or stacked.shape[1] != 1:
            raise InputError("Give mono RIRs, and arrivals_s shaped (waypoints, reflections).")
        legs = []
        for index, steps in enumerate(np.diff(times) * samplerate):
            transition = Transition.from_arrivals(arrivals[index], arrivals[index + 1], steps, width=width)
            legs.append((Leg(transition, stacked[index, 0], stacked[index + 1, 0], 0, np.empty((0, 2), int)),))
        return cls(stacked, times, samplerate, None, tuple(legs))


def check_route(route: Route | None, channels: Channels | None = None) -> None:
    if route is not None and not isinstance(route, Route):
        raise InputError(f"route must be a Route, from Route.from_rirs or read_route, not {route!r}.")
    if route and channels and route.rirs.shape[1] not in (channels.loudspeakers, channels.mics * channels.loudspeakers):
        mics, loudspeakers = channels
        raise InputError(
            f"The route's RIRs have {route.rirs.shape[1]} channels, but there are {mics} microphones"
            + f" and {loudspeakers} loudspeakers; give a channel for each loudspeaker, microphone by microphone"
            * (loudspeakers > 1)
            + "."
        )


def at_samplerate(route: Route, samplerate: int) -> Route:
    if route.samplerate == samplerate:
        return route
    rirs = [resample_rir(rir.T, route.samplerate, samplerate) for rir in route.rirs]
    return Route.from_rirs(rirs, route.times_s, samplerate, positions_m=route.positions_m)


def waypoint_rirs(route: Route, index: int, channels: Channels, taps: int) -> Array:
    """(mics, loudspeakers, taps) at one waypoint, cut or padded with zeros."""
    rirs = route.rirs[index].reshape(-1, channels.loudspeakers, route.rirs.shape[2])
    return fitted(np.broadcast_to(rirs, (*channels, rirs.shape[2])), taps)


def _dtw_leg(start: Array, end: Array, steps: float, samplerate: int) -> Leg:
    earliest, latest = sorted([onset(start), onset(end)])
    first = max(0, earliest - round(LEAD_IN_S * samplerate))
    stop = min(latest + round(EARLY_PART_S * samplerate), first + MAX_DTW_TAPS)
    start, end = start[first:stop], end[first:stop]
    path = dtw.warp_path(dtw.accumulated_cost(start, end))
    transition = dtw.dtw_transition(np.pad(start, (first, 0)), np.pad(end, (first, 0)), path + first, steps)
    return Leg(transition, start, end, first, path)


def _stack(rirs: Sequence[ArrayLike] | Array) -> Array:
    checked = [
        as_channels(f"RIR {index + 1}", _flat(rir), np.float64, MAX_MICS * MAX_LOUDSPEAKERS)
        for index, rir in enumerate(rirs)
    ]
    if not checked:
        raise InputError("A route needs at least one RIR.")
    for index, rir in enumerate(checked):
        if not rir.any():
            raise InputError(f"RIR {index + 1} of the route is empty or all zeros; measure it again.")
        if rir.shape[1] != checked[0].shape[1]:
            raise InputError(f"RIR {index + 1} has {rir.shape[1]} channels, but RIR 1 has {checked[0].shape[1]}.")
    taps = max(len(rir) for rir in checked)
    return np.stack([np.pad(rir, ((0, taps - len(rir)), (0, 0))).T for rir in checked])


def _flat(rir: ArrayLike) -> ArrayLike:
    return rir.reshape(len(rir), -1) if isinstance(rir, np.ndarray) and rir.ndim == 3 else rir


def _times(times_s: ArrayLike, waypoints: int) -> Array:
    times = np.array(times_s, float)
    if times.shape != (waypoints,):
        raise InputError(f"times_s must hold one time for each of the {waypoints} RIRs, not {times_s!r}.")
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"times_s must be finite and rise from each waypoint to the next, not {times_s!r}.")
    return times


def _positions(positions_m: ArrayLike | None, waypoints: int) -> Array | None:
    if positions_m is None:
        return None
    positions = np.array(positions_m, float)
    if positions.shape != (waypoints, 3) or not np.isfinite(positions).all():
        raise InputError(f"positions_m must be finite and shaped ({waypoints}, 3), not {positions.shape}.")
    return positions
