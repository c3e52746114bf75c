"""A room's sources, and their table."""

import csv
import math
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from streamrir.files.text import as_number, read_text
from streamrir.report.errors import InputError

COLUMNS = ("x_m", "y_m", "z_m", "error_m", "level_db", "loudspeaker", "kind", "wall_m", "reflection")
KINDS = ("loudspeaker", "wall", "image", "scatterer")


class Source(NamedTuple):
    """A place that a loudspeaker's sound comes from. A wall lies halfway between the loudspeaker and its image."""

    position_m: tuple[float, ...]  # x, y and z, in the path's axes
    error_m: float  # the expected distance from the truth
    level_db: float  # at the path's middle, from 500 to 2500 Hz, beside the loudest
    loudspeaker: int  # counted from 1
    kind: str  # "loudspeaker", "wall" for its first image in one, "image" for any other, or "scatterer"
    wall_m: float | None = None  # from the loudspeaker to the wall
    reflection: float | None = None  # the wall's, of the pressure, times the loudspeaker's directivity that way


def write_sources(path: Path, sources: list[Source]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for place_m, error_m, level_db, loudspeaker, kind, *of_wall in sources:
            lengths = (f"{each:z.4f}" for each in (*place_m, error_m))
            walls = ("" if each is None else f"{each:.3f}" for each in of_wall)
            writer.writerow([*lengths, f"{level_db:z.1f}", loudspeaker, kind, *walls])


def read_sources(path: Path) -> list[Source]:
    """Also as a spreadsheet has saved it again."""
    text = read_text(path).lower()
    table = csv.reader(text.splitlines(), delimiter=max(";\t,", key=text.lstrip().partition("\n")[0].count))
    header, *rows = [cells for row in table if any(cells := [each.strip() for each in row])] or [[]]
    if missing := [each for each in COLUMNS if each not in header]:
        raise InputError(f"{path} has no column {missing[0]}; give the file that `streamrir locate --sources` wrote.")
    sources = list[Source]()
    for cells in rows:
        row = dict(zip_longest(header, cells, fillvalue=""))
        x_m, y_m, z_m, error_m, level_db, loudspeaker, _, *of_wall = (as_number(row[each]) for each in COLUMNS)
        if not math.isfinite(x_m + y_m + z_m + loudspeaker):
            raise InputError(f"{path}, source {len(sources) + 1}: its place and its loudspeaker must be numbers.")
        if row["kind"] not in KINDS:
            raise InputError(f"{path}, source {len(sources) + 1}: its kind must be one of {', '.join(KINDS)}.")
        wall_m, reflection = (None if math.isnan(each) else each for each in of_wall)
        sources.append(Source((x_m, y_m, z_m), error_m, level_db, int(loudspeaker), row["kind"], wall_m, reflection))
    return sources
