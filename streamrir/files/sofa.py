"""SOFA files (AES69) of impulse responses, in the conventions that docs/formats.md lists."""

import math
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from streamrir import __version__
from streamrir.dsp.signals import Array
from streamrir.motion.log import on_circle
from streamrir.report.errors import InputError

NO_POSITIONS = "The listener, source and receiver positions are not known, and are given as zero."
PATH_TWICE = (
    "ListenerPosition is the microphone's path. ReceiverPosition repeats it for readers that take no other, such as "
    "pyfar, and is no offset from it."
)
CHUNK_VALUES = 2**19  # libmysofa 1.3 refuses twice as many, and any chunks of four dimensions
MYSOFA_VALUES, MYSOFA_PLAIN_VALUES = 16 * 10**6, 4 * 10**6  # that it is sure to take, compressed and not
CARTESIAN = {"Type": "cartesian", "Units": "metre"}
SPHERICAL = {"Type": "spherical", "Units": "degree, degree, metre"}
GENERAL, ROOM, HEAD = "GeneralFIR", "SingleRoomSRIR", "SimpleFreeFieldHRIR"
OF_A_ROOM = (
    "ListenerPosition is the microphone's place, and ListenerView a turntable's angle. The receivers' offsets are not "
    "known, and are given as zero."
)
NO_SOURCE = "The source's position is not known, and is given as zero."
FOUND_SOURCE = "SourcePosition was found from the sound. With several loudspeakers, EmitterPosition has their offsets."
OF_A_HEAD = (
    "The head turned, and faced the source at an angle of 0. The source's distance and the ears' positions are "
    "nominal. The latency is left out."
)
EARS_M = ((0, 0.09, 0), (0, -0.09, 0))  # the convention's own

Variables = dict[str, tuple[str, Any, dict[str, str]]]  # each with its dimensions, values and attributes


class Selection(NamedTuple):
    """RIRs on one time origin, as every export takes them."""

    times_s: Array | None  # None for a field
    rirs: Array  # (n, mics, taps) or (n, mics, loudspeakers, taps)
    delays_samples: Array  # of tap 0; they differ only by jumps
    positions_m: Array | None
    azimuths_deg: Array | None = None
    loudspeakers_m: Array | None = None  # (loudspeakers, 3), if all are known


def open_sofa(path: Path, mode: Literal["r", "w"] = "r") -> Any:
    try:
        from netCDF4 import Dataset
    except ImportError:
        raise InputError("SOFA files need the netCDF4 package; install it with: pip install netCDF4") from None
    return Dataset(path, mode)


def write_sofa(path: Path, samplerate: int, selection: Selection, convention: str | None = None) -> list[str]:
    """Returns any warning. By default a run is general, two ears on a turntable a head, and other fields a room."""
    times_s, rirs, delays, *_ = selection
    is_head = selection.azimuths_deg is not None and rirs.shape[1:-1] == (len(EARS_M),)
    convention = convention or (GENERAL if times_s is not None else HEAD if is_head else ROOM)
    if convention == HEAD and not is_head:
        raise InputError(f"{HEAD} needs a field from a turntable, with two microphones and one loudspeaker.")
    emitters = "E" if rirs.ndim == 4 else ""
    sizes = {
        "I": 1,
        "C": 3,
        "M": len(rirs),
        "R": rirs.shape[1],
        "E": rirs.shape[2] if emitters else 1,
        "N": rirs.shape[-1],
    }
    variables, attributes = {GENERAL: _general, ROOM: _room, HEAD: _head}[convention](selection)
    data: Variables = {
        "Data.IR": ("MRN" + emitters, rirs.mT if emitters else rirs, {}),
        "Data.SamplingRate": ("I", samplerate, {"Units": "hertz"}),
        "Data.Delay": ("MR" + emitters, delays.reshape(-1, *[1] * (rirs.ndim - 2)), {}),
        **({} if times_s is None else {"MeasurementTime": ("M", times_s, {"Units": "second"})}),
    }
    variables |= data | variables  # the positions come first in the file
    with open_sofa(path, "w") as sofa:
        sofa.setncatts(_attributes(bool(emitters)) | attributes)
        for name, size in sizes.items():
            sofa.createDimension(name, size)
        for name, (dimensions, values, own) in variables.items():
            packing = _packing([sizes[each] for each in dimensions]) if name == "Data.IR" and not emitters else {}
            variable = sofa.createVariable(name, "f8", tuple(dimensions), **packing)
            variable[:] = np.broadcast_to(values, variable.shape)
            variable.setncatts(own)
    most = MYSOFA_PLAIN_VALUES if emitters else MYSOFA_VALUES
    if rirs.size <= most:
        return []
    return [
        f"The file holds {rirs.size / 1e6:.0f} million values. pyfar reads it, but libmysofa, the reader in most audio "
        f"plug-ins, may stop at {most / 1e6:.0f} million; for those, export fewer RIRs."
    ]


