"""Writes the run folder as the run goes. docs/formats.md describes it."""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamrir.dsp.signals import Array, Channels
from streamrir.files.output import GrowingFile, NpyWriter, WavWriter, check_output
from streamrir.files.recordings import FIELD_FILE, LIVE_INFO_FILE, RAW_FILES, ROUTE_FILE
from streamrir.report.errors import InputError
from streamrir.streaming.estimates import Estimate

FORMAT_VERSION = 2  # the newest; a run that the first release can read is still marked 1
RESULT_FILES = ("rirs.npy", "run.json", "snapshots.csv", "residual.wav", "octaves.npy")  # Windows may refuse the first
HEALTH_COLUMNS = ("echo_reduction_db", "uncertainty_db")
SAVE_TRIES, SAVE_PAUSE_S = 50, 0.1
FLUSH_EVERY = 16  # blocks; about a quarter of a second


class Snapshot(NamedTuple):
    estimate: Estimate
    octaves_db: Array  # (mics, octaves): its uncertainty


def health_column(name: str, mic: int) -> str:
    return name if mic == 0 else f"{name}_mic{mic + 1}"


def run_files(folder: Path) -> list[Path]:
    """What nothing made from the run may overwrite."""
    return [folder / name for name in (*RESULT_FILES, *RAW_FILES, ROUTE_FILE, LIVE_INFO_FILE)]


def check_run_folder(folder: Path, force: bool, inputs: Iterable[str | Path] = ()) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} exists and is a file; give a folder for the run.")
    if (folder / FIELD_FILE).exists():
        raise InputError(f"{folder} holds a field; choose another folder for the run.")
    if folder.exists() and any(folder.iterdir()) and not force:
        raise InputError(f"{folder} exists; choose another output, or pass --force to overwrite it.")
    for name in RESULT_FILES:
        if (folder / name).exists():
            check_output(folder / name, force, inputs)


class RunWriter:
    """Call `check_run_folder` first. `info` is what run.json will hold at the next flush."""

    def __init__(self, folder: Path, info: dict[str, Any], channels: Channels, taps: int) -> None:
        mics = channels.mics
        folder.mkdir(parents=True, exist_ok=True)
        for name in RESULT_FILES:  # so that no reader finds old and new together
            (folder / name).unlink(missing_ok=True)
        self.info = {"format_version": 1 if channels.loudspeakers == 1 else FORMAT_VERSION, **info}
        self._folder = folder
        self._saved_info = dict[str, Any]()
        self._rirs = NpyWriter(folder / "rirs.npy", channels.rir_shape(taps))
        self._octaves = NpyWriter(folder / "octaves.npy", (mics, len(info["octaves_hz"])))
        self._residual = WavWriter(folder / "residual.wav", info["samplerate"], mics)
        self._table = GrowingFile(folder / "snapshots.csv")
        health = [health_column(name, mic) for mic in range(mics) for name in HEALTH_COLUMNS]
        self._table.append(",".join(["sample", "time_s", "delay_samples", *health]).encode() + b"\n", 0)
        self._pending: list[tuple[Snapshot | None, Array]] = []
        self._flush()

    def add(self, snapshot: Snapshot | None, residual: Array) -> None:
        self._pending.append((snapshot, residual))
        if len(self._pending) >= FLUSH_EVERY:
            self._flush()

    def close(self) -> None:
        with self._rirs, self._octaves, self._residual, self._table:
            self._flush()
        if self.info != self._saved_info:
            save_info(self._folder, self.info)

    def _flush(self) -> None:
        pending = self._pending
        self._pending = []
        if pending:
            self._append(*zip(*pending, strict=True))
        if self.info != self._saved_info:
            with suppress(PermissionError):  # on Windows, while a reader has it open; the next flush tries again
                save_info(self._folder, self.info, tries=1)
                self._saved_info = deepcopy(self.info)

    def _append(self, blocks: tuple[Snapshot | None, ...], residuals: tuple[Array, ...]) -> None:
        snapshots = [each for each in blocks if each]
        rows = "".join(_row(each.estimate) for each in snapshots).encode()
        marks = [(file, file.mark()) for file in (self._residual, self._rirs, self._octaves, self._table)]
        try:
            self._residual.write(np.concatenate(residuals))
            self._rirs.write(np.array([each.estimate.rir for each in snapshots]))
            self._octaves.write(np.array([each.octaves_db for each in snapshots]))
            self._table.append(rows, len(snapshots))
        except BaseException:  # a full disk or Ctrl-C must leave the files in step
            for file, mark in marks:
                file.cut_back(mark)
            raise


def save_info(folder: Path, info: dict[str, Any], tries: int = SAVE_TRIES) -> None:
    """Replace run.json in one step, so that no reader sees half of it."""
    draft = folder / "run.json.part"
    try:
        text = json.dumps(info, indent=2, ensure_ascii=False) + "\n"
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
        for _ in range(tries - 1):
            with suppress(PermissionError):
                draft.replace(folder / "run.json")
                return
            time.sleep(SAVE_PAUSE_S)
        draft.replace(folder / "run.json")
    finally:
        draft.unlink(missing_ok=True)


def _row(estimate: Estimate) -> str:
    health = np.column_stack([getattr(estimate, name) for name in HEALTH_COLUMNS]).ravel()
    cells = [estimate.sample, f"{estimate.time_s:.6f}", estimate.delay_samples, *(f"{value:.2f}" for value in health)]
    return ",".join(map(str, cells)) + "\n"
