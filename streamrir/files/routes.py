"""Route files: a table of `time_s,rir[,x,y,z]`, however a spreadsheet or editor saved it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamrir.basics.errors import InputError
from streamrir.basics.signals import MAX_LOUDSPEAKERS, MAX_MICS, Array, as_samplerate
from streamrir.files.audio import AudioFile, check_is_file
from streamrir.motion.route import Route

LARGEST_FILE_BYTES = 10_000_000
LONGEST_RIR_FILE_S = 60.0
KEPT_AFTER_PEAK_S = 1.0  # no method models more
DELIMITERS = ",;\t|"
AXES = ("x", "y", "z")


def read_route(path: str | Path, samplerate: int | None = None) -> Route:
    """Read a route file and the RIRs that it names, at `samplerate` or else at the first RIR's rate."""
    path = Path(path)
    times: list[float] = []
    files, positions = [], []
    for line, row in _rows(path):
        where = f"{path}, line {line}"
        time_s = _number(row, "time_s", where)
        if times and time_s <= times[-1]:
            raise InputError(f"{where}: time_s must rise from row to row, but {time_s:g} follows {times[-1]:g}.")
        times.append(time_s)
        files.append(_find(path.parent, row["rir"], where))
        positions.append((where, row))
    if not times:
        raise InputError(f"{path} has no waypoints; add a row for each under the header.")
    has_positions = any(row.get(axis) for _, row in positions for axis in AXES)
    points = [
        [_number(row, axis, where) if axis in row else 0 for axis in AXES] for where, row in positions if has_positions
    ]
    return route_from_files(files, times, samplerate, np.array(points) if has_positions else None)


def route_from_files(
    files: Sequence[Path], times_s: Sequence[float], samplerate: int | None, positions_m: Array | None = None
) -> Route:
    audios = [AudioFile(file, most=MAX_MICS * MAX_LOUDSPEAKERS) for file in files]
    samplerate = as_samplerate(samplerate or audios[0].samplerate)
    return Route.from_rirs([_rir(audio, samplerate) for audio in audios], times_s, samplerate, positions_m=positions_m)


def write_route(path: Path, rows: Sequence[tuple[float, str, Array]]) -> None:
    """Write (time in seconds, file name, position) rows."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time_s", "rir", *AXES])
        writer.writerows([f"{time_s:.7f}", name, *(f"{value:.4f}" for value in point)] for time_s, name, point in rows)


def _rir(audio: AudioFile, samplerate: int) -> Array:
    if audio.duration_s > LONGEST_RIR_FILE_S:
        raise InputError(f"{audio.path} is {audio.duration_s:.0f} s long; is it a recording and not an RIR?")
    if not audio.stats.peaks.any():
        raise InputError(f"{audio.path} is all zeros; measure it again.")
    rir = np.concatenate(list(audio.blocks(samplerate))) * (audio.samplerate / samplerate)
    return rir[: np.abs(rir).max(axis=1).argmax() + round(KEPT_AFTER_PEAK_S * samplerate)]


def _decode(path: Path) -> str:
    check_is_file(path)
    if path.stat().st_size > LARGEST_FILE_BYTES:
        raise InputError(f"{path} is too large for a route file, which is a small table of time_s,rir.")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # A wrong guess can only garble a file name, and that is then reported as missing.
        return data.decode("cp1252", errors="replace")


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each waypoint's line number and cells."""
    lines = io.StringIO(_decode(path).replace("\0", "").rstrip("\x1a"), newline=None).readlines()
    above, delimiter, names = _find_header(path, lines)
    reader = csv.reader(lines[above:], delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells, line = [cell.strip() for cell in row], above + reader.line_num
            if not any(cells) or re.match(r"#(\s|$)", cells[0]):  # a comment, but not a spreadsheet's #VALUE!
                continue
            if any(cells[len(names) :]):
                raise InputError(
                    f"{path}, line {line}: more cells than the header has; quote any that hold '{delimiter}'."
                )
            yield line, dict(zip(names, cells + [""] * len(names), strict=False))
    except csv.Error as error:
        raise InputError(f"{path}, line {above + reader.line_num}: {error}; check its quotes.") from None


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines, 1):
        for delimiter in DELIMITERS:
            cells = line.replace('"', "").replace("\ufeff", "").split(delimiter)
            names = ["_".join(cell.lower().replace("-", " ").split()) for cell in cells]
            if {"time_s", "rir"} <= set(names):
                if doubled := [name for name in ("time_s", "rir", *AXES) if names.count(name) > 1]:
                    raise InputError(f"{path}, line {number}: the column {doubled[0]} is there twice; keep one.")
                return number, delimiter, names
    raise InputError(f"{path} has no header with the columns time_s and rir; see docs/formats.md for an example.")


def _number(row: dict[str, str], column: str, where: str) -> float:
    try:
        value = float(row[column].replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: {column} must be a number, not {row[column]!r}.")
    return value


def _find(folder: Path, name: str, where: str) -> Path:
    """Follow a name as Windows and macOS would: either slash, any letter case, any way to write an accent."""

    def folded(text: str) -> str:
        return unicodedata.normalize("NFC", text).casefold()

    found = folder
    for part in Path(name.replace("\\", "/")).parts:
        if (found / part).exists() or not found.is_dir():
            found /= part
        else:
            matches = [each for each in found.iterdir() if folded(each.name) == folded(part)]
            found = matches[0] if len(matches) == 1 else found / part
    if not found.is_file():
        raise InputError(f"{where}: the RIR {name!r} does not exist; paths are relative to the route file.")
    return found
