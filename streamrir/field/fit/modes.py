"""The few functions of place that a band's field is made of, over the region that was scanned.

The `prior` gives two places the coherence κ = sin(k d) / (k d). Anchors are chosen on the path until they stand for all
of it, by a pivoted Cholesky factorisation of κ (Harbrecht, Peters and Schneider 2012). The modes are

    φ(r) = κ(r, anchors) T        κ(r, r′) ≈ φ(r) · φ(r′)

with T such that they are orthogonal along the path: a Karhunen–Loève basis. On a circle they are its harmonics.
Away from the path |φ|² falls below 1, and the rest is the part of the field there of which the scan says nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from streamrir.dsp.signals import Array

LEFT_OUT = 1e-6  # of the field's power, at the worst place on the path; and by any one mode that is dropped
CELL_RADIANS = 0.3  # of the wave; one place stands for all in a cell so large
MOST_MODES = 320  # a square of about five wavelengths, or a line of 150; the cost grows with them


class Modes(NamedTuple):
    wavenumber: float  # k, in radians a metre
    anchors_m: Array  # (anchors, 3)
    transform: Array  # T, (anchors, modes), the weakest mode first

    @property
    def size(self) -> int:
        return int(self.transform.shape[1])

    def at(self, places_m: Array) -> Array:
        """(places, modes)."""
        return coherences(self.wavenumber, places_m, self.anchors_m) @ self.transform


def coherences(wavenumber: float, first_m: Array, second_m: Array) -> Array:
    return np.sinc(wavenumber / np.pi * cdist(first_m, second_m))


def modes_along(path_m: Array, wavenumber: float) -> Modes | None:
    """For (n, 3) places that are evenly spaced in time. None if they need too many."""
    cells = np.floor((path_m - path_m.min(axis=0)) * (wavenumber / CELL_RADIANS)).astype(np.int64)
    _, firsts, dwells = np.unique(cells @ [1, 2**21, 2**42], return_index=True, return_counts=True)
    places_m = path_m[np.r_[firsts, path_m.argmin(axis=0), path_m.argmax(axis=0)]]
    columns = np.empty((MOST_MODES, len(places_m)))
    left = np.ones(len(places_m))
    anchors = list[int]()
    while left[pivot := int(left.argmax())] > LEFT_OUT:
        if (done := len(anchors)) == MOST_MODES:
            return None
        column = coherences(wavenumber, places_m[[pivot]], places_m)[0] - columns[:done, pivot] @ columns[:done]
        columns[done] = column / np.sqrt(left[pivot])
        left -= columns[done] ** 2
        anchors.append(pivot)
    factor = columns[: len(anchors)]
    shares = np.pad(dwells, (0, len(places_m) - len(dwells)), constant_values=1)
    rotation = np.linalg.eigh((factor * (shares / shares.sum())) @ factor.T)[1]
    is_kept = np.square(rotation.T @ factor).max(axis=1) > LEFT_OUT
    return Modes(wavenumber, places_m[anchors], solve_triangular(factor[:, anchors], rotation[:, is_kept]))
