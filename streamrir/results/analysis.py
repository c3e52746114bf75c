"""Room-acoustic parameters along a run or over a field, as rows of a table."""

import csv
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.dsp.octaves import octaves_hz
from streamrir.dsp.resampling import resample_rir
from streamrir.dsp.responses import misalignment_db, resized
from streamrir.dsp.signals import Array, as_samplerate
from streamrir.files.audio import AudioFile, check_is_file
from streamrir.files.calibration import Calibration, calibrated
from streamrir.report.errors import InputError
from streamrir.results.parameters import NAMES, Value, octave_filtered, parameters
from streamrir.results.selection import channels_of, choose_times, nearest_snapshots
from streamrir.runs.reader import Run

SPACING_M, EVERY_S, MOST_PLACES = 0.05, 0.25, 200  # unless the user chooses
LABELS = dict(zip(NAMES, ("EDT (s)", "T20 (s)", "C50 (dB)", "C80 (dB)", "DRR (dB)"), strict=True)) | {
    "uncertainty_db": "Uncertainty (dB)",
    "misalignment_db": "Misalignment (dB)",
}
FURTHEST_S = 0.5  # from a true RIR to the time that it stands for


class Truth:
    """The true RIRs that `simulate` stores."""

    def __init__(self, path: Path) -> None:
        check_is_file(path)
        try:
            with np.load(path, allow_pickle=False) as stored:
                samples = stored["samples"]
                self._rirs = stored["rirs"]
                rate = stored.get("samplerate")
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is not the truth.npz of `streamrir simulate`.") from None
        # Version 0.1.0 stored no rate, but wrote the recording beside it.
        rate_hz = AudioFile(path.with_name("mic.wav")).samplerate if rate is None else rate.item()
        self._samplerate = as_samplerate(rate_hz)
        self._path = path
        self._times_s = samples / self._samplerate

    def nearest_s(self, time_s: float, last_s: float) -> float:
        distances = np.where(self._times_s <= last_s, np.abs(self._times_s - time_s), np.inf)
        if not distances.min(initial=np.inf) <= max(FURTHEST_S, np.diff(self._times_s).max(initial=0)):
            raise InputError(f"{self._path} holds no RIR near {time_s:.2f} s; is it of another scene?")
        return float(self._times_s[distances.argmin()])

    def rirs_at(self, time_s: float, samplerate: int, delay: int, shape: tuple[int, ...]) -> Array:
        """(loudspeakers, taps), from `delay` on."""
        rirs = np.atleast_2d(self._rirs[np.abs(self._times_s - time_s).argmin()])
        if len(rirs) != shape[0]:
            raise InputError(
                f"{self._path} has {len(rirs)} loudspeakers, and the run {shape[0]}; is it of another scene?"
            )
        rirs = resample_rir(rirs.T.astype(float), self._samplerate, samplerate).T
        from_delay = np.pad(rirs, ((0, 0), (max(-delay, 0), 0)))[:, max(delay, 0) :]
        return resized(from_delay, shape[1])


class Place(NamedTuple):
    rirs: Array  # (mics, loudspeakers, taps)
    uncertainty_db: Array  # (mics, octaves)
    misalignment_db: Array | None = None  # (octaves, mics, loudspeakers), if the truth is known
    left_out_fraction: float = 0.0  # of the energy, that is known to come after the taps


class Row(NamedTuple):
    place: int  # counted from 0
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


def run_places(run: Run, times_s: Array, truth: Truth | None) -> Iterator[Place]:
    by_octave = run.uncertainty_db[..., None] if run.octave_uncertainty_db is None else run.octave_uncertainty_db
    shape = (run.rirs.shape[1], len(octaves_hz(run.samplerate)))
    left_out = run.info.get("left_out_share", 0)
    for time_s, snapshot in zip(times_s, nearest_snapshots(run, times_s), strict=True):
        rirs = run.rir_at(time_s).reshape(*channels_of(run), -1)
        errors_db = _errors_db(run, time_s, truth) if truth else None
        yield Place(rirs, np.broadcast_to(by_octave[snapshot], shape), errors_db, left_out)


def run_columns(run: Run, times_s: Array) -> dict[str, Array]:
    """Of the table."""
    if not run.has_positions:
        return {"time_s": times_s}
    axes = dict(zip(("x_m", "y_m", "z_m"), run.position_at(times_s).T, strict=True))
    return {"time_s": times_s, "distance_m": run.distance_at(times_s)} | axes


def analyse(
    places: Iterable[Place], samplerate: int, calibrations: list[Calibration], on_place: Callable[[int], None]
) -> Iterator[Row]:
    """`on_place` takes how many are done."""
    octaves = octaves_hz(samplerate)
    for index, (rirs, doubts_db, errors_db, left_out) in enumerate(places):
        rirs = calibrated(rirs.astype(float), calibrations, samplerate)
        for mic, loudspeaker in np.ndindex(rirs.shape[:2]):
            found = parameters(rirs[mic, loudspeaker], samplerate, doubts_db[mic], left_out)
            own_db = [np.nan] * len(octaves) if errors_db is None else errors_db[:, mic, loudspeaker]
            for each in zip(octaves, found, doubts_db[mic], own_db, strict=True):
                yield Row(index, mic + 1, loudspeaker + 1, *each)
        on_place(index + 1)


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


def write_table(path: Path, columns: dict[str, Array], rows: list[Row]) -> None:
    """`columns` say where each place is."""
    figures = _figures(rows)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*columns, "mic", "loudspeaker", "octave_hz", *figures, "reason"])
        for row in rows:
            cells = [
                "" if np.isnan(each) else f"{each:.{3 if name.endswith('_s') else 2}f}"
                for name, each in zip(figures, _numbers(row), strict=False)
            ]
            place = [f"{each[row.place]:.4f}" for each in columns.values()]
            writer.writerow([*place, row.mic, row.loudspeaker, row.octave_hz, *cells, _reasons(row)])


def _figures(rows: list[Row]) -> list[str]:
    return list(LABELS)[: -1 if np.isnan(rows[0].misalignment_db) else None]


def _numbers(row: Row) -> list[float]:
    return [*(each.number for each in row.values.values()), row.uncertainty_db, row.misalignment_db]


def _reasons(row: Row) -> str:
    names: dict[str, list[str]] = {}
    for name, value in row.values.items():
        names.setdefault(value.reason, []).append(name.split("_")[0].upper())
    return "; ".join(f"{' '.join(each)}: {reason}" for reason, each in names.items() if reason)
