"""Route files: a table of times, each with an RIR, a position or both."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamrir.dsp.resampling import resample_rir
from streamrir.dsp.signals import Array, as_samplerate
from streamrir.files.columns import AXES
from streamrir.files.rirs import LONGEST_FILE_S, StoredRir, read_rir
from streamrir.files.table import Table
from streamrir.motion.route import Route, path_of, rows_of
from streamrir.report.advice import notes_of
from streamrir.report.errors import InputError
from streamrir.settings import LONGEST_RIR_S, MAX_SPEED_M_S

MOST_RIRS = 2000
MOST_RADIANS = 64.0  # ten turns
CALENDAR_S = 1e8  # later times are dates since 1970: in seconds, or if a thousand times later in ms, and so on


def read_route(path: str | Path, samplerate: int | None = None, *, body: str | None = None) -> Route:
    """Read a route file and the RIRs that it names, at `samplerate` or else at the first RIR's rate.

    It may be a tracker's export or a turntable's log. `body` names the microphone's, if several were tracked.

    Returns:
        a `Route`, whose `notes` tell what was passed over.

    Raises:
        ValueError, with the line, for a file that cannot be read as a route.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("rail.csv").write_text("time,x (cm)\\n0,0\\n2,50\\n")
        >>> streamrir.read_route("rail.csv").positions_m[:, 0].tolist()
        [0.0, 0.5]
    """
    table = Table(Path(path), body)
    ignored = [each for each in table.ignored if each != "error_m"]  # which `locate` writes
    notes = [f"These columns of {table.path.name} are not used: {', '.join(ignored)}."] if ignored else []
    times_s = table.numbers("time_s", needed=True)
    names = table.texts("rir")
    if times_s[0] > CALENDAR_S:
        times_s = (times_s - times_s[0]) / 1000 ** int(np.log10(times_s[0] / CALENDAR_S) // 3)
        notes.append(f"The times in {table.path.name} are dates, so they are counted from its first row.")
    has_rir = np.array([*map(bool, names)])
    kept = _rising_rows(table, times_s, has_rir)
    positions_m, is_placed = _positions(table, times_s)
    if "azimuth" in table:
        is_kept = np.isfinite(azimuths_deg := _azimuths(table))[kept]
        return replace(Route.from_azimuths(times_s[kept][is_kept], azimuths_deg[kept][is_kept]), notes=tuple(notes))
    if positions_m is None and not has_rir.all():
        raise InputError(" ".join([f"{table.where(int(has_rir.argmin()))} has neither an RIR nor a position.", *notes]))
    if has_rir.sum() > MOST_RIRS:
        raise InputError(f"{path} names {has_rir.sum()} RIRs, and the most is {MOST_RIRS}; leave some rows' rir empty.")

    if has_rir.any():
        rates = table.numbers("samplerate")
        delays = np.nan_to_num(table.numbers("delay_samples"))
        rate = next(iter(rates[rates > 0]), None)  # one cell will do for all
        rir_rows = np.flatnonzero(has_rir).tolist()
        rirs = [_read(table, row, names[row], rates[row] if rates[row] > 0 else rate, delays[row]) for row in rir_rows]
        route = _from_stored(rirs, times_s[has_rir], samplerate)
        rows = None if has_rir[kept].all() else np.flatnonzero(has_rir[kept])
        kept_m = None if positions_m is None else positions_m[kept]
        route = replace(route, times_s=times_s[kept], positions_m=kept_m, rir_rows=rows)
    else:
        route = Route.from_positions(times_s[kept], np.asarray(positions_m)[kept])
    if positions_m is not None:
        route = replace(route, lines=np.where(is_placed, table.lines, 0)[kept])
        rows_given, is_stray = rows_of(route)
        notes += notes_of(rows_given.left_out(is_stray, "leap"))
    _check_speed(
        route,
        str(path),
        "Positions are in metres and times in seconds, unless a heading such as x (cm) says otherwise.",
    )
    return replace(route, notes=tuple(notes))


def read_places(path: Path) -> Array:
    """(places, 3), or (places,) azimuths, from a table with a log's columns. It needs no times."""
    table = Table(path, needs_time=False)
    if "azimuth" in table:
        return _azimuths(table, needed=True)
    roles = ("along", "y", "z") if "along" in table else AXES
    if not any(role in table for role in roles):
        raise InputError(f"{path} has no places; give it the columns x, y and z, or azimuth_deg.")
    return np.nan_to_num(np.transpose([table.numbers(role, needed=True) for role in roles]))


def straight_route(rirs: Sequence[Path], points_m: Sequence[Sequence[float]], travel_s: float) -> Route | None:
    """From none, the first or both of the ends' RIRs, and none or both of their positions."""
    route = _from_stored([*map(read_rir, rirs)], [0, travel_s][: len(rirs)], None) if rirs else None
    if not points_m:
        return route
    move = Route.from_positions([0, travel_s], points_m)
    _check_speed(move, "--start and --end", "They are in metres, and --travel-time is in seconds.")
    rows = None if len(rirs) == 2 else np.arange(len(rirs))
    return replace(route or move, times_s=move.times_s, positions_m=move.positions_m, rir_rows=rows)


