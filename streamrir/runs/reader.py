"""Reads a run folder, finished or not."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.responses import slide
from streamrir.dsp.signals import TINY, Array
from streamrir.motion.path import MicPath
from streamrir.report.errors import InputError
from streamrir.report.events import Event
from streamrir.runs.writer import FORMAT_VERSION, HEALTH_COLUMNS, health_column
from streamrir.settings import LONGEST_BLOCK_S

NEIGHBOURS = 4  # snapshots in one interpolation; a straight line between two would dull the treble
OFF_PATH_M = 0.05  # a position further than this from the path has no known RIR


@dataclass(frozen=True, eq=False)
class Run:
    """A run's snapshots. `rirs` is mapped from disk, so a long run opens at once."""

    folder: Path  # that it was opened from
    info: dict[str, Any]  # the content of run.json
    rirs: Array  # (snapshots, mics, taps), or (snapshots, mics, loudspeakers, taps) if there are several
    samples: Array  # the mic sample of each snapshot
    delays_samples: Array  # how far the mic is behind the feed at tap 0 of each
    echo_reduction_db: Array  # (snapshots, mics): the ERLE
    uncertainty_db: Array  # (snapshots, mics): the expected misalignment
    octave_uncertainty_db: Array | None = None  # (snapshots, mics, octaves), at info["octaves_hz"]; not from 0.1.0

    @property
    def samplerate(self) -> int:
        """The working rate, in Hz."""
        return int(self.info["samplerate"])

    @property
    def loudspeakers(self) -> int:
        """How many there are."""
        return self.rirs.shape[2] if self.rirs.ndim == 4 else 1

    @property
    def times_s(self) -> Array:
        """`samples` in seconds."""
        return self.samples / self.samplerate

    @property
    def duration_s(self) -> float:
        """As far as there are snapshots."""
        last_s = self.times_s[-1] + LONGEST_BLOCK_S / 2 if len(self.samples) else 0
        return float(min(self.info.get("duration_s", last_s), last_s))

    @property
    def warnings(self) -> list[str]:
        """What needs action."""
        return list(self.info.get("warnings", []))

    @property
    def events(self) -> list[Event]:
        """Dropouts, disturbances and the like, earliest first. Runs from 0.2.0 and before list none."""
        return [Event(*map(each.get, Event._fields)) for each in self.info.get("events", [])]

    @property
    def has_positions(self) -> bool:
        """Whether places can be asked for."""
        return bool((self.info.get("route") or {}).get("positions_m"))

    def position_at(self, time_s: ArrayLike) -> Array:
        """The microphone's (..., 3) in metres, taking each leg as straight and steady. Needs a route with positions."""
        return self._mic_path.at(time_s)

    def distance_at(self, time_s: ArrayLike) -> Array:
        """Metres along the path."""
        return self._mic_path.distance_at(time_s)

    def time_at(self, *, distance_m: float | None = None, position_m: ArrayLike | None = None) -> float:
        """When the microphone first was this far along the path, or nearest to this x, y, z."""
        path = self._mic_path
        times, positions, distances = path.times_s, path.positions_m, path.distances_m
        if (distance_m is None) == (position_m is None):
            raise InputError("Give either distance_m or position_m.")
        along = _project(positions, distances, position_m) if distance_m is None else distance_m
        if not 0 <= along <= distances[-1] + 1e-9:
            raise InputError(f"{along:g} m is not on the path, which is {distances[-1]:g} m long.")
        after = min(int(np.searchsorted(distances, along)), len(times) - 1)
        leg = slice(max(after - 1, 0), after + 1)
        return float(np.interp(along, distances[leg], times[leg]))

    def rir_at(
        self, time_s: float | None = None, *, distance_m: float | None = None, position_m: ArrayLike | None = None
    ) -> Array:
        """The RIRs, shaped like a snapshot, at a time, a distance along the path, or a position on it.

        Raises:
            ValueError for a time outside the run, a place off the path, or a place in a run that has no positions.
        """
        if sum(each is not None for each in (time_s, distance_m, position_m)) != 1:
            raise InputError("Give one of time_s, distance_m and position_m.")
        if time_s is None:
            time_s = self.time_at(distance_m=distance_m, position_m=position_m)
        self.delay_at(time_s)  # refuses a time outside the run
        near, weights = interpolation(self.times_s, np.array([time_s]))
        rir = np.zeros(self.rirs.shape[1:], np.float32)
        firsts = first_taps(self, np.array(near))
        nearest = firsts[np.abs(self.times_s[near] - time_s).argmin()]
        for index, weight, first in zip(near, weights[:, 0], firsts, strict=True):  # all in the nearest one's taps
            rir += weight * slide(np.array(self.rirs[index]), first - nearest)
        return rir

    def delay_at(self, time_s: float) -> int:
        """The delay, in samples, of tap 0 of `rir_at(time_s)`."""
        times = self.times_s
        if not len(times):
            raise InputError(f"{self.folder} holds no snapshots.")
        if not 0 <= time_s <= times[-1] + LONGEST_BLOCK_S:
            raise InputError(f"{time_s:g} s is outside the run, which lasts {times[-1]:.3f} s.")
        return int(self.delays_samples[np.abs(times - time_s).argmin()])

    @cached_property
    def _mic_path(self) -> MicPath:
        if not self.has_positions:
            raise InputError(
                f"{self.folder} has no positions; give it a log, or both ends of the move, with `streamrir attach`."
            )
        return stored_path(self.info)


