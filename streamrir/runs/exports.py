"""A run's RIRs for other programs: SOFA, MATLAB and float wav."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import savemat

from streamrir.basics.errors import InputError
from streamrir.basics.signals import Array
from streamrir.files.output import check_output, replacing, write_wav
from streamrir.files.sofa import write_sofa
from streamrir.runs.reader import Run
from streamrir.runs.selection import Selection, select, weak_places
from streamrir.runs.writer import run_files

MAX_WAV_FILES = 10_000
TABLE_COLUMNS = ["time_s", "rir", "delay_samples"]


class Exported(NamedTuple):
    paths: list[Path]
    warnings: list[str]


def export(run: Run, path: Path, times_s: Array | None, force: bool) -> Exported:
    """Write the format that the suffix names."""
    suffix = path.suffix.lower()
    if suffix not in (".sofa", ".mat", ".wav"):
        raise InputError(f"{path} must end in .sofa, .mat or .wav.")
    if suffix == ".wav" and times_s is None:
        raise InputError("A wav file holds one RIR; choose which with --time, --every or --spacing.")
    selection, warnings = select(run, times_s), weak_places(run, times_s)
    if suffix == ".wav":
        return Exported(_write_wavs(run, path, selection, force), warnings)
    check_output(path, force)
    with replacing(path) as draft:
        if suffix == ".sofa":
            warnings += write_sofa(draft, run.samplerate, *selection)
        else:
            _write_mat(run, draft, selection)
    return Exported([path], warnings)


def _write_mat(run: Run, path: Path, selection: Selection) -> None:
    variables: dict[str, Any] = {name: value for name, value in selection._asdict().items() if value is not None}
    variables.update(samplerate=float(run.samplerate), delays_samples=selection.delays_samples.astype(float))
    savemat(path, variables, oned_as="column")


def _write_wavs(run: Run, path: Path, selection: Selection, force: bool) -> list[Path]:
    """One file for one RIR; otherwise numbered files, and a route file that lists them."""
    count = len(selection.times_s)
    if count > MAX_WAV_FILES:
        raise InputError(f"{count} wav files are too many; choose a wider step, or export .sofa or .mat.")
    paths = [path.with_stem(f"{path.stem}_{index:04d}") for index in range(count)] if count > 1 else [path]
    tables = [path.with_suffix(".csv")] * (count > 1)
    for each in paths + tables:
        check_output(each, force, run_files(run.folder))
    earlier = _earlier_export(path)
    if tables and tables[0].exists() and not earlier:
        raise InputError(f"{tables[0]} is not from an earlier export, and would be lost; choose another name.")
    for each in earlier * force:
        each.unlink()
    for each, rir in zip(paths, selection.rirs, strict=True):
        write_wav(each, rir.reshape(-1, rir.shape[-1]).T, run.samplerate)
    for table in tables:
        positions = np.zeros((count, 0)) if selection.positions_m is None else selection.positions_m.round(6)
        with table.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([*TABLE_COLUMNS, *"xyz"[: positions.shape[1]]])
            for time_s, each, delay, point in zip(
                selection.times_s, paths, selection.delays_samples, positions, strict=True
            ):
                # With "./" in front, a spreadsheet takes no file name for a formula.
                writer.writerow([f"{time_s:.6f}", f"./{each.name}", delay, *point])
    return paths + tables


def _earlier_export(path: Path) -> list[Path]:
    """The files that an export to this name left, without any that have been changed since."""
    table, numbered = path.with_suffix(".csv"), rf"\./{re.escape(path.stem)}_\d{{4}}(?i:\.wav)"
    if not table.is_file():
        return []
    header, *rows = [
        *csv.reader(table.read_text(encoding="utf-8", errors="replace").replace("\0", "").splitlines())
    ] or [[]]
    if header[:3] != TABLE_COLUMNS or not all(len(row) > 1 and re.fullmatch(numbered, row[1]) for row in rows):
        return []
    wavs = (table.parent / row[1] for row in rows)
    return [each for each in wavs if each.is_file() and each.stat().st_mtime <= table.stat().st_mtime] + [table]
