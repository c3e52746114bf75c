"""A sound field, as users hold it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.octaves import edges_hz
from streamrir.dsp.signals import SOUND_SPEED_M_S, Array, Channels, ratio_db
from streamrir.field.spectra import FieldSpectra
from streamrir.files.sources import Source
from streamrir.motion.log import on_circle
from streamrir.report.errors import InputError
from streamrir.report.events import Event

SHARED_ERROR = 0.35  # of a path's error, that is alike on every pass, and so moves the field
FURTHEST_M = 1e6  # no place is further from the origin of a log


@dataclass(frozen=True, eq=False)
class Field:
    """The RIR at every place in and around a scan. `open_field` and `map_field` return one.

    A place is x, y and z in metres, in the log's axes; one that is left out is 0. On a turntable it is an azimuth in
    degrees. Several places, as (places, 3) or (places,) azimuths, add an axis in front of the result.
    """

    info: dict[str, Any]  # the contents of field.json
    path: Array  # the places that were scanned, evenly spaced in time: (n, 3), or (n,) azimuths
    _spectra: FieldSpectra
    _path_errors_m: Array | None = None

    @property
    def samplerate(self) -> int:
        """In Hz."""
        return int(self.info["samplerate"])

    @property
    def warnings(self) -> list[str]:
        """What needs action, such as that the sound contradicts the log."""
        return list(self.info["warnings"])

    @property
    def events(self) -> list[Event]:
        """Dropouts, disturbances and the like, earliest first. The audio counted for less during each."""
        return [Event(**each) for each in self.info["events"]]

    @property
    def sources(self) -> list[Source]:
        """The loudspeakers, their images and the walls, the loudest first. It is empty if the sound did not tell."""
        return [Source(**each | {"position_m": tuple(each["position_m"])}) for each in self.info.get("sources", [])]

    def rir_at(self, place: ArrayLike) -> Array:
        """(mics, taps), or (mics, loudspeakers, taps) for several. Far from the scan it fades away.

        All places share one time origin: tap 0 is `info["delay_samples"]` after the feed.
        """
        places_m, leading = in_metres(self, place)
        return self._spectra.rirs(places_m).reshape(*leading, *channels_of(self).rir_shape(-1))

    def uncertainty_db_at(self, place: ArrayLike) -> Array:
        """(mics, octaves): the expected misalignment in each of `info["octaves_hz"]`. At 0 dB nothing is known."""
        places_m, leading = in_metres(self, place)
        found_db = np.maximum(self._spectra.uncertainties_db(places_m), self.info["least_uncertainty_db"])
        if error_m := self.info.get("path_error_m"):
            phases = 2 * np.pi * edges_hz(self.samplerate)[1:] / SOUND_SPEED_M_S * SHARED_ERROR * error_m
            found_db = np.minimum(ratio_db(10 ** (found_db / 10) + phases**2 / 3), 0)
        return found_db.reshape(*leading, *found_db.shape[1:])


def channels_of(field: Field) -> Channels:
    return Channels(field.info["mics"], field.info["loudspeakers"])


def is_turntable(field: Field) -> bool:
    return field.info["radius_m"] is not None


def path_errors_of(field: Field) -> Array:
    """0 where a log was taken as exact."""
    return np.zeros(len(field.path)) if field._path_errors_m is None else field._path_errors_m


def spectra_of(field: Field) -> FieldSpectra:
    return field._spectra


def in_metres(field: Field, place: ArrayLike) -> tuple[Array, tuple[int, ...]]:
    """(places, 3), and the shape in which they were given."""
    wanted = "an azimuth in degrees" if is_turntable(field) else "x, y and z in metres"
    try:
        places = np.asarray(place, float)
    except (TypeError, ValueError):
        places = np.array(np.nan)
    fits = places.ndim <= 1 if is_turntable(field) else places.ndim <= 2 and np.atleast_1d(places).shape[-1] <= 3
    if not (fits and places.size and (np.abs(places) < FURTHEST_M).all()):
        raise InputError(f"A place in this field is {wanted}, or an array of them, not {place!r}.")
    if is_turntable(field):
        return field.info["radius_m"] * on_circle(places.ravel()), places.shape
    rows = np.atleast_2d(places)
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))), places.shape[:-1]