def first_taps(run: Run, snapshots: Array) -> Array:
    """The tap, on the earliest origin among these snapshots, at which each one begins."""
    drifted = run.delays_samples[snapshots].copy()
    before = run.delays_samples[0]
    for change in run.info.get("delay_changes", []):
        if change["cause"] != "drift":
            after = run.samples[snapshots] >= round(change["time_s"] * run.samplerate)
            drifted[after] -= change["delay_samples"] - before
        before = change["delay_samples"]
    return drifted - drifted.min()


def stored_path(info: dict[str, Any]) -> MicPath:
    """From a run.json that has positions."""
    return MicPath(*(np.array(info["route"][key], float) for key in ("times_s", "positions_m")))


def interpolation(times: Array, wanted: Array) -> tuple[list[int], Array]:
    """Snapshots, and their (snapshots, wanted) weights in Lagrange's polynomial, for times between the same two."""
    wanted = wanted.clip(times[0], times[-1])
    first = int(np.clip(np.searchsorted(times, wanted[-1]) - NEIGHBOURS // 2, 0, max(len(times) - NEIGHBOURS, 0)))
    near = list(range(first, min(first + NEIGHBOURS, len(times))))
    if len(near) > 2 and times[near[-1]] - times[near[-2]] < (times[near[1]] - times[near[0]]) / 2:
        del near[-2]  # a run's last snapshot may crowd the one before, and the polynomial would swing
    weights = np.ones((len(near), len(wanted)))
    for row, index in enumerate(near):
        for other in set(near) - {index}:
            weights[row] *= (wanted - times[other]) / (times[index] - times[other])
    return near, weights


def _project(positions: Array, distances: Array, position_m: ArrayLike | None) -> float:
    """The distance along the path of its point nearest to `position_m`."""
    point = np.asarray(position_m, float)
    if point.shape != (3,):
        raise InputError(f"position_m must be x, y and z, not {position_m!r}.")
    legs = np.diff(positions, axis=0, append=positions[-1:])
    fractions = np.clip(np.vecdot(point - positions, legs) / (np.vecdot(legs, legs) + TINY), 0, 1)
    gaps = np.linalg.norm(positions + fractions[:, None] * legs - point, axis=1)
    leg = int(gaps.round(9).argmin())
    if not gaps[leg] <= OFF_PATH_M:
        raise InputError(f"{point.tolist()} is {gaps[leg]:.2f} m from the microphone's path.")
    return float(distances[leg] + fractions[leg] * np.linalg.norm(legs[leg]))


def open_run(folder: str | Path) -> Run:
    """Open a run folder, even one that is still being written or whose run was killed.

    Returns:
        a `Run`.

    Raises:
        ValueError if it is no run folder, is damaged, or has a format newer than this release knows.
    """
    folder = Path(folder)
    if not (folder / "run.json").is_file():
        raise InputError(f"{folder} is not a run folder, as it has no run.json; make one with replay or live.")
    try:
        info = json.loads((folder / "run.json").read_bytes())
        if info["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} has format {info['format_version']}; upgrade streamrir to open it.")
        rirs = np.load(folder / "rirs.npy", mmap_mode="r", allow_pickle=False)
        has_octaves = "octaves_hz" in info and (folder / "octaves.npy").exists()
        octaves = np.load(folder / "octaves.npy", allow_pickle=False) if has_octaves else None
        rirs = rirs if octaves is None else rirs[: len(octaves)]
        header, *lines, _unfinished = (folder / "snapshots.csv").read_text(encoding="utf-8-sig").split("\n")
        names = header.split(",")
        lines = lines[: len(rirs)]
        table = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.zeros((0, len(names)))
        columns = dict(zip(names, table.T, strict=True))
        by_mic = ([columns[health_column(name, mic)] for mic in range(rirs.shape[1])] for name in HEALTH_COLUMNS)
        reduction, uncertainty = map(np.column_stack, by_mic)
        samples, delays = columns["sample"].astype(int), columns["delay_samples"].astype(int)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, EOFError, FileNotFoundError) as error:
        raise InputError(f"{folder} is damaged ({type(error).__name__}: {error}); replay it again.") from None
    return Run(
        folder,
        info,
        rirs[: len(samples)],
        samples,
        delays,
        reduction,
        uncertainty,
        None if octaves is None else octaves[: len(samples)],
    )
