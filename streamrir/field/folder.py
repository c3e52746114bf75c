"""A field on disk, as docs/formats.md defines it."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.field.field import Field, spectra_of
from streamrir.field.fit.modes import Modes
from streamrir.field.spectra import BandSpectra, FieldSpectra
from streamrir.files.output import replacing
from streamrir.files.recordings import FIELD_FILE
from streamrir.report.errors import InputError

FORMAT_VERSION = 1
ARRAYS_FILE = "field.npz"
BAND_ARRAYS = ("anchors_m", "transform", "spectra", "errors", "prior_powers")  # each is followed by its band's number
NEEDED_KEYS = ("samplerate", "mics", "loudspeakers", "radius_m", "least_uncertainty_db", "warnings", "events")


def is_field(folder: Path) -> bool:
    return (folder / FIELD_FILE).is_file()


def field_files(folder: Path) -> list[Path]:
    return [folder / FIELD_FILE, folder / ARRAYS_FILE]


def check_field_folder(folder: Path, force: bool) -> None:
    """Before the fit, which takes a while."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the field.")
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a run; choose another folder for the field.")
    if not force and any(each.exists() for each in field_files(folder)):
        raise InputError(f"{folder} holds a field already; choose another folder, or pass --force to replace it.")
    if not os.access(nearest := next(each for each in (folder, *folder.resolve().parents) if each.exists()), os.W_OK):
        raise InputError(f"{nearest} cannot be written to; choose another folder for the field.")


def save_field(field: Field, folder: Path) -> None:
    """An earlier field stays until both files are whole."""
    bands, size, taps, _ = spectra_of(field)
    arrays: dict[str, Any] = {
        "path": field.path,
        "size": size,
        "taps": taps,
        "wavenumbers": [each.modes.wavenumber for each in bands],
        "first_bins": [each.first_bin for each in bands],
    }
    for number, band in enumerate(bands):
        values = band.modes.anchors_m, band.modes.transform, band.spectra, band.errors, band.prior_powers
        arrays |= {f"{name}_{number}": each for name, each in zip(BAND_ARRAYS, values, strict=True)}
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / FIELD_FILE) as draft:
        np.savez(draft.with_name(ARRAYS_FILE), **arrays)
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION} | field.info, indent=1), encoding="utf-8")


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
            spectra = FieldSpectra(bands, int(arrays["size"]), int(arrays["taps"]), info["samplerate"])
            return Field(info, arrays["path"], spectra)
    except InputError:
        raise
    except (FileNotFoundError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{folder} is damaged ({type(error).__name__}: {error}); map the scan again.") from None


def _band(arrays: dict[str, Array], number: int, wavenumber: float, first_bin: int) -> BandSpectra:
    anchors_m, transform, *rest = (arrays[f"{name}_{number}"] for name in BAND_ARRAYS)
    return BandSpectra(Modes(float(wavenumber), anchors_m, transform), int(first_bin), *rest)
