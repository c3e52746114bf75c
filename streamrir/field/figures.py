"""What is known of a field along its path, and how much longer a scan would have to be for more."""

from typing import Any

import numpy as np

from streamrir.dsp.octaves import AUDIBLE_HZ, USABLE_DB, USABLE_FRACTION, edges_hz, longest_span
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.field.field import Field, in_metres, spectra_of

PLACES = 40  # along the path
HOPELESS_DB = -3.0  # an octave that is known no better may hold no sound at all


def evenly_along(field: Field, count: int) -> Array:
    """Places on the path, evenly spaced in distance."""
    steps_m = np.linalg.norm(np.diff(in_metres(field, field.path)[0], axis=0), axis=1)
    distances_m = np.r_[0, steps_m.cumsum()]
    return np.asarray(field.path[np.searchsorted(distances_m, (np.arange(count) + 0.5) / count * distances_m[-1])])


def figures(field: Field) -> dict[str, Any]:
    """By their keys in field.json."""
    levels_db = field.uncertainty_db_at(evenly_along(field, PLACES))
    edges = edges_hz(field.samplerate).round()
    typical_db, most_db = np.quantile(levels_db, [0.5, USABLE_FRACTION], axis=0)
    spans = [longest_span(each <= USABLE_DB) for each in most_db]
    return {
        "octave_uncertainty_db": typical_db.round(1).tolist(),
        "usable_hz": [edges[[span.start, span.stop]].tolist() if span else None for span in spans],
        "next_octave": _next_octave(field, most_db[0], spans[0]),
    }


def _next_octave(field: Field, levels_db: Array, usable: range) -> dict[str, float] | None:
    """An error that noise makes falls as the scan grows. One that too few passes make falls far faster.

    An octave is never further away than the growth of its modes: twice on a line, and four times on a plane.
    """
    edges = edges_hz(field.samplerate)
    at = usable.stop if usable else int(levels_db.argmin())
    if at == len(levels_db) or edges[at] > AUDIBLE_HZ or (levels_db[at] > HOPELESS_DB and not usable):
        return None
    factor = 10 ** ((levels_db[at] - USABLE_DB) / 10)
    if usable:
        bands = spectra_of(field).bands
        hertz = [each.modes.wavenumber * SOUND_SPEED_M_S / (2 * np.pi) for each in bands]
        if hertz[-1] < edges[at + 1]:
            return None
        before, after = np.interp(edges[at : at + 2], hertz, [each.modes.size for each in bands])
        factor = min(factor, max(after / (before + TINY), 2))
    return {"top_hz": float(edges[at + 1].round()), "times_as_long": round(float(max(factor, 1.1)), 1)}
