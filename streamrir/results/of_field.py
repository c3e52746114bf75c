"""A field as the exports, the analysis and the rendering of a run take it."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from streamrir.dsp.signals import SOUND_SPEED_M_S, Array
from streamrir.field.field import Field, channels_of, is_turntable
from streamrir.files.sofa import Selection
from streamrir.motion.log import Log
from streamrir.motion.route import Route, log_of
from streamrir.report.errors import InputError
from streamrir.results.analysis import Place
from streamrir.results.places import Region
from streamrir.results.render import Snapshots
from streamrir.results.selection import MAX_VALUES, NAMED_TIMES, WEAK_DB
from streamrir.settings import LONGEST_BLOCK_S

AT_ONCE = 32  # places
UNKNOWN_DB = -3.0  # in every usable octave: nothing is known there
KNOWN_M = 0.5  # the most error of a loudspeaker's place that is worth a file
CHECKED_PLACES = 400  # at most, for a warning
SNAPSHOTS_A_CYCLE = 6  # of the highest Doppler shift, for rendering


def select(field: Field, places: Array) -> Selection:
    if len(places) * math.prod(channels_of(field)) * field.info["taps"] > MAX_VALUES:
        raise InputError(f"{len(places)} RIRs are too many for one export; choose fewer places.")
    delays = np.full(len(places), field.info["delay_samples"])
    positions_m, azimuths_deg = (None, places) if is_turntable(field) else (places, None)
    return Selection(None, field.rir_at(places), delays, positions_m, azimuths_deg, _loudspeakers_m(field))


def _loudspeakers_m(field: Field) -> Array | None:
    """None unless each is known. A line or a plane does not tell on which side one stands."""
    found = {each.loudspeaker: each for each in field.sources if each.kind == "loudspeaker" and each.error_m < KNOWN_M}
    if len(found) < field.info["loudspeakers"]:
        return None
    return np.array([found[each].position_m for each in sorted(found)])


def weak_places(field: Field, places: Array) -> list[str]:
    """Warnings if little or nothing is known at some of them, beside the path itself."""
    if field.info["least_uncertainty_db"] > UNKNOWN_DB:
        return []  # the field's own warning says why nothing is known
    checked = places[:: -(-len(places) // CHECKED_PLACES)]
    levels_db = field.uncertainty_db_at(checked)
    typical_db = np.array(field.info["octave_uncertainty_db"])
    counts = typical_db <= np.maximum(typical_db.min(axis=1, keepdims=True), WEAK_DB - 4)
    is_weak = ((levels_db > np.maximum(WEAK_DB, typical_db + 4)) & counts).any(axis=(1, 2))
    is_unknown = ((levels_db > UNKNOWN_DB) | ~counts).all(axis=(1, 2))
    verdicts = (
        (is_unknown, "are too far from the scan: nothing is known there"),
        (is_weak & ~is_unknown, "have less than the scan's usable bandwidth; `streamrir plot` shows how much"),
    )
    whole = f"{len(places)} places" if len(checked) == len(places) else f"{len(checked)} places that were checked"
    found = [(which, words) for which, words in verdicts if which.any()]
    return [f"{which.sum()} of the {whole}, {_named(checked[which])}, {words}." for which, words in found]


def _named(places: Array) -> str:
    names = (
        f"{each:g}°" if places.ndim == 1 else "({:.3g}, {:.3g}, {:.3g})".format(*each) for each in places[:NAMED_TIMES]
    )
    return "at " + ", ".join(names).replace("°", " degrees") + (", ..." if len(places) > NAMED_TIMES else "")


def place_columns(places: Array) -> dict[str, Array]:
    """Of an analysis's table."""
    return {"azimuth_deg": places} if places.ndim == 1 else dict(zip(("x_m", "y_m", "z_m"), places.T, strict=True))


def picture_axis(places: Array) -> tuple[Array, str]:
    """A picture's horizontal axis and its label."""
    if places.ndim == 1:
        return places, "Azimuth (degrees)"
    if len(places) > 2 and (region := Region.around(places)).dimensions == 1:
        return places @ region.axes[0], f"{region.names[0]} (m)"
    return np.arange(len(places)), "Place, in the order of the table"


def analysed_places(field: Field, places: Array) -> Iterator[Place]:
    for first in range(0, len(places), AT_ONCE):
        some = places[first : first + AT_ONCE]
        for rirs, levels_db in zip(field.rir_at(some), field.uncertainty_db_at(some), strict=True):
            yield Place(rirs.reshape(*channels_of(field), -1), levels_db)


def along_route(field: Field, route: Route | None) -> tuple[Snapshots, Array]:
    """With no route, along the scan's own path. Also returns each snapshot's place."""
    times_s = np.linspace(0, field.info["duration_s"], len(field.path))
    own = Log.through(times_s, field.path.reshape(len(field.path), -1))
    if not (log := own if route is None else log_of(route, may_rest=True)) or log.is_turntable != is_turntable(field):
        raise InputError(
            f"The route needs {'an azimuth_deg column' if is_turntable(field) else 'positions'}, as the field has."
        )
    speed_m_s = log._replace(scale=field.info["radius_m"] or 1).top_speed_m_s
    doppler_hz = field.samplerate / 2 * speed_m_s / SOUND_SPEED_M_S
    step = max(int(field.samplerate / max(SNAPSHOTS_A_CYCLE * doppler_hz, 1 / LONGEST_BLOCK_S)), 1)
    samples = np.arange(0, max(round(log.span_s[1] * field.samplerate), 0) + 2 * step, step)
    places = log.values_at(samples / field.samplerate)
    places = places[:, 0] if log.is_turntable else places

    @lru_cache(maxsize=2)
    def batch(number: int) -> Array:
        return field.rir_at(places[number * AT_ONCE : (number + 1) * AT_ONCE])

    def rirs_of(indices: list[int]) -> Array:
        return np.array([batch(each // AT_ONCE)[each % AT_ONCE] for each in indices])

    delays = np.full(len(samples), field.info["delay_samples"])
    return Snapshots(samples, delays, rirs_of, channels_of(field), field.info["taps"], field.samplerate), places
