"""SOFA files (AES69) of impulse responses: GeneralFIR, or GeneralFIR-E for several loudspeakers."""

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
CARTESIAN = {"Type": "cartesian", "Units": "metre"}


def open_sofa(path: Path, mode: Literal["r", "w"] = "r") -> Any:
    try:
        from netCDF4 import Dataset
    except ImportError:
        raise InputError("SOFA files need the netCDF4 package; install it with: pip install netCDF4") from None
    return Dataset(path, mode)


def write_sofa(
    path: Path, samplerate: int, times_s: Array, rirs: Array, delays: Array, positions_m: Array | None
) -> None:
    """`rirs` is (times, mics, taps) or (times, mics, loudspeakers, taps)."""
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
            # Not compressed, as libmysofa refuses large chunks, and noisy taps hardly shrink.
            variable = sofa.createVariable(name, "f8", tuple(dimensions))
            variable[:] = np.broadcast_to(values, variable.shape)
            variable.setncatts(attributes)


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
