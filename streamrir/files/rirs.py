"""One RIR from a file: audio, NumPy, MATLAB, SOFA, or the text that Room EQ Wizard exports."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import MAX_LOUDSPEAKERS, MAX_MICS, Array, as_channels, as_samplerate
from streamrir.files.arrays import SUFFIXES, chosen, read_array
from streamrir.files.audio import AudioFile, check_is_file
from streamrir.files.sofa import open_sofa
from streamrir.files.text import as_number, read_text
from streamrir.report.errors import InputError

LONGEST_FILE_S = 60.0
LEAD_S = 0.01  # kept of what comes before time 0; Room EQ Wizard exports a second of it
MOST_CHANNELS = MAX_MICS * MAX_LOUDSPEAKERS


class StoredRir(NamedTuple):
    taps: Array  # (taps, channels)
    samplerate: float | None
    delay_samples: float = 0  # of tap 0


def read_rir(path: Path, samplerate: float | None = None, number: int | None = None) -> StoredRir:
    """`samplerate` serves if the file has none. `number` chooses among a file's RIRs, from 1."""
    check_is_file(path)
    stored = _READERS.get(path.suffix.lower(), _audio)(path, number)
    if not (samplerate := stored.samplerate or samplerate):
        raise InputError(f"{path} holds no sample rate; name it in a route file with a samplerate column.")
    taps = as_channels(str(path), stored.taps, np.float64, MOST_CHANNELS)
    _check_length(path, len(taps) / samplerate)
    if not taps.any():
        raise InputError(f"{path} is all zeros; measure it again.")
    return StoredRir(taps, as_samplerate(round(samplerate)), stored.delay_samples)


def _audio(path: Path, _: int | None) -> StoredRir:
    audio = AudioFile(path, most=MOST_CHANNELS)
    _check_length(path, audio.duration_s)
    return StoredRir(np.concatenate(list(audio.blocks())), audio.samplerate)


def _array(path: Path, number: int | None) -> StoredRir:
    return StoredRir(*read_array(path, number))


def _sofa(path: Path, number: int | None) -> StoredRir:
    try:
        with open_sofa(path) as sofa:
            rirs, rates, delays = (sofa[f"Data.{name}"] for name in ("IR", "SamplingRate", "Delay"))
            at = chosen(path, number, len(rirs))
            taps = np.moveaxis(np.array(rirs[at]), rirs.dimensions.index("N") - 1, 0)
            rate, lags = (np.array(each[at if len(each) > 1 else 0]).ravel() for each in (rates, delays))
    except InputError:
        raise
    except (OSError, IndexError, ValueError):
        raise InputError(f"{path} is not a SOFA file of impulse responses.") from None
    taps = taps.reshape(len(taps), -1)
    later = np.broadcast_to((lags - lags.min()).round().astype(int), taps.shape[1])
    _check_length(path, later.max() / rate[0])
    lined_up = [np.pad(each, (lag, later.max() - lag)) for each, lag in zip(taps.T, later, strict=True)]
    return StoredRir(np.transpose(lined_up), float(rate[0]), float(lags.min()))


def _text(path: Path, unused: int | None) -> StoredRir:
    """A number on each line. Room EQ Wizard puts remarks after * and named values before // above them."""
    named = {}
    values = []
    text = read_text(path)
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith(("*", "#")):
            cell, _, name = map(str.strip, line.partition("//"))
            if name:
                named[name.lower()] = as_number(cell)
            elif np.isnan(value := as_number(cell)):
                raise InputError(f"{path}, line {number}: an RIR as text has one number a line, not {line[:40]!r}.")
            else:
                values.append(value)
    interval_s = named.get("sample interval (seconds)", 0)
    peak = named.get("peak value before normalisation", 1) if re.search(r"IR is normali[sz]ed", text) else 1
    if not interval_s > 0:
        return StoredRir(np.array(values), None)
    start = round(np.nan_to_num(named.get("start time (seconds)", 0)) / interval_s)
    skipped = max(-start - round(LEAD_S / interval_s), 0)
    return StoredRir(abs(peak) * np.array(values[skipped:]), 1 / interval_s, start + skipped)


def _check_length(path: Path, seconds: float) -> None:
    if seconds > LONGEST_FILE_S:
        raise InputError(f"{path} is {seconds:.0f} s long; is it a recording and not an RIR?")


_READERS: dict[str, Callable[[Path, int | None], StoredRir]] = {
    ".sofa": _sofa,
    ".txt": _text,
    **dict.fromkeys(SUFFIXES, _array),
}
