"""SOFA files (AES69) of impulse responses: GeneralFIR, or GeneralFIR-E for several loudspeakers."""

import math
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from streamrir import __version__
from streamrir.basics.errors import InputError
from streamrir.basics.signals import Array

NO_POSITIONS = "The listener, source and receiver positions are not known, and are given as zero."
PATH_TWICE = (
    "ListenerPosition is the microphone's path. ReceiverPosition repeats it for readers that take no other, such as "
    "pyfar, and is no offset from it. The source's position is not known, and is given as zero."
)
CHUNK_VALUES = 2**19  # libmysofa 1.3 refuses twice as many, and any chunks of four dimensions
MYSOFA_VALUES, MYSOFA_PLAIN_VALUES = 16 * 10**6, 4 * 10**6  # that it is sure to take, compressed and not
CARTESIAN = {"Type": "cartesian", "Units": "metre"}


def open_sofa(path: Path, mode: Literal["r", "w"] = "r") -> Any:
    try:
        from netCDF4 import Dataset
    except ImportError:
        raise InputError("SOFA files need the netCDF4 package; install it with: pip install netCDF4") from None
    return Dataset(path, mode)


def write_sofa(
    path: Path, samplerate: int, times_s: Array, rirs: Array, delays: Array, positions_m: Array | None
) -> list[str]:
    """`rirs` is (times, mics, taps) or (times, mics, loudspeakers, taps). Returns any warning."""
    emitters = "E" * (rirs.ndim == 4)
    sizes = {
        "I": 1,
        "C": 3,
        "M": len(rirs),
        "R": rirs.shape[1],
        "E": rirs.shape[2] if emitters else 1,
        "N": rirs.shape[-1],
    }
    variables: dict[str, tuple[str, Any, dict[str, str]]] = {
        "ListenerPosition": ("IC", 0, CARTESIAN) if positions_m is None else ("MC", positions_m, CARTESIAN),
        "ReceiverPosition": ("RC", 0, CARTESIAN) if positions_m is None else ("RCM", positions_m.T, CARTESIAN),
        "SourcePosition": ("IC", 0, CARTESIAN),
        "EmitterPosition": ("EC" if emitters else "ECI", 0, CARTESIAN),
        "Data.IR": ("MRN" + emitters, rirs.mT if emitters else rirs, {}),
        "Data.SamplingRate": ("I", samplerate, {"Units": "hertz"}),
        "Data.Delay": ("MR" + emitters, delays.reshape(-1, *[1] * (rirs.ndim - 2)), {}),
        "MeasurementTime": ("M", times_s, {"Units": "second"}),
    }
    with open_sofa(path, "w") as sofa:
        sofa.setncatts(_attributes(bool(emitters)) | {"Comment": NO_POSITIONS if positions_m is None else PATH_TWICE})
        for name, size in sizes.items():
            sofa.createDimension(name, size)
        for name, (dimensions, values, attributes) in variables.items():
            packing = _packing([sizes[each] for each in dimensions]) if name == "Data.IR" and not emitters else {}
            variable = sofa.createVariable(name, "f8", tuple(dimensions), **packing)
            variable[:] = np.broadcast_to(values, variable.shape)
            variable.setncatts(attributes)
    most = MYSOFA_PLAIN_VALUES if emitters else MYSOFA_VALUES
    return [
        f"The file holds {rirs.size / 1e6:.0f} million values. pyfar reads it, but libmysofa, the reader in most audio "
        f"plug-ins, may stop at {most / 1e6:.0f} million; for those, export fewer RIRs."
    ] * (rirs.size > most)


def _packing(shape: list[int]) -> dict[str, Any]:
    rows = CHUNK_VALUES // math.prod(shape[1:])
    chunk = [min(rows, shape[0]), *shape[1:]] if rows else [1, max(CHUNK_VALUES // math.prod(shape[2:]), 1), *shape[2:]]
    return {"zlib": True, "complevel": 1, "chunksizes": chunk}


def _attributes(has_emitters: bool) -> dict[str, str]:
    now = datetime.now().strftime("%Y-%m-%d %H:%M:%S")
    return {
        "Conventions": "SOFA",
        "Version": "2.1",
        "SOFAConventions": "GeneralFIR" + "-E" * has_emitters,
        "SOFAConventionsVersion": "2.0" if has_emitters else "1.0",
        "DataType": "FIR" + "-E" * has_emitters,
        "APIName": "streamrir",
        "APIVersion": __version__,
        "ApplicationName": "streamrir",
        "ApplicationVersion": __version__,
        "Title": "Room impulse responses along a microphone's path",
        "RoomType": "reverberant",
        "RoomDescription": "Not recorded",
        "AuthorContact": "",
        "Organization": "",
        "License": "No license provided, ask the author for permission",
        "DateCreated": now,
        "DateModified": now,
    }
