"""RIRs for other programs: SOFA, MATLAB and float wav."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import savemat

from streamrir.dsp.signals import Array
from streamrir.files.calibration import calibrated, read_calibrations
from streamrir.files.output import check_output, replacing, write_wav
from streamrir.files.sofa import Selection, write_sofa
from streamrir.report.errors import InputError
from streamrir.results.selection import select, touched_by_events, weak_places
from streamrir.runs.reader import Run
from streamrir.runs.writer import run_files

MAX_WAV_FILES = 10_000
TABLE_COLUMNS = ["rir", "delay_samples"]  # after the time, or a field's number of the place
REPEATED_FRACTION = 0.6  # of the RIRs; a path with no more distinct places than that comes back on itself


class Form(NamedTuple):
    force: bool = False
    convention: str | None = None  # of a SOFA file
    calibrations: Sequence[Path] = ()


class Exported(NamedTuple):
    paths: list[Path]
    warnings: list[str]


def check_form(path: Path, form: Form) -> None:
    if path.suffix.lower() not in (".sofa", ".mat", ".wav"):
        raise InputError(f"{path} must end in .sofa, .mat or .wav.")
    if form.convention and path.suffix.lower() != ".sofa":
        raise InputError(f"--convention is for a .sofa file, and not for {path}.")


def export(run: Run, path: Path, times_s: Array | None, form: Form) -> Exported:
    check_form(path, form)
    if path.suffix.lower() == ".wav" and times_s is None:
        if not np.array_equal(run.rirs[0], run.rirs[-1]):
            raise InputError("A wav file holds one RIR; choose which with --time, --every or --spacing.")
        times_s = run.times_s[:1]  # a still microphone has only one
    paths, warnings = write(select(run, times_s), run.samplerate, path, form, run_files(run.folder))
    return Exported(paths, weak_places(run, times_s) + touched_by_events(run, times_s) + warnings)


def repeated_places(run: Run, times_s: Array | None, spacing_m: float | None) -> list[str]:
    if times_s is None or spacing_m is None:
        return []
    places = len(np.unique(np.round(run.position_at(times_s) / spacing_m), axis=0))
    if not 1 < places < REPEATED_FRACTION * len(times_s):
        return []
    return [
        f"The path comes back on itself, so these {len(times_s)} RIRs are of about {places} places, each from one pass "
        "alone. `streamrir map` fits all passes together, which is far more accurate."
    ]


def write(selection: Selection, samplerate: int, path: Path, form: Form, inputs: list[Path]) -> Exported:
    """In the format that the suffix names. It changes the selection's RIRs, if they are to be calibrated."""
    if calibrations := read_calibrations(list(form.calibrations), selection.rirs.shape[1]):
        for rirs in selection.rirs:
            rirs[:] = calibrated(rirs, calibrations, samplerate)
    inputs = [*inputs, *form.calibrations]
    warnings = list[str]()
    if path.suffix.lower() == ".wav":
        return Exported(_write_wavs(path, selection, samplerate, form.force, inputs), warnings)
    check_output(path, form.force, inputs)
    with replacing(path) as draft:
        if path.suffix.lower() == ".sofa":
            warnings = write_sofa(draft, samplerate, selection, form.convention)
        else:
            _write_mat(draft, selection, samplerate)
    return Exported([path], warnings)


def _write_mat(path: Path, selection: Selection, samplerate: int) -> None:
    variables: dict[str, Any] = {name: value for name, value in selection._asdict().items() if value is not None}
    variables.update(samplerate=float(samplerate), delays_samples=selection.delays_samples.astype(float))
    savemat(path, variables, oned_as="column")


def _write_wavs(path: Path, selection: Selection, samplerate: int, force: bool, inputs: list[Path]) -> list[Path]:
    """One file for one RIR; otherwise numbered files, and a table that lists them."""
    count = len(selection.rirs)
    if count > MAX_WAV_FILES:
        raise InputError(f"{count} wav files are too many; choose a wider step, or export .sofa or .mat.")
    paths = [path.with_stem(f"{path.stem}_{index:04d}") for index in range(count)] if count > 1 else [path]
    tables = [path.with_suffix(".csv")] if count > 1 else []
    for each in paths + tables:
        check_output(each, force, inputs)
    earlier = _earlier_export(path)
    if tables and tables[0].exists() and not earlier:
        raise InputError(f"{tables[0]} is not from an earlier export, and would be lost; choose another name.")
    for each in earlier * force:
        each.unlink()
    for each, rir in zip(paths, selection.rirs, strict=True):
        write_wav(each, rir.reshape(-1, rir.shape[-1]).T, samplerate)
    for table in tables:
        _write_table(table, selection, paths)
    return paths + tables


def _write_table(path: Path, selection: Selection, wavs: list[Path]) -> None:
    """A run's is a route file, and a field's a table of places."""
    times_s, _, delays, positions_m, azimuths_deg, _ = selection
    columns: dict[str, Any] = (
        {"place": range(len(wavs))} if times_s is None else {"time_s": map("{:.6f}".format, times_s)}
    )
    # With "./" in front, a spreadsheet takes no file name for a formula.
    columns |= zip(TABLE_COLUMNS, ([f"./{each.name}" for each in wavs], delays), strict=True)
    columns |= {} if positions_m is None else zip("xyz", positions_m.round(6).T, strict=True)
    columns |= {} if azimuths_deg is None else {"azimuth_deg": azimuths_deg.round(6)}
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([list(columns), *zip(*columns.values(), strict=True)])


def _earlier_export(path: Path) -> list[Path]:
    """The files that an export to this name left, without any that have been changed since."""
    table = path.with_suffix(".csv")
    numbered = rf"\./{re.escape(path.stem)}_\d{{4}}(?i:\.wav)"
    if not table.is_file():
        return []
    text = table.read_text(encoding="utf-8", errors="replace").replace("\0", "")
    header, *rows = [*csv.reader(text.splitlines())] or [[]]
    if header[1:3] != TABLE_COLUMNS or not all(len(row) > 1 and re.fullmatch(numbered, row[1]) for row in rows):
        return []
    wavs = (table.parent / row[1] for row in rows)
    return [each for each in wavs if each.is_file() and each.stat().st_mtime <= table.stat().st_mtime] + [table]
