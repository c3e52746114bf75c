"""A route file as a table: its header, wherever that stands, and its rows."""

import csv
import io
import math
import re
from itertools import product
from pathlib import Path

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.files.columns import AXES, Column, column_for, unit_scale
from streamrir.files.text import read_text
from streamrir.files.trackers import choose, plain_log
from streamrir.report.errors import InputError

DELIMITERS = ",;\t| "
MOST_TITLE_LINES = 1000
LENGTHS = (*AXES, "along")
PLACES = (*LENGTHS, "azimuth")
# How a title gives a unit: "Length Units,Centimeters", "units: mm" or "all values in mm".
TITLE_UNIT = re.compile(
    r"\b(?:length|position|distance)[ _]units?\W+(?P<named>\w+)|(?:\bunits?\W+(?!in \w)|\bin\W+)(?P<word>\w+)",
    re.IGNORECASE,
)


class Table:
    """Columns go by their role. `ignored` holds the headings of the others."""

    def __init__(self, path: Path, body: str | None = None, needs_time: bool = True) -> None:
        """`body` names the microphone's, among several that were tracked."""
        self.path = path
        self._needs_time = needs_time
        lines = io.StringIO(read_text(path).replace("\0", "").rstrip("\x1a"), newline=None).readlines()
        if tracked := plain_log(path, lines, body):
            above = 0
            delimiter = "\t"
            self._headings = tracked[0].split("\t")
            lines = tracked[1:]
        else:
            above, delimiter, self._headings = self._find_header(lines)
        self.lines: list[int] = []
        self._rows: list[list[str]] = []
        self._read_rows(lines, above, delimiter)
        self._columns: dict[str, tuple[int, Column]] = {}
        self._choose_columns(above, body)
        self._take_units()
        self._take_title_unit(lines[: max(above - 1, 0)])
        if not self._rows:
            raise InputError(f"{path} has no waypoints; add a row for each under the header.")
        self._drop_what_holds_no_positions()
        used = {index for index, _ in self._columns.values()}
        unused = (index for index in range(len(self._headings)) if index not in used)
        self.ignored = [self._headings[index] for index in unused if any(self._cells(index))]

    def __contains__(self, role: str) -> bool:
        return role in self._columns

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def heading(self, role: str) -> str:
        return self._headings[self._columns[role][0]]

    def has_unit(self, role: str) -> bool:
        """In its heading, under it, or in its cells."""
        return self._columns[role][1].has_unit or any(re.search(r"[^\d\s.,]$", each) for each in self.texts(role))

    def texts(self, role: str) -> list[str]:
        cells = self._cells(self._columns[role][0]) if role in self else [""] * len(self._rows)
        # A tracker writes NaN where it has lost the body.
        return ["" if each.lower() == "nan" else each for each in cells] if role in PLACES else cells

    def numbers(self, role: str, needed: Array | bool = False) -> Array:
        """NaN for an empty cell, unless its row is `needed`."""
        cells = self.texts(role)
        if role not in self:
            return np.full(len(cells), np.nan)
        values = np.array([*map(self._columns[role][1].value, cells)])
        for row in np.flatnonzero(np.isnan(values) & (needed | np.array([*map(bool, cells)])))[:1]:
            raise InputError(f"{self.where(row)}: {self.heading(role).lower()} must be a number, not {cells[row]!r}.")
        return values

    def _cells(self, index: int) -> list[str]:
        return [row[index] for row in self._rows]

    def _find_header(self, lines: list[str]) -> tuple[int, str, list[str]]:
        """Columns named as ours win. Other names count if numbers follow, as a title may hold such words too."""
        found = other = None  # the second has only angles, or the axes of named bodies
        for number, line in enumerate(lines[:MOST_TITLE_LINES], 1):
            line = line.replace('"', "").replace("\ufeff", "")
            for delimiter in DELIMITERS:
                if delimiter == " " and _has_spaces_in_headings(lines, number):
                    continue
                cells = (
                    re.split(r"\s+(?![\s(\[])", line.lstrip("#%").strip())
                    if delimiter == " "
                    else line.split(delimiter)
                )
                columns = [column for column in map(column_for, cells) if column]
                header = (number, delimiter, [cell.strip() for cell in cells])
                roles = {each.role for each in columns}
                if delimiter != " " and {"time_s", "rir"} <= {each.role for each in columns if each.is_own}:
                    return header
                is_timed = "time_s" in roles or not self._needs_time
                if not found and is_timed and roles & {"rir", *PLACES} and _has_numbers_below(lines, number):
                    is_plain = any(each.role in ("rir", *LENGTHS) and not each.body for each in columns)
                    found = header if is_plain else None
                    other = other or header
        if chosen := found or other:
            return chosen
        if not self._needs_time:
            raise InputError(f"{self.path} has no header with places, such as x,y,z or x (cm) or azimuth_deg.")
        raise InputError(
            f"{self.path} has no header with a time and an RIR or a position, such as time_s,rir or time (s),x (mm). "
            "Positions must be in m, cm, mm, in or ft; see docs/formats.md."
        )

    def _read_rows(self, lines: list[str], above: int, delimiter: str) -> None:
        body = (line.expandtabs().strip() for line in lines[above:]) if delimiter == " " else lines[above:]
        reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
        width = len(self._headings)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                line = above + reader.line_num
                if not any(cells) or re.match(r"#(\s|$)", cells[0]):  # a comment, but not a spreadsheet's #VALUE!
                    continue
                if any(cells[width:]):
                    raise InputError(
                        f"{self.path}, line {line}: more cells than the header has; quote any that hold '{delimiter}'."
                    )
                self.lines.append(line)
                self._rows.append(cells + [""] * (width - len(cells)))
        except csv.Error as error:
            raise InputError(f"{self.path}, line {above + reader.line_num}: {error}; check its quotes.") from None

    def _choose_columns(self, line: int, body: str | None) -> None:
        columns = {index: each for index, each in enumerate(map(column_for, self._headings)) if each}
        bodies = list(dict.fromkeys(each.body for each in columns.values() if each.role == "x" and each.body))
        is_plain = any(each.role in ("rir", *LENGTHS) and not each.body for each in columns.values())
        chosen = bodies[choose(self.path, bodies, body)] if bodies and (body or not is_plain) else ""
        for index, column in columns.items():
            if column.role in AXES and column.body != chosen:
                continue
            _, rival = self._columns.get(column.role, (0, None))
            if rival and rival.is_own and column.is_own:
                raise InputError(f"{self.path}, line {line}: the column {column.role} is there twice; keep one.")
            if not rival or column.is_own:
                self._columns[column.role] = index, column

    def _take_units(self) -> None:
        """From a row of them under the header."""
        if (
            not self._rows
            or "time_s" not in self
            or not unit_scale("time_s", self._rows[0][self._columns["time_s"][0]])
        ):
            return
        for role, (index, column) in list(self._columns.items()):
            if scale := unit_scale(role, unit := self._rows[0][index]):
                self._columns[role] = index, column._replace(scale=scale, has_unit=True)
            elif role == "along" and (scale := unit_scale("azimuth", unit)):
                self._columns["azimuth"] = self._columns.pop(role)[0], Column("azimuth", scale, False, True)
            elif role in LENGTHS and unit:
                raise InputError(f"{self.where(0)}: {unit!r} is no unit of length; use m, cm, mm, in or ft.")
        del self._rows[0], self.lines[0]

    def _take_title_unit(self, title: list[str]) -> None:
        """For the positions that have none of their own."""
        bare = [role for role in LENGTHS if role in self and not self._columns[role][1].has_unit]
        matches = [each for line in title for each in TITLE_UNIT.finditer(line)] * bool(bare)
        with_units = [each for each in matches if each["named"] or unit_scale("x", each["word"])]
        scales = {unit_scale("x", each["named"] or each["word"]) for each in with_units}
        if None in scales or len(scales) > 1:
            named = " and ".join(repr(each[0]) for each in matches)
            raise InputError(f"{self.path} says {named} above its header. Put the unit in the headings, as in x (mm).")
        for role, scale in product(bare, filter(None, scales)):
            self._columns[role] = self._columns[role][0], self._columns[role][1]._replace(scale=scale)

    def _drop_what_holds_no_positions(self) -> None:
        """An empty column, or one that only sounds like a position, as when it holds "door" and "window"."""
        for role in (*PLACES, "samplerate", "delay_samples"):
            if role not in self:
                continue
            column = self._columns[role][1]
            cells = [each for each in self.texts(role) if each]
            # Beside RIRs such a column is an extra, and must not get a file refused. In a log, a bad cell is an error.
            unread = (
                any(math.isnan(column.value(each)) for each in cells)
                if "rir" in self
                else cells and cells[0][0].isalpha()
            )
            outranked = any(each in self for each in {"along": AXES, "azimuth": ("rir", *LENGTHS)}.get(role, ()))
            if not cells or outranked or (unread and not column.is_own):
                del self._columns[role]


def _has_spaces_in_headings(lines: list[str], header: int) -> bool:
    """As "Time⇥Rot X⇥Rot Y" has: more words than the next row has numbers."""
    line = lines[header - 1].strip()
    below = next((each for each in lines[header:] if re.search(r"\d", each)), "")
    return bool(re.search(r"\t\S+ [xyzXYZ](?:\t|$)", line)) and len(line.split()) != len(below.split())


def _has_numbers_below(lines: list[str], header: int) -> bool:
    """Whether the next row begins the data, or is a row of units."""
    below = next((line for line in lines[header:] if re.search(r"\w", line) and not line.startswith("# ")), "0")
    words = re.findall(r"[^\W\d_]+", below)
    return bool(re.search(r"\d", below)) or any(unit_scale("time_s", word) for word in words)
