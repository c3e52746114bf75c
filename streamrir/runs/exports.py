"""A run's RIRs for other programs: SOFA, MATLAB and float wav."""

import csv
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from streamrir.basics.errors import InputError
from streamrir.basics.signals import Array
from streamrir.files.output import check_output, write_wav
from streamrir.files.sofa import write_sofa
from streamrir.runs.reader import Run
from streamrir.runs.selection import Selection, select
from streamrir.runs.writer import run_files

MAX_WAV_FILES = 10_000


def export(run: Run, path: Path, times_s: Array | None, force: bool) -> list[Path]:
    """Write the format that the suffix names, and return the files made."""
    suffix = path.suffix.lower()
    if suffix not in (".sofa", ".mat", ".wav"):
        raise InputError(f"{path} must end in .sofa, .mat or .wav.")
    if suffix == ".wav" and times_s is None:
        raise InputError("A wav file holds one RIR; choose which with --time, --every or --spacing.")
    selection = select(run, times_s)
    if suffix == ".wav":
        return _write_wavs(run, path, selection, force)
    check_output(path, force)
    # Written beside the target and moved, so that a failure leaves an earlier export whole.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / f"draft{suffix}"
        (_write_sofa if suffix == ".sofa" else _write_mat)(run, draft, selection)
        draft.replace(path)
    return [path]


def _write_mat(run: Run, path: Path, selection: Selection) -> None:
    variables: dict[str, Any] = {name: value for name, value in selection._asdict().items() if value is not None}
    variables.update(samplerate=float(run.samplerate), delays_samples=selection.delays_samples.astype(float))
    savemat(path, variables, oned_as="column")


def _write_sofa(run: Run, path: Path, selection: Selection) -> None:
    write_sofa(path, run.samplerate, *selection)


def _write_wavs(run: Run, path: Path, selection: Selection, force: bool) -> list[Path]:
    """One file for one RIR; otherwise numbered files, and a route file that lists them."""
    count = len(selection.times_s)
    if count > MAX_WAV_FILES:
        raise InputError(f"{count} wav files are too many; choose a wider step, or export .sofa or .mat.")
    paths = [path.with_stem(f"{path.stem}_{index:04d}") for index in range(count)] if count > 1 else [path]
    tables = [path.with_suffix(".csv")] * (count > 1)
    for each in paths + tables:
        check_output(each, force, run_files(run.folder))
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