def _general(selection: Selection) -> tuple[Variables, dict[str, str]]:
    positions_m = selection.positions_m
    has_emitters = selection.rirs.ndim == 4
    source_m, emitters_m, comment = _source(selection)
    variables: Variables = {
        "ListenerPosition": ("IC", 0, CARTESIAN) if positions_m is None else ("MC", positions_m, CARTESIAN),
        "ReceiverPosition": ("RC", 0, CARTESIAN) if positions_m is None else ("RCM", positions_m.T, CARTESIAN),
        "SourcePosition": ("IC", source_m, CARTESIAN),
        "EmitterPosition": ("EC", emitters_m, CARTESIAN) if has_emitters else ("ECI", 0, CARTESIAN),
    }
    if selection.azimuths_deg is not None:
        variables |= _facing("Listener", selection.azimuths_deg)
    return variables, {
        "SOFAConventions": GENERAL + ("-E" if has_emitters else ""),
        "SOFAConventionsVersion": "2.0" if has_emitters else "1.0",
        "RoomDescription": "Not recorded",
        "Comment": NO_POSITIONS if positions_m is None else f"{PATH_TWICE} {comment}",
    }


def _source(selection: Selection) -> tuple[Array, Array, str]:
    """The first loudspeaker's place, each one's offset from that, and a word on them."""
    if (places_m := selection.loudspeakers_m) is None:
        return np.zeros(3), np.zeros((1, 3)), NO_SOURCE
    return places_m[0], places_m - places_m[0], FOUND_SOURCE


def _room(selection: Selection) -> tuple[Variables, dict[str, str]]:
    source_m, emitters_m, comment = _source(selection)
    variables: Variables = {
        "ListenerPosition": ("MC", 0 if selection.positions_m is None else selection.positions_m, CARTESIAN),
        "ReceiverPosition": ("RCI", 0, CARTESIAN),
        "SourcePosition": ("MC", source_m, CARTESIAN),
        "EmitterPosition": ("ECI", emitters_m[..., None], CARTESIAN),
    }
    name = "SingleRoomMIMOSRIR" if selection.rirs.ndim == 4 else ROOM
    attributes = {"SOFAConventions": name, "RoomDescription": "Not recorded", "DatabaseName": ""}
    attributes["Comment"] = f"{OF_A_ROOM} {comment}"
    return variables | _facing("Listener", selection.azimuths_deg) | _facing("Source", None), attributes


def _head(selection: Selection) -> tuple[Variables, dict[str, str]]:
    """A head that turns to its left has the source on its right."""
    azimuths_deg = -np.asarray(selection.azimuths_deg) % 360
    variables: Variables = {
        "ListenerPosition": ("IC", 0, CARTESIAN),
        "ReceiverPosition": ("RCI", np.array(EARS_M)[..., None], CARTESIAN),
        "SourcePosition": ("MC", azimuths_deg[:, None] * [1, 0, 0] + [0, 0, 1], SPHERICAL),
        "EmitterPosition": ("ECI", 0, CARTESIAN),
        "Data.Delay": ("IR", 0, {}),
    }
    return variables | _facing("Listener", None), {
        "SOFAConventions": HEAD,
        "Title": "Head-related impulse responses from a turntable",
        "RoomType": "free field",
        "DatabaseName": "",
        "ListenerShortName": "",
        "Comment": OF_A_HEAD,
    }


def _facing(who: str, azimuths_deg: Array | None) -> Variables:
    view = ("IC", [1, 0, 0]) if azimuths_deg is None else ("MC", on_circle(azimuths_deg))
    return {f"{who}View": (*view, CARTESIAN), f"{who}Up": ("IC", [0, 0, 1], {})}


def _packing(shape: list[int]) -> dict[str, Any]:
    rows = CHUNK_VALUES // math.prod(shape[1:])
    chunk = [min(rows, shape[0]), *shape[1:]] if rows else [1, max(CHUNK_VALUES // math.prod(shape[2:]), 1), *shape[2:]]
    return {"zlib": True, "complevel": 1, "chunksizes": chunk}


def _attributes(has_emitters: bool) -> dict[str, str]:
    now = datetime.now().strftime("%Y-%m-%d %H:%M:%S")
    return {
        "Conventions": "SOFA",
        "Version": "2.1",
        "SOFAConventionsVersion": "1.0",
        "DataType": "FIR" + ("-E" if has_emitters else ""),
        "APIName": "streamrir",
        "APIVersion": __version__,
        "ApplicationName": "streamrir",
        "ApplicationVersion": __version__,
        "Title": "Room impulse responses along a microphone's path",
        "RoomType": "reverberant",
        "AuthorContact": "",
        "Organization": "",
        "License": "No license provided, ask the author for permission",
        "DateCreated": now,
        "DateModified": now,
    }
