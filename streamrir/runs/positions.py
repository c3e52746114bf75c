"""A run's route: how run.json holds it, attaching positions later, and handing a live run's on to its replays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamrir.files.pair import FilePair
from streamrir.files.recordings import ROUTE_FILE, live_info
from streamrir.frontend.plan import Plan
from streamrir.motion.path import MicPath
from streamrir.motion.route import Route, measured_part, path_of
from streamrir.report.errors import InputError
from streamrir.runs.reader import Run, stored_path
from streamrir.runs.writer import save_info

SPEED_RATIO = 4.0  # the audio tells a speed this well, ...
SLOWEST_M_S = 0.02  # ... and slower ones than this not apart


def describe_route(plan: Plan, start_after_s: float) -> dict[str, Any] | None:
    """As in run.json."""
    if plan.mic_path:
        return _describe(plan.mic_path.later(start_after_s))
    return {"times_s": (plan.route.times_s + start_after_s).tolist(), "positions_m": None} if plan.route else None


def attach(run: Run, route: Route, start_after_s: float, force: bool) -> tuple[MicPath, list[str]]:
    """Give a run the positions of this route. Returns them, and any warnings."""
    if not (mic_path := path_of(route)):
        raise InputError(" ".join(["The route has no positions; give it the columns x, y and z.", *route.notes]))
    if run.has_positions and not force:
        raise InputError(f"{run.folder} has positions already; pass --force to replace them.")
    if not np.isfinite(start_after_s):
        raise InputError(f"The route's start must be a time in seconds, not {start_after_s}.")
    mic_path = mic_path.later(start_after_s)
    save_info(run.folder, run.info | {"route": _describe(mic_path)})
    return mic_path, positions_mismatch(mic_path, run.duration_s, estimated_speed_m_s(run.info))


def estimated_speed_m_s(info: dict[str, Any]) -> float | None:
    """The top speed in a run.json, if the audio showed it and it was not just given."""
    return info.get("top_speed_m_s") if info["settings"].get("speed_m_s") is None else None


def keep_rirs(folder: Path, route: Route | None) -> None:
    """Store a live run's measured RIRs as they were given, for a replay at any rate."""
    if measured := route and measured_part(route):
        np.savez(folder / ROUTE_FILE, rirs=measured.rirs, times_s=measured.times_s, samplerate=measured.samplerate)


def with_live_route(plan: Plan, pair: FilePair) -> Plan:
    """If the mic file is a live run's, that run's RIRs and positions stand in for any that the plan lacks."""
    folder = pair.mic.path.parent
    if pair.mic.path.name != "mic.wav" or not (info := live_info(folder)) or not info.get("route"):
        return plan
    route = plan.route
    mic_path = plan.mic_path
    earlier_s = plan.start_after_s or 0
    if not mic_path and info["route"]["positions_m"]:
        mic_path = stored_path(info).later(-earlier_s)
    in_order = pair.mic.columns == sorted(pair.mic.columns)
    same_channels = in_order and pair.channels == (info["mics"], info.get("loudspeakers", 1))
    if not route and same_channels and (folder / ROUTE_FILE).exists() and info["settings"]["start_after_s"] is not None:
        with np.load(folder / ROUTE_FILE, allow_pickle=False) as kept:
            times_s = kept["times_s"] + info["settings"]["start_after_s"] - earlier_s
            route = Route.from_rirs(list(kept["rirs"].mT), times_s, int(kept["samplerate"]))
    taken = (["RIRs"] if route is not plan.route else []) + (["positions"] if mic_path is not plan.mic_path else [])
    notes = (f"The live run's {' and '.join(taken)} are used as the route.",) if taken else ()
    return replace(plan, route=route, mic_path=mic_path, notes=plan.notes + notes)


def _describe(mic_path: MicPath) -> dict[str, Any]:
    return {"times_s": mic_path.times_s.tolist(), "positions_m": mic_path.positions_m.tolist()}


def positions_mismatch(mic_path: MicPath, duration_s: float, estimated_m_s: float | None) -> list[str]:
    """`estimated_m_s` is the top speed that the audio showed, if the method can tell."""
    given_m_s = mic_path.top_speed_m_s(0, duration_s)
    first_s, last_s = mic_path.times_s[[0, -1]]
    if not given_m_s and mic_path.distances_m[-1]:
        return [
            f"The positions run from {first_s:.1f} to {last_s:.1f} s, and do not move in the recording's "
            f"{duration_s:.1f} s. Check the unit of their times, and --start-after."
        ]
    if estimated_m_s and max(given_m_s, estimated_m_s) > SPEED_RATIO * max(min(given_m_s, estimated_m_s), SLOWEST_M_S):
        return [
            f"The positions give a top speed of {given_m_s:.2g} m/s, but the sound changes as at "
            f"{estimated_m_s:.2g} m/s. Check their units and their times."
        ]
    return []
