"""A route: static RIRs at waypoints, when the microphone passes them, and a transition for each leg."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.resampling import resample_rir
from streamrir.dsp.responses import resized
from streamrir.dsp.signals import MAX_LOUDSPEAKERS, MAX_MICS, Array, Channels, as_channels, as_samplerate
from streamrir.motion import dtw
from streamrir.motion.arrivals import onset
from streamrir.motion.log import Log, are_waypoints, unwrapped
from streamrir.motion.path import MicPath
from streamrir.motion.rows import Rows, are_strays
from streamrir.motion.transition import REFLECTION_WIDTH, Transition
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_SAMPLERATE

# DTW looks at the early part only: later on reflections cross, and its cost grows with the square.
EARLY_PART_S = 0.064
MAX_DTW_TAPS = 3072
SHORTEST_LEG_S = 0.09  # DTW sees whole samples, and in less the reflections have moved by hardly one
LEAD_IN_S = 0.016  # more silence than this before the direct sound is system latency, and is skipped


@dataclass(frozen=True, eq=False)
class Leg:
    """The straight stretch between two waypoints, for one microphone and loudspeaker."""

    transition: Transition  # a `paper.Transition`, whose step is one sample
    start_rir: Array  # the taps that DTW compared, from `first_tap` on
    end_rir: Array  # likewise
    first_tap: int  # of the route's RIRs
    warp_path: Array  # rows of (tap in end_rir, tap in start_rir); empty for an analytical leg

    @property
    def cost(self) -> Array:
        """DTW's accumulated cost, (end taps, start taps). Computed anew, as it is large."""
        return dtw.accumulated_cost(self.start_rir, self.end_rir)[1:, 1:]

    def matrix(self, taps: int, *, omega: int = 1, fill_empty_rows: bool = False, truncate: bool = False) -> Array:
        """The (taps, taps) transition matrix that advances the RIR by `omega` samples."""
        coarse = Transition(self.transition.reflections, self.transition.steps / omega)
        return coarse.matrix(taps, fill_empty_rows=fill_empty_rows, truncate=truncate)


@dataclass(frozen=True, eq=False)
class Route:
    """What is known of the microphone's path. Build one with `from_rirs`, `from_positions`, `from_azimuths` or
    `streamrir.read_route`.

    The microphone rests at the first waypoint until that waypoint's time, and at the last one
    afterwards. A route of one waypoint gives the initial RIR and nothing else. In a position log, few
    waypoints or none have an RIR, and the legs join those that do.

    Raises:
        ValueError, from each of its builders, for times that do not rise, an RIR of zeros, or shapes that do not match.

    Example:
        >>> route = streamrir.Route.from_rirs([room.rir(path[0], 320), room.rir(path[-1], 320)], [0, 1], 16000)
        >>> route.legs[0][0].matrix(320).shape
        (320, 320)
    """

    rirs: Array  # (waypoints, channels, taps): each microphone's loudspeakers in turn; one microphone's serve all
    times_s: Array  # on the mic signal's clock
    samplerate: int  # of the RIRs, in Hz
    positions_m: Array | None  # (waypoints, 3), or None
    legs: Sequence[tuple[Leg, ...]]  # a `Leg` for each pair of RIRs, and each channel: legs[leg][channel]
    rir_rows: Array | None = None  # which waypoints `rirs` belong to, if not to all
    notes: tuple[str, ...] = ()  # on how its file was read
    azimuths_deg: Array | None = None  # (waypoints,) of a turntable, without its wraps at 360, or None
    lines: Array | None = None  # (waypoints,): each one's line in its file, or 0 if that gave no position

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
        stacked = _stack(rirs)
        times = _times(times_s, len(rirs))
        positions = _positions(positions_m, len(times))
        return cls(stacked, times, samplerate, positions, _DtwLegs(stacked, times, samplerate))

    @classmethod
    def from_positions(cls, times_s: ArrayLike, positions_m: ArrayLike) -> "Route":
        """A position log, as (waypoints,) and (waypoints, 3), with no RIRs."""
        times = _times(times_s, max(np.size(times_s), 1))
        positions = _positions(np.asarray(positions_m, float), len(times))
        return cls(np.zeros((0, 1, 0)), times, DEFAULT_SAMPLERATE, positions, (), np.zeros(0, int))

    @classmethod
    def from_azimuths(cls, times_s: ArrayLike, azimuths_deg: ArrayLike) -> "Route":
        """A turntable's log, as two (waypoints,). Anticlockwise seen from above is positive, and angles may wrap."""
        times = _times(times_s, max(np.size(times_s), 1))
        azimuths = np.array(azimuths_deg, float)
        if azimuths.shape != times.shape or not np.isfinite(azimuths).all():
            raise InputError(f"azimuths_deg must be finite and shaped {times.shape}, not {azimuths.shape}.")
        return cls(np.zeros((0, 1, 0)), times, DEFAULT_SAMPLERATE, None, (), np.zeros(0, int), (), unwrapped(azimuths))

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
        stacked = _stack(rirs)
        times = _times(times_s, len(rirs))
        arrivals = np.asarray(arrivals_s, float) * samplerate
        if arrivals.ndim != 2 or len(arrivals) != len(times) or stacked.shape[1] != 1:
            raise InputError("Give mono RIRs, and arrivals_s shaped (waypoints, reflections).")
        legs = []
        for index, steps in enumerate(np.diff(times) * samplerate):
            transition = Transition.from_arrivals(arrivals[index], arrivals[index + 1], steps, width=width)
            legs.append((Leg(transition, stacked[index, 0], stacked[index + 1, 0], 0, np.empty((0, 2), int)),))
        analytical = _AnalyticalLegs(legs)
        analytical.arrivals_s = arrivals / samplerate
        analytical.width = width
        return cls(stacked, times, samplerate, None, analytical)


