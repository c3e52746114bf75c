"""A field on disk, as docs/formats.md defines it."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.field.field import Field, is_turntable, path_errors_of, spectra_of
from streamrir.field.fit.modes import Modes
from streamrir.field.images import Images
from streamrir.field.spectra import BandSpectra, FieldSpectra
from streamrir.files.output import replacing
from streamrir.files.recordings import FIELD_FILE
from streamrir.files.routes import write_log, write_path
from streamrir.files.sources import write_sources
from streamrir.report.errors import InputError

FORMAT_VERSION = 2
ARRAYS_FILE, PATH_FILE, SOURCES_FILE = "field.npz", "route.csv", "sources.csv"
BAND_ARRAYS = ("anchors_m", "transform", "spectra", "errors", "prior_powers")  # each is followed by its band's number
NEEDED_KEYS = ("samplerate", "mics", "loudspeakers", "radius_m", "least_uncertainty_db", "warnings", "events")


def is_field(folder: Path) -> bool:
    return (folder / FIELD_FILE).is_file()


def field_files(folder: Path) -> list[Path]:
    return [folder / FIELD_FILE, folder / ARRAYS_FILE, folder / PATH_FILE, folder / SOURCES_FILE]


def check_field_folder(folder: Path, force: bool) -> None:
    """Before the fit, which takes a while."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the field.")
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a run; choose another folder for the field.")
    if not force and any(each.exists() for each in field_files(folder)[:2]):
        raise InputError(f"{folder} holds a field already; choose another folder, or pass --force to replace it.")
    if not os.access(nearest := next(each for each in (folder, *folder.resolve().parents) if each.exists()), os.W_OK):
        raise InputError(f"{nearest} cannot be written to; choose another folder for the field.")


def _are_tables_free(folder: Path) -> bool:
    """Whether the folder has no table of the user's under a name that a field's would take."""
    try:
        listed = json.loads((folder / FIELD_FILE).read_text(encoding="utf-8-sig"))["tables"]
    except (OSError, ValueError, KeyError, TypeError):
        listed = {}
    paths = (folder / name for name in (PATH_FILE, SOURCES_FILE))
    return all(not each.exists() or listed.get(each.name) == _checksum(each) for each in paths)


def _checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def _write_tables(field: Field, folder: Path) -> dict[str, int]:
    """Returns their checksums, by which they are known as a field's own."""
    times_s = np.linspace(0, field.info["duration_s"], len(field.path))
    if is_turntable(field):
        write_log(folder / PATH_FILE, times_s, field.path)
    else:
        write_path(folder / PATH_FILE, times_s, field.path, path_errors_of(field))
    write_sources(folder / SOURCES_FILE, field.sources)
    return {name: _checksum(folder / name) for name in (PATH_FILE, SOURCES_FILE)}


def save_field(field: Field, folder: Path) -> None:
    """An earlier field stays until all files are whole. A user's own table, such as the log, is never replaced."""
    bands, size, taps, _, images = spectra_of(field)
    arrays: dict[str, Any] = {
        "path": field.path,
        "path_errors_m": path_errors_of(field),
        "size": size,
        "taps": taps,
        "wavenumbers": [each.modes.wavenumber for each in bands],
        "first_bins": [each.first_bin for each in bands],
    }
    for number, band in enumerate(bands):
        values = band.modes.anchors_m, band.modes.transform, band.spectra, band.errors, band.prior_powers
        arrays |= {f"{name}_{number}": each for name, each in zip(BAND_ARRAYS, values, strict=True)}
    arrays |= {f"images_{name}": each for name, each in images._asdict().items()} if images else {}
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / FIELD_FILE) as draft:
        np.savez(draft.with_name(ARRAYS_FILE), **arrays)
        tables = _write_tables(field, draft.parent) if _are_tables_free(folder) else {}
        if not tables:
            field.info["notes"].append(
                f"{folder} holds a {PATH_FILE} or a {SOURCES_FILE} of your own, so neither was written."
            )
        info = {"format_version": FORMAT_VERSION} | field.info | {"tables": tables}
        draft.write_text(json.dumps(info, indent=1), encoding="utf-8")


def open_field(folder: str | Path) -> Field:
    """Open a folder that `streamrir map` or `map_field` wrote.

    Returns:
        a `Field`.

    Raises:
        ValueError for a folder that holds no field, a damaged one, or one from a later release.
    """
    folder = Path(folder)
    if not is_field(folder):
        raise InputError(f"{folder} is not a field: it has no {FIELD_FILE}. `streamrir map` makes one.")
    try:
        info = json.loads((folder / FIELD_FILE).read_text(encoding="utf-8-sig"))
        if info["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} is from a later release of streamrir; upgrade to open it.")
        if missing := set(NEEDED_KEYS) - set(info):
            raise KeyError(min(missing))
        with np.load(folder / ARRAYS_FILE, allow_pickle=False) as arrays:
            numbers = zip(arrays["wavenumbers"], arrays["first_bins"], strict=True)
            bands = [_band(arrays, at, *each) for at, each in enumerate(numbers)]
            images = Images(*(arrays[f"images_{name}"] for name in Images._fields)) if info.get("sources") else None
            spectra = FieldSpectra(bands, int(arrays["size"]), int(arrays["taps"]), info["samplerate"], images)
            return Field(info, arrays["path"], spectra, arrays.get("path_errors_m"))
    except InputError:
        raise
    except (FileNotFoundError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{folder} is damaged ({type(error).__name__}: {error}); map the scan again.") from None


def _band(arrays: dict[str, Array], number: int, wavenumber: float, first_bin: int) -> BandSpectra:
    anchors_m, transform, *rest = (arrays[f"{name}_{number}"] for name in BAND_ARRAYS)
    return BandSpectra(Modes(float(wavenumber), anchors_m, transform), int(first_bin), *rest)
