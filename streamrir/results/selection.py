"""Some of a run's RIRs, on one time origin.

The delay follows a microphone that comes nearer, so tap 0 is not the same moment in every snapshot. Other programs
ignore such delays, so here those steps are undone. A jump was the sound card's doing, and stays out.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamrir.dsp.octaves import USABLE_DB, USABLE_FRACTION
from streamrir.dsp.signals import Array, Channels
from streamrir.files.sofa import Selection
from streamrir.report.errors import InputError
from streamrir.runs.reader import Run, first_taps

MAX_VALUES = 2**27  # a gigabyte in double precision; a .mat variable ends at 2 GB
SAME_PLACE_M, SHORTEST_REST_S = 5e-4, 0.3
EVENT_REACH_S = 0.1  # a smoothed RIR rests on the audio this far to each side
WEAK_DB = USABLE_DB + 4  # from there on, T20 is more than 5% short
NAMED_TIMES = 4  # in one warning


def choose_times(
    run: Run, times_s: Sequence[float] = (), every_s: float | None = None, every_m: float | None = None
) -> Array | None:
    """The times that one of the three choices stands for; None for every snapshot."""
    if bool(times_s) + (every_s is not None) + (every_m is not None) > 1:
        raise InputError("Give only one of --time, --every and --spacing.")
    if not len(run.samples):
        raise InputError(f"{run.folder} holds no snapshots.")
    end_s = run.duration_s
    if every_s is not None:
        return steps("--every", every_s, 0, end_s)
    if every_m is not None:
        distances = steps("--spacing", every_m, *run.distance_at([0, end_s]))
        return np.clip([_best_time_s(run, each) for each in distances], 0, end_s)
    return np.array(times_s, float) if times_s else None


def _best_time_s(run: Run, distance_m: float) -> float:
    """Where a log rests, the middle of the rest; its first moment may be the recording's, which is known least."""
    near_m = np.clip(distance_m + np.array([-SAME_PLACE_M, SAME_PLACE_M]), 0, run.distance_at(np.inf))
    first_s, last_s = np.clip([run.time_at(distance_m=each) for each in near_m], 0, run.duration_s)
    return float(first_s + last_s) / 2 if last_s - first_s > SHORTEST_REST_S else run.time_at(distance_m=distance_m)


def steps(flag: str, step: float, first: float, last: float) -> Array:
    if not (step > 0 and math.isfinite(step) and (last - first) / step < 1e6):
        raise InputError(f"{flag} must be above zero and give under a million RIRs, not {step}.")
    return np.minimum(first + step * np.arange(int((last - first) / step + 1e-3) + 1), last)


def select(run: Run, times_s: Array | None) -> Selection:
    """Every snapshot, or the RIRs at these times. They grow by as many taps as the delay drifted."""
    chosen_s = run.times_s if times_s is None else times_s
    delays = run.delays_samples if times_s is None else np.array([run.delay_at(each) for each in times_s])
    firsts = first_taps(run, nearest_snapshots(run, chosen_s))
    shape = (len(chosen_s), *run.rirs.shape[1:-1], run.rirs.shape[-1] + int(firsts.max()))
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{len(chosen_s)} RIRs are too many for one export; thin them with --every or --spacing.")
    rirs = np.zeros(shape, np.float32)
    for at, first in enumerate(firsts):
        rirs[at, ..., first : first + run.rirs.shape[-1]] = run.rirs[at] if times_s is None else run.rir_at(times_s[at])
    return Selection(chosen_s, rirs, delays - firsts, run.position_at(chosen_s) if run.has_positions else None)


def weak_places(run: Run, times_s: Array | None) -> list[str]:
    """Warnings if some of these RIRs are far from usable within the run's usable bandwidth, as its ends may be.

    Or if a microphone has no such bandwidth.
    """
    if run.octave_uncertainty_db is None or "usable_hz" not in run.info:
        return []
    times_s = run.times_s if times_s is None else times_s
    centres = np.array(run.info["octaves_hz"])
    usable = [(low < centres) & (centres <= high) for low, high in (each or (0, 0) for each in run.info["usable_hz"])]
    weak_s = times_s[((run.octave_uncertainty_db[nearest_snapshots(run, times_s)] > WEAK_DB) & usable).any(axis=(1, 2))]
    warnings = _unusable(run.info)
    if len(weak_s):
        named = _named(weak_s, times_s)
        warnings.append(f"{named} have less than the run's usable bandwidth; `streamrir plot` shows how much.")
    return warnings


def _unusable(info: dict[str, Any]) -> list[str]:
    mics = [mic for mic, span_hz in enumerate(info["usable_hz"]) if not span_hz]
    if not mics:
        return []
    levels_db = np.array(info["octave_uncertainty_db"])[mics].min(axis=0)
    whose = f"microphone {', '.join(str(each + 1) for each in mics)}" if info["mics"] > 1 else "these RIRs"
    return [
        f"No octave of {whose} is usable, which takes {USABLE_DB:g} dB for {USABLE_FRACTION:.0%} of the run. The best "
        f"is at {info['octaves_hz'][levels_db.argmin()]} Hz, with an uncertainty of typically {levels_db.min():.0f} dB."
    ]


def touched_by_events(run: Run, times_s: Array | None) -> list[str]:
    """A warning for each kind of event that some of these RIRs lie in or next to."""
    times_s = run.times_s if times_s is None else times_s
    is_touched = dict[str, Array]()
    for kind, start_s, end_s, _ in run.events:
        is_near = (start_s - EVENT_REACH_S <= times_s) & (times_s <= end_s + EVENT_REACH_S)
        is_touched[kind] = is_near | is_touched.get(kind, False)
    return [
        f"{_named(times_s[which], times_s)} are touched by an event ({kind}), and less accurate."
        for kind, which in is_touched.items()
        if which.any()
    ]


def _named(some_s: Array, all_s: Array) -> str:
    named = ", ".join(f"{each:.2f}" for each in some_s[:NAMED_TIMES]) + (", ..." if len(some_s) > NAMED_TIMES else "")
    return f"{len(some_s)} of the {len(all_s)} RIRs, at {named} s,"


def picture_axis(run: Run, times_s: Array, by_time: bool = False) -> tuple[Array, str]:
    """A picture's horizontal axis and its label."""
    if run.has_positions and not by_time and np.ptp(distances := run.distance_at(times_s)) > 0:
        return distances, "Distance along the path (m)"
    return times_s, "Time (s)"


def check_channel(folder: Path, channels: Channels, mic: int, loudspeaker: int) -> None:
    for name, number, count in zip(("microphone", "loudspeaker"), (mic, loudspeaker), channels, strict=True):
        if not 1 <= number <= count:
            raise InputError(f"{folder} has no {name} {number}; it has {count}, counted from 1.")


def channels_of(run: Run) -> Channels:
    return Channels(run.rirs.shape[1], run.loudspeakers)


def nearest_snapshots(run: Run, times_s: Array) -> Array:
    return np.searchsorted((run.times_s[:-1] + run.times_s[1:]) / 2, times_s)
