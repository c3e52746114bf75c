"""The exports of motion trackers, rewritten line by line as the plain log of one body. docs/formats.md lists them."""

import csv
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from streamrir.files.columns import AXES, column_for, unit_scale
from streamrir.files.text import as_number
from streamrir.report.errors import InputError

HEADER_LINES = 200  # in which a tracker's export shows what it is
UNIT_NORM = 0.01  # by which a quaternion's length may be off 1
MOST_NAMED = 12  # bodies, in a message

Rows = list[list[str]]


class _Body(NamedTuple):
    name: str
    columns: tuple[int, ...]  # x, y and z
    unit: str
    rows: Iterable[int]
    time_of: Callable[[int, list[str]], str]  # from a row's number and cells
    is_rigid: bool = True  # and not a single marker
    zeros_are_lost: bool = False


def plain_log(path: Path, lines: list[str], name: str | None) -> list[str] | None:
    """None unless a tracker wrote these lines. The first is a header that stands before line 1."""
    opening = "".join(lines[:HEADER_LINES])
    for sign, read in _TRACKERS:
        if found := re.search(sign, opening, re.MULTILINE):
            delimiter = found[1] if found[1] in ",;\t" else " "
            split = csv.reader(lines, delimiter=delimiter) if delimiter != " " else map(str.split, lines)
            try:
                rows = [[cell.strip() for cell in row] for row in split]
            except csv.Error as error:
                raise InputError(f"{path} cannot be read as a tracker's export: {error}.") from None
            if bodies := read(path, rows):
                return _rewritten(path, rows, _chosen_body(path, bodies, name))
    return None


def choose(path: Path, names: list[str], wanted: str | None) -> int:
    """By its whole name, or by a part that only one has."""
    if wanted is None and len(names) == 1:
        return 0
    folded = (wanted or "").casefold()
    for fits in (str.__eq__, str.__contains__):
        if len(found := [at for at, each in enumerate(names) if folded and fits(each.casefold(), folded)]) == 1:
            return found[0]
    listed = ", ".join(map(repr, names[:MOST_NAMED])) + (", ..." if len(names) > MOST_NAMED else "")
    raise InputError(f"{path} tracks {listed}. Say which one is the microphone with --body.")


def _chosen_body(path: Path, bodies: list[_Body], name: str | None) -> _Body:
    """A rigid body's own markers are offered only by name."""
    offered = [each for each in bodies if each.is_rigid or name] or bodies
    return offered[choose(path, [each.name for each in offered], name)]


def _rewritten(path: Path, rows: Rows, body: _Body) -> list[str]:
    if not unit_scale("x", body.unit):
        raise InputError(f"{path} gives {body.unit or 'no'} unit of length; export it with its header, in m, cm or mm.")
    lines = [""] * (1 + len(rows))
    lines[0] = "\t".join(["time_s", *(f"{axis} ({body.unit})" for axis in AXES)])
    for at in body.rows:
        if any(cells := rows[at]):
            place = [_cell(cells, each) for each in body.columns]
            numbers = [as_number(each) for each in place]
            is_lost = body.zeros_are_lost and all(each == 0 or math.isnan(each) for each in numbers)
            lines[1 + at] = "\t".join([body.time_of(at, cells), *([""] * 3 if is_lost else place)])
    return lines


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _first(rows: Rows, fits: Callable[[list[str]], object]) -> int | None:
    return next((at for at, row in enumerate(rows[:HEADER_LINES]) if row and fits(row)), None)


def _from_column(column: int) -> Callable[[int, list[str]], str]:
    return lambda _, cells: _cell(cells, column)


def _motive(path: Path, rows: Rows) -> list[_Body]:
    """Rows of types, of names, and of "Position" or "Rotation" stand above the axes."""
    header = _first(rows, lambda row: row[0] == "Frame") or 0
    if (kinds := _first(rows[:header], lambda row: "Position" in row)) is None:
        if rows[header].count("X") < 2:
            return []  # it has been cut down to one position, and is a plain log with a title
        raise InputError(f"{path} does not say which columns are positions; export it from Motive with its header.")
    labelled = {label: row for row in rows[:header] for label in row[:3]}
    types, names = labelled.get("Type", []), labelled.get("Name", [])
    unit = next((_cell(row, row.index("Length Units") + 1) for row in rows[:header] if "Length Units" in row), "")
    data = range(header + 1, len(rows))
    return [
        _Body(_cell(names, at), (at, at + 1, at + 2), unit, data, _from_column(1), _cell(types, at) == "Rigid Body")
        for at, axis in enumerate(rows[header])
        if axis == "X" and _cell(rows[kinds], at) == "Position" and _cell(types, at) != "Rigid Body Marker"
    ]