class _AnalyticalLegs(tuple[tuple[Leg, ...], ...]):
    """With what they were made from, so that they can be made again for other RIRs."""

    arrivals_s: Array
    width: float


class _DtwLegs(Sequence[tuple[Leg, ...]]):
    """Each is found when it is first asked for, as a route may be resampled and fitted before any is."""

    def __init__(self, rirs: Array, times_s: Array, samplerate: int) -> None:
        self._rirs = rirs
        self._steps = np.diff(times_s) * samplerate
        self._samplerate = samplerate
        self._found: dict[int, tuple[Leg, ...]] = {}

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(leg := range(len(self))[index], range):
            return tuple(self[each] for each in leg)
        if leg not in self._found:
            ends = zip(self._rirs[leg], self._rirs[leg + 1], strict=True)
            self._found[leg] = tuple(_dtw_leg(start, end, self._steps[leg], self._samplerate) for start, end in ends)
        return self._found[leg]


def measured_part(route: Route) -> Route | None:
    """What a method needs: the waypoints that have an RIR, without those that crowd the one before."""
    times_s = route.times_s if route.rir_rows is None else route.times_s[route.rir_rows]
    if not len(times_s):
        return None
    kept = [0]
    for row in range(1, len(times_s)):
        gap_s = min(times_s[row] - times_s[kept[-1]], times_s[-1] - times_s[row])
        if gap_s >= SHORTEST_LEG_S or row == len(times_s) - 1:
            kept.append(row)
    if len(kept) < len(times_s) and isinstance(route.legs, _DtwLegs):
        return Route.from_rirs(route.rirs[kept].mT, times_s[kept], route.samplerate)
    return Route(route.rirs, times_s, route.samplerate, None, route.legs)


def path_of(route: Route) -> MicPath | None:
    if route.positions_m is None:
        return None
    if route.rir_rows is None:
        return MicPath(route.times_s, route.positions_m)
    rows, is_stray = rows_of(route)
    return MicPath.from_log(rows.times_s[~is_stray], rows.values[~is_stray])


