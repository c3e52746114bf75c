"""Choosing places in a field."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from streamrir.dsp.signals import Array
from streamrir.field.field import Field, is_turntable
from streamrir.files.routes import read_places
from streamrir.report.errors import InputError
from streamrir.results.selection import steps

THINNEST_M = 0.005  # a region that is no thicker is flat, and its thickness is the log's jitter
NEAR_M = 0.05  # to the path, or one spacing if that is more: the places of a grid that are kept
MOST_GRID_PLACES = 10**6
USUAL_SPACING_M, USUAL_DEGREES, USUAL_PLACES = 0.05, 5.0, 200


class Region(NamedTuple):
    """The box around a path."""

    corner_m: Array
    axes: Array  # (3, 3), a direction in each row, the longest side first
    sides_m: Array  # 0 where it is flat
    names: list[str]  # of the axes

    @classmethod
    def around(cls, path_m: Array) -> "Region":
        """Along the log's own axes, unless the path is a line or a plane that lies askew."""
        principal = np.linalg.svd(path_m - path_m.mean(axis=0), full_matrices=False)[2]
        principal *= np.sign(principal[np.arange(3), np.abs(principal).argmax(axis=1)])[:, None]
        own, askew = (np.sum(np.ptp(path_m @ each.T, axis=0) > THINNEST_M) for each in (np.eye(3), principal))
        axes, names = (np.eye(3), np.array([*"xyz"])) if own <= askew else (principal, np.array(["u", "v", "w"]))
        sides_m = np.ptp(along_m := path_m @ axes.T, axis=0)
        is_flat = sides_m <= THINNEST_M
        order = np.argsort(is_flat, kind="stable")
        corner_m = np.where(is_flat, along_m.mean(axis=0), along_m.min(axis=0)) @ axes
        return cls(corner_m, axes[order], (sides_m * ~is_flat)[order], names[order].tolist())

    @property
    def dimensions(self) -> int:
        return int(np.count_nonzero(self.sides_m))

    def grid(self, *along_m: Array) -> Array:
        """(places, 3), at these distances from the corner along each of the first axes. The first changes slowest."""
        offsets_m = np.stack(np.meshgrid(*along_m, indexing="ij"), axis=-1).reshape(-1, len(along_m))
        return np.asarray(self.corner_m + offsets_m @ self.axes[: len(along_m)])


def choose_places(field: Field, file: Path | None, spacing_m: float | None, degrees: float | None) -> Array:
    """(places, 3), or a turntable's (places,) azimuths. With no choice, up to 200 all over the scan."""
    if sum(each is not None for each in (file, spacing_m, degrees)) > 1:
        raise InputError("Give only one of --at, --spacing and --degrees.")
    places = read_places(file) if file else None
    in_degrees = degrees is not None or (places is not None and places.ndim == 1)
    in_metres = spacing_m is not None or (places is not None and places.ndim > 1)
    if in_metres if is_turntable(field) else in_degrees:
        kind, flags = (
            ("a turntable's angles", "--degrees, or an azimuth_deg column")
            if is_turntable(field)
            else ("positions", "--spacing, or x, y and z")
        )
        raise InputError(f"This field was mapped over {kind}; choose its places by {flags}.")
    if places is not None:
        return places
    if is_turntable(field):
        return _azimuths(field.path, USUAL_DEGREES if degrees is None else degrees)
    region = Region.around(field.path)
    return _grid(field.path, region, _usual_spacing_m(region) if spacing_m is None else spacing_m)


def _azimuths(path: Array, degrees: float) -> Array:
    """Multiples of the step, within what was scanned."""
    whole = steps("--degrees", degrees, 0, 360)
    whole = whole[whole < 360 - degrees / 100]
    is_scanned = (whole - path.min() + degrees / 100) % 360 <= np.ptp(path) + degrees / 50
    return whole[is_scanned] if is_scanned.any() else np.array([path.mean() % 360])


def _usual_spacing_m(region: Region) -> float:
    spacing_m = USUAL_SPACING_M
    while np.prod(region.sides_m // spacing_m + 1) > USUAL_PLACES:
        spacing_m += USUAL_SPACING_M
    return spacing_m


def _grid(path_m: Array, region: Region, spacing_m: float) -> Array:
    along_m = [steps("--spacing", spacing_m, 0, each) for each in region.sides_m]
    if np.prod([float(len(each)) for each in along_m]) > MOST_GRID_PLACES:
        raise InputError(f"--spacing must give under a million RIRs, not {spacing_m}.")
    places_m = region.grid(*along_m)
    distances_m = KDTree(path_m).query(places_m)[0]
    return np.asarray(places_m[distances_m <= max(NEAR_M, spacing_m, distances_m.min())])
