"""Room-acoustic parameters along a run, as rows of a table."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.basics.metrics import misalignment_db
from streamrir.basics.octaves import octaves_hz
from streamrir.basics.signals import Array
from streamrir.files.pair import Progress
from streamrir.files.truth import Truth
from streamrir.runs.parameters import NAMES, Value, octave_filtered, parameters
from streamrir.runs.reader import Run
from streamrir.runs.selection import choose_times, nearest_snapshots

SPACING_M, EVERY_S, MOST_PLACES = 0.05, 0.25, 200  # unless the user chooses
LABELS = dict(zip(NAMES, ("EDT (s)", "T20 (s)", "C50 (dB)", "C80 (dB)", "DRR (dB)"), strict=True)) | {
    "uncertainty_db": "Uncertainty (dB)",
    "misalignment_db": "Misalignment (dB)",
}


class Row(NamedTuple):
    time_s: float
    mic: int  # counted from 1
    loudspeaker: int
    octave_hz: int
    values: dict[str, Value]
    uncertainty_db: float
    misalignment_db: float  # NaN without the truth


def usual_times(run: Run) -> Array:
    length_m = float(np.ptp(run.distance_at([0, run.duration_s]))) if run.has_positions else 0
    if length_m >= SPACING_M:
        return np.asarray(choose_times(run, every_m=SPACING_M * np.ceil(length_m / SPACING_M / MOST_PLACES)))
    return np.asarray(choose_times(run, every_s=EVERY_S * max(np.ceil(run.duration_s / EVERY_S / MOST_PLACES), 1)))


def analyse(run: Run, times_s: Array, truth: Truth | None = None, progress: Progress | None = None) -> Iterator[Row]:
    rate, octaves, left_out = run.samplerate, octaves_hz(run.samplerate), run.info.get("left_out_share", 0)
    shape = run.rirs.shape[1], run.loudspeakers
    for done, (time_s, snapshot) in enumerate(zip(times_s, nearest_snapshots(run, times_s), strict=True)):
        rirs = run.rir_at(time_s).reshape(*shape, -1).astype(float)
        by_octave = (
            run.uncertainty_db[snapshot, :, None]
            if run.octave_uncertainty_db is None
            else run.octave_uncertainty_db[snapshot]
        )
        doubts_db = np.broadcast_to(by_octave, (shape[0], len(octaves)))
        errors_db = _errors_db(run, time_s, truth) if truth else np.full((len(octaves), *shape), np.nan)
        for mic, loudspeaker in np.ndindex(shape):
            found = parameters(rirs[mic, loudspeaker], rate, doubts_db[mic], left_out)
            for each in zip(octaves, found, doubts_db[mic], errors_db[:, mic, loudspeaker], strict=True):
                yield Row(time_s, mic + 1, loudspeaker + 1, *each)
        if progress:
            progress(done + 1, len(times_s))


def _errors_db(run: Run, time_s: float, truth: Truth) -> Array:
    """(octaves, mics, loudspeakers), at the nearest time for which there is a truth."""
    time_s = truth.nearest_s(time_s, run.duration_s)
    rirs = run.rir_at(time_s).reshape(-1, run.loudspeakers, run.rirs.shape[-1])
    true = truth.rirs_at(time_s, run.samplerate, run.delay_at(time_s), rirs.shape[1:])
    return misalignment_db(octave_filtered(rirs, run.samplerate), octave_filtered(true[None], run.samplerate))


def curves(rows: list[Row]) -> dict[str, Array]:
    """Each figure of one microphone and loudspeaker, as (times, octaves)."""
    numbers = np.reshape([_numbers(row) for row in rows], (-1, len({row.octave_hz for row in rows}), len(LABELS)))
    return dict(zip(_figures(rows), np.moveaxis(numbers, 2, 0), strict=False))


def medians(rows: list[Row]) -> dict[str, list[float]]:
    """By octave, where at least half of the places have a value."""
    return {
        name: [float(np.nanmedian(each)) if np.isnan(each).mean() <= 0.5 else np.nan for each in curve.T]
        for name, curve in curves(rows).items()
    }


def write_table(path: Path, run: Run, rows: list[Row]) -> None:
    places = ["distance_m", "x_m", "y_m", "z_m"] * run.has_positions
    figures = _figures(rows)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time_s", *places, "mic", "loudspeaker", "octave_hz", *figures, "reason"])
        for row in rows:
            place = [run.distance_at(row.time_s), *run.position_at(row.time_s)] if places else []
            cells = [
                "" if np.isnan(each) else f"{each:.{3 if name.endswith('_s') else 2}f}"
                for name, each in zip(figures, _numbers(row), strict=False)
            ]
            writer.writerow([*(f"{each:.4f}" for each in (row.time_s, *place)), *row[1:4], *cells, _reasons(row)])


def _figures(rows: list[Row]) -> list[str]:
    return list(LABELS)[: -1 if np.isnan(rows[0].misalignment_db) else None]


def _numbers(row: Row) -> list[float]:
    return [*(each.number for each in row.values.values()), row.uncertainty_db, row.misalignment_db]


def _reasons(row: Row) -> str:
    names: dict[str, list[str]] = {}
    for name, value in row.values.items():
        names.setdefault(value.reason, []).append(name.split("_")[0].upper())
    return "; ".join(f"{' '.join(each)}: {reason}" for reason, each in names.items() if reason)