def rows_of(route: Route) -> tuple[Rows, Array]:
    """Those that give a position or an angle, and which of them cannot be true."""
    values = np.asarray(route.positions_m) if route.azimuths_deg is None else route.azimuths_deg[:, None]
    numbers = 1 + np.arange(len(values)) if route.lines is None else route.lines
    rows = Rows(route.times_s, values, numbers, route.lines is not None).only(numbers > 0)
    is_checked = route.azimuths_deg is None and not are_waypoints(rows.times_s)
    return rows, are_strays(rows.times_s, rows.values) if is_checked else np.zeros(len(rows.times_s), bool)


def log_of(route: Route, may_rest: bool = False) -> Log | None:
    """None unless it has positions or angles that change, or that may rest."""
    values = route.positions_m if route.azimuths_deg is None else route.azimuths_deg
    if values is None or not (may_rest or np.ptp(values, axis=0).any()):
        return None
    rows, is_stray = rows_of(route)
    if len(rows.times_s) == 1:
        return Log.through(rows.times_s[0] + np.array([-1, 0]), rows.values[[0, 0]])
    return Log.of(rows.only(~is_stray))


def check_route(route: Route | None, channels: Channels | None = None) -> None:
    if route is not None and not isinstance(route, Route):
        raise InputError(f"route must be a Route, from Route.from_rirs or read_route, not {route!r}.")
    if route and channels and route.rirs.shape[1] not in (channels.loudspeakers, channels.mics * channels.loudspeakers):
        mics, loudspeakers = channels
        raise InputError(
            f"The route's RIRs have {route.rirs.shape[1]} channels, but there are {mics} microphones"
            + (
                f" and {loudspeakers} loudspeakers; give a channel for each loudspeaker, microphone by microphone"
                if loudspeakers > 1
                else ""
            )
            + "."
        )


def at_samplerate(route: Route, samplerate: int) -> Route:
    if route.samplerate == samplerate:
        return route
    rirs = [resample_rir(rir.T, route.samplerate, samplerate) for rir in route.rirs]
    return replace(with_rirs(route, rirs, samplerate), positions_m=route.positions_m)


def with_rirs(route: Route, rirs: list[Array], samplerate: int, later_s: ArrayLike = 0.0) -> Route:
    """The same kind of route through (taps, channels) RIRs that are at another rate, or each so much later."""
    if not isinstance(route.legs, _AnalyticalLegs):
        return Route.from_rirs(rirs, route.times_s, samplerate)
    arrivals_s = route.legs.arrivals_s + np.reshape(later_s, (-1, 1))
    width = route.legs.width * max(samplerate / route.samplerate, 1)  # a pulse is as wide as the lower rate makes it
    with warnings.catch_warnings(action="ignore"):  # of overlaps, as when the route was made
        return Route.from_arrivals(rirs, np.maximum(arrivals_s, 0), route.times_s, samplerate, width=width)


def waypoint_rirs(route: Route, index: int, channels: Channels, taps: int) -> Array:
    """(mics, loudspeakers, taps) at one waypoint, cut or padded with zeros."""
    rirs = route.rirs[index].reshape(-1, channels.loudspeakers, route.rirs.shape[2])
    return resized(np.broadcast_to(rirs, (*channels, rirs.shape[2])), taps)


def _dtw_leg(start: Array, end: Array, steps: float, samplerate: int) -> Leg:
    earliest, latest = sorted([onset(start), onset(end)])
    first = max(0, earliest - round(LEAD_IN_S * samplerate))
    stop = min(latest + round(EARLY_PART_S * samplerate), first + MAX_DTW_TAPS)
    start, end = start[first:stop], end[first:stop]
    path = dtw.warp_path(dtw.accumulated_cost(start, end))
    transition = dtw.dtw_transition(np.pad(start, (first, 0)), np.pad(end, (first, 0)), path + first, steps)
    return Leg(transition, start, end, first, path)


def _stack(rirs: Sequence[ArrayLike] | Array) -> Array:
    most = MAX_MICS * MAX_LOUDSPEAKERS
    checked = [as_channels(f"RIR {number}", _flat(rir), np.float64, most) for number, rir in enumerate(rirs, 1)]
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
        raise InputError(f"times_s must hold one time for each of the {waypoints} waypoints, not {times_s!r}.")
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
