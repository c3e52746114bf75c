"""A run's RIRs for other programs: SOFA, MATLAB and float wav."""

import csv
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import savemat

from streamrir import __version__
from streamrir.basics.errors import InputError
from streamrir.basics.settings import LONGEST_BLOCK_S
from streamrir.basics.signals import Array
from streamrir.files.output import check_output, write_wav
from streamrir.runs.reader import Run

MAX_VALUES = 2**27  # a gigabyte in double precision; a .mat variable ends at 2 GB
MAX_WAV_FILES = 10_000


class _Selection(NamedTuple):
    times_s: Array
    rirs: Array  # (times, mics, taps) or (times, mics, loudspeakers, taps)
    delays_samples: Array
    positions_m: Array | None


def choose_times(
    run: Run, times_s: Sequence[float] = (), every_s: float | None = None, every_m: float | None = None
) -> Array | None:
    """The times that one of the three choices stands for; None for every snapshot."""
    if bool(times_s) + (every_s is not None) + (every_m is not None) > 1:
        raise InputError("Give only one of --time, --every and --spacing.")
    if not len(run.samples):
        raise InputError(f"{run.folder} holds no snapshots.")
    end_s = min(run.info.get("duration_s", math.inf), run.times_s[-1] + LONGEST_BLOCK_S / 2)
    if every_s is not None:
        return _steps("--every", every_s, 0, end_s)
    if every_m is not None:
        distances = _steps("--spacing", every_m, *run.distance_at([0, end_s]))
        return np.clip([run.time_at(distance_m=each) for each in distances], 0, end_s)
    return np.array(times_s, float) if times_s else None


def _steps(flag: str, step: float, first: float, last: float) -> Array:
    if not (step > 0 and math.isfinite(step) and (last - first) / step < 1e6):
        raise InputError(f"{flag} must be above zero and give under a million RIRs, not {step}.")
    return np.minimum(first + step * np.arange(int((last - first) / step + 1e-3) + 1), last)


def export(run: Run, path: Path, times_s: Array | None, force: bool) -> list[Path]:
    """Write the format that the suffix names, and return the files made."""
    suffix = path.suffix.lower()
    if suffix not in (".sofa", ".mat", ".wav"):
        raise InputError(f"{path} must end in .sofa, .mat or .wav.")
    if suffix == ".wav" and times_s is None:
        raise InputError("A wav file holds one RIR; choose which with --time, --every or --spacing.")
    selection = _select(run, times_s)
    if suffix == ".wav":
        return _write_wavs(run, path, selection, force)
    check_output(path, force)
    # Written beside the target and moved, so that a failure leaves an earlier export whole.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / f"draft{suffix}"
        (_write_sofa if suffix == ".sofa" else _write_mat)(run, draft, selection)
        draft.replace(path)
    return [path]


def _select(run: Run, times_s: Array | None) -> _Selection:
    count = len(run.samples if times_s is None else times_s)
    if count * run.rirs[0].size > MAX_VALUES:
        raise InputError(f"{count} RIRs are too many for one export; thin them with --every or --spacing.")
    if times_s is None:
        times_s, rirs, delays = run.times_s, np.array(run.rirs), run.delays_samples
    else:
        rirs, delays = (np.array([run.rir_at(t) for t in times_s]), np.array([run.delay_at(t) for t in times_s]))
    return _Selection(times_s, rirs, delays, run.position_at(times_s) if run.has_positions else None)


def _write_mat(run: Run, path: Path, selection: _Selection) -> None:
    variables: dict[str, Any] = {name: value for name, value in selection._asdict().items() if value is not None}
    variables.update(samplerate=float(run.samplerate), delays_samples=selection.delays_samples.astype(float))
    savemat(path, variables, oned_as="column")


def _write_sofa(run: Run, path: Path, selection: _Selection) -> None:
    try:
        import sofar
    except ImportError:
        raise InputError("SOFA export needs the sofar package; install it with: pip install sofar") from None
    mics, several = selection.rirs.shape[1], run.loudspeakers > 1
    sofa = sofar.Sofa("GeneralFIR-E" if several else "GeneralFIR")
    sofa.GLOBAL_Title = "Room impulse responses along a microphone's path"
    sofa.GLOBAL_ApplicationName, sofa.GLOBAL_ApplicationVersion = "streamrir", __version__
    sofa.GLOBAL_RoomType = "reverberant"
    sofa.add_attribute("GLOBAL_RoomDescription", "Not recorded")
    unknown = "source and receiver" if selection.positions_m is not None else "listener, source and receiver"
    sofa.GLOBAL_Comment = f"The {unknown} positions are not known, and are given as zero."
    sofa.Data_IR = (selection.rirs.mT if several else selection.rirs).astype(float)  # the emitters come last
    sofa.Data_SamplingRate = run.samplerate
    sofa.Data_Delay = np.multiply.outer(selection.delays_samples, np.ones(selection.rirs.shape[1:-1]))
    sofa.EmitterPosition = np.zeros((run.loudspeakers, 3))
    sofa.ReceiverPosition = np.zeros((mics, 3))
    sofa.SourcePosition, sofa.SourcePosition_Type, sofa.SourcePosition_Units = [0, 0, 0], "cartesian", "metre"
    if selection.positions_m is not None:
        sofa.ListenerPosition = selection.positions_m
    sofa.add_variable("MeasurementTime", selection.times_s, "double", "M")
    sofa.add_attribute("MeasurementTime_Units", "second")
    sofar.write_sofa(str(path), sofa)


def _write_wavs(run: Run, path: Path, selection: _Selection, force: bool) -> list[Path]:
    """One file for one RIR; otherwise numbered files, and a route file that lists them."""
    count = len(selection.times_s)
    if count > MAX_WAV_FILES:
        raise InputError(f"{count} wav files are too many; choose a wider step, or export .sofa or .mat.")
    paths = [path.with_stem(f"{path.stem}_{index:04d}") for index in range(count)] if count > 1 else [path]
    tables = [path.with_suffix(".csv")] * (count > 1)
    for each in paths + tables:
        check_output(each, force, run.folder.iterdir())
    for each, rir in zip(paths, selection.rirs, strict=True):
        write_wav(each, rir.reshape(-1, rir.shape[-1]).T, run.samplerate)
    for table in tables:
        positions = np.zeros((count, 0)) if selection.positions_m is None else selection.positions_m.round(6)
        with table.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["time_s", "rir", "delay_samples", *"xyz"[: positions.shape[1]]])
            for time_s, each, delay, point in zip(
                selection.times_s, paths, selection.delays_samples, positions, strict=True
            ):
                # With "./" in front, a spreadsheet takes no file name for a formula.
                writer.writerow([f"{time_s:.6f}", f"./{each.name}", delay, *point])
    return paths + tables