def _from_stored(rirs: Sequence[StoredRir], times_s: Array | Sequence[float], samplerate: int | None) -> Route:
    """Brings them to one rate and one time origin."""
    rate = as_samplerate(samplerate or rirs[0].samplerate)
    origins_s = np.array([each.delay_samples / (each.samplerate or rate) for each in rirs])
    if np.ptp(origins_s) > LONGEST_FILE_S:
        raise InputError(f"The RIRs' delays differ by {np.ptp(origins_s):.0f} s; are they counted in samples?")
    lined_up = []
    for (taps, own_rate, _), origin_s in zip(rirs, origins_s, strict=True):
        own_rate = as_samplerate(own_rate)
        later = round((origin_s - origins_s.min()) * own_rate)
        taps = taps[: np.abs(taps).max(axis=1).argmax() + round(LONGEST_RIR_S * own_rate)]
        lined_up.append(resample_rir(np.pad(taps, ((later, 0), (0, 0))), own_rate, rate))
    return Route.from_rirs(lined_up, times_s, rate)


def _check_speed(route: Route, source: str, advice: str) -> None:
    if (mic_path := path_of(route)) and (speed_m_s := mic_path.top_speed_m_s()) > MAX_SPEED_M_S:
        raise InputError(f"By {source} the microphone moves at {speed_m_s:.0f} m/s, which cannot be. {advice}")


def write_route(path: Path, rows: Sequence[tuple[float, str, Array]]) -> None:
    """Write (time in seconds, file name, position) rows."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time_s", "rir", *AXES])
        writer.writerows([f"{time_s:.7f}", name, *(f"{value:.4f}" for value in point)] for time_s, name, point in rows)


def write_log(path: Path, times_s: Array, values: Array) -> None:
    """Of (rows, 3) positions, or (rows,) azimuths."""
    header = ",".join(["time_s", *(AXES if values.ndim > 1 else ["azimuth_deg"])])
    np.savetxt(path, np.column_stack([times_s, values]), "%.6f", ",", header=header, comments="")


def write_path(path: Path, times_s: Array, positions_m: Array, errors_m: Array) -> None:
    """A log with the expected error of each row."""
    rows = np.column_stack([times_s, positions_m, errors_m])
    np.savetxt(path, rows, "%.6f", ",", header="time_s,x_m,y_m,z_m,error_m", comments="")


def _rising_rows(table: Table, times_s: Array, has_rir: Array) -> Array:
    """A log may give one time twice, and then one row counts: that with an RIR, or else the first."""
    for rows, is_wrong in ((np.arange(len(times_s)), np.less), (np.flatnonzero(has_rir), np.less_equal)):
        for at in np.flatnonzero(is_wrong(np.diff(times_s[rows]), 0))[:1]:
            before, now = times_s[rows[at : at + 2]]
            raise InputError(
                f"{table.where(rows[at + 1])}: {table.heading('time_s').lower()} must rise from row to row, but "
                f"{now:g} follows {before:g}."
            )
    order = np.lexsort((~has_rir, times_s))
    return order[np.unique(times_s[order], return_index=True)[1]]


def _azimuths(table: Table, needed: bool = False) -> Array:
    """Bare numbers are degrees only if they cannot be radians."""
    azimuths = table.numbers("azimuth", needed)
    if not table.has_unit("azimuth") and np.nanmax(np.abs(azimuths)) < MOST_RADIANS:
        raise InputError(f"{table.path} gives its angles no unit; call the column azimuth_deg or azimuth_rad.")
    return azimuths


def _positions(table: Table, times_s: Array) -> tuple[Array | None, Array]:
    """And which rows give one; the others lie between their neighbours. An axis without a column is 0."""
    roles = ("along", "y", "z") if "along" in table else AXES
    placed = np.any([[*map(bool, table.texts(role))] for role in roles], axis=0)
    if not placed.any():
        return None, placed
    axes = np.array([table.numbers(role, placed) if role in table else np.zeros(len(placed)) for role in roles])
    return np.where(placed, axes, [np.interp(times_s, times_s[placed], each[placed]) for each in axes]).T, placed


def _read(table: Table, row: int, name: str, samplerate: float | None, delay_samples: float) -> StoredRir:
    match = re.fullmatch(r"(.+\.(?:sofa|mat|np[yz]))#(\d+)", name, re.IGNORECASE)
    path = _find(table.path.parent, match[1] if match else name, table.where(row))
    rir = read_rir(path, samplerate, int(match[2]) if match else None)
    return rir._replace(delay_samples=rir.delay_samples + delay_samples)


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