def _vicon(path: Path, rows: Rows) -> list[_Body]:
    """Each section has a title, a frame rate, names, axes and units, and then counts its frames from 1."""
    bodies = []
    for header in (at for at, row in enumerate(rows[:-1]) if at > 2 and row[:2] == ["Frame", "Sub Frame"]):
        title = _cell(rows[header - 3], 0)
        rate_hz = as_number(_cell(rows[header - 2], 0))
        if title not in ("Objects", "Segments", "paths") or not rate_hz > 0:
            continue
        stop = next((at for at in range(header + 2, len(rows)) if not _cell(rows[at], 0).isdigit()), len(rows))

        def time_of(_: int, cells: list[str], rate_hz: float = rate_hz) -> str:
            return repr((as_number(cells[0]) - 1) / rate_hz)

        for at in (at for at, axis in enumerate(rows[header]) if axis in ("TX", "X")):
            name = next(filter(None, reversed(rows[header - 1][: at + 1])), "")  # it stands over its first column
            unit = _cell(rows[header + 1], at)
            columns = (at, at + 1, at + 2)
            data = range(header + 2, stop)
            bodies.append(_Body(name, columns, unit, data, time_of, title != "paths"))
    if not bodies:
        raise InputError(f"{path} has no section of Objects, Segments or paths with a frame rate and positions.")
    return bodies


def _qualisys(path: Path, rows: Rows) -> list[_Body]:
    """In millimetres. A body's name stands before its X, and what was lost is written as zeros or as a word."""
    if (header := _first(rows, lambda row: any(each.endswith(" X") for each in row))) is None:
        if _first(rows, lambda row: any((column := column_for(each)) and column.role == "x" for each in row)):
            return []  # it has been given a plain header
        raise InputError(f"{path} has no column headers; export it from QTM with them.")
    rate_hz = next((as_number(_cell(row, 1)) for row in rows[:header] if row[:1] == ["FREQUENCY"]), math.nan)

    def by_row(at: int, _: list[str]) -> str:
        return repr((at - header - 1) / rate_hz) if rate_hz > 0 else "unknown"

    time_of = _from_column(rows[header].index("Time")) if "Time" in rows[header] else by_row
    lines = range(header + 1, len(rows))
    firsts = {at: each[:-2] for at, each in enumerate(rows[header]) if each.endswith(" X")}
    return [_Body(name, (at, at + 1, at + 2), "mm", lines, time_of, zeros_are_lost=True) for at, name in firsts.items()]


def _ros(path: Path, rows: Rows) -> list[_Body]:
    """`rostopic echo -p` of a pose, a point or a transform. Metres (REP 103), and nanoseconds."""
    header = _first(rows, lambda row: row[0] == "%time") or 0
    headings = rows[header]
    data = range(header + 1, len(rows))
    bodies = []
    stamp = next((at for at, each in enumerate(headings) if each.endswith("header.stamp")), 0)
    child = next((at for at, each in enumerate(headings) if each.endswith("child_frame_id")), None)

    def time_of(_: int, cells: list[str]) -> str:  # a message that was never stamped has only its time of arrival
        return f"{_cell(cells, stamp) if as_number(_cell(cells, stamp)) else cells[0]} ns"

    for at in (at for at, each in enumerate(headings) if re.search(r"\.(position|translation|point)\.x$", each)):
        by_name: dict[str, list[int]] = {}
        for row in filter(rows.__getitem__, data):
            by_name.setdefault(headings[at][:-2] if child is None else _cell(rows[row], child), []).append(row)
        bodies += [_Body(name, (at, at + 1, at + 2), "m", own, time_of) for name, own in by_name.items()]
    return bodies


def _tum(path: Path, rows: Rows) -> list[_Body]:
    """timestamp tx ty tz qx qy qz qw, in metres. It often has no header, and then the quaternions show what it is."""
    data = [at for at, row in enumerate(rows) if row and not row[0].startswith("#")]
    if data and all(
        len(rows[at]) == 8 and abs(math.hypot(*map(as_number, rows[at][4:])) - 1) < UNIT_NORM for at in data
    ):
        return [_Body("the pose", (1, 2, 3), "m", data, _from_column(0))]
    return []


# What shows each tracker, with the delimiter as its first group.
_TRACKERS = (
    (r'^"?Frame"?([,;\t])"?Time \(Seconds\)"?\1(?:.*\1)?X\1Y\1Z\1(?:W|X)\b', _motive),
    (r'^"?Format Version"?([,;\t])', _motive),
    (r"^Frame([,;\t])Sub Frame\1", _vicon),
    (r"^NO_OF_FRAMES(\t)", _qualisys),
    (r"^%time(,)field\.", _ros),
    (r"\A(?:#.*\n|[ \t]*\n)*\d\S*( )", _tum),
)
