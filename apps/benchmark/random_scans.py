"""Scans by hand, each drawn from a seed, on the project's own simulator.

A seed gives a room that may be furnished, loudspeakers that may have two drivers or beam, microphones that may turn, a
feed, a path, perhaps a flaw of the recording, and a log that is exact, flawed or missing.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from random_takes import drawn_colour, drawn_feed, drawn_flaws, drawn_rooms, pick
from scipy.interpolate import CubicSpline
from scipy.signal import butter, fftconvolve, lfilter, sosfilt

from streamrir import Route
from streamrir.dsp.signals import SOUND_SPEED_M_S
from streamrir.live.sources import generator
from streamrir.simulation import Room
from streamrir.simulation.flaws import Flaw, as_recorded, recorded_samples
from streamrir.simulation.scans import scan_path

RATE, LOG_HZ = 16000, 60
FILTER_TAPS = 1000
SCATTERERS = 15
CAPSULE_M = 0.005  # between the two points whose difference makes a microphone directional
TURN_DEG = 8.0  # RMS


class Emitter(NamedTuple):
    """A point that sounds when a loudspeaker plays: one of its drivers, or a piece of furniture."""

    room: Room
    response: np.ndarray


@dataclass(frozen=True)
class Scan:
    words: str  # what was drawn
    feed: np.ndarray  # (frames, loudspeakers)
    mic: np.ndarray  # (frames, mics)
    emitters: list[list[Emitter]]  # of each loudspeaker
    path_m: np.ndarray  # (frames, 3) of the first microphone, on the feed's clock
    times_s: np.ndarray  # of each of those frames, on the mic's clock
    route: Route | None
    latency: int
    flaws: list[Flaw]
    has_one_rir: bool  # at each place; not if the microphone turns

    def at(self, times_s: np.ndarray) -> np.ndarray:
        return self.path_m[np.searchsorted(np.maximum.accumulate(self.times_s), times_s).clip(max=len(self.path_m) - 1)]

    def rirs(self, place_m: np.ndarray, taps: int) -> np.ndarray:
        """(loudspeakers, taps) of the first microphone, with no latency."""
        parts = [
            [fftconvolve(room.rir(place_m, taps), response)[:taps] for room, response in each] for each in self.emitters
        ]
        return np.array([np.sum(each, axis=0) for each in parts])


def draw(seed: int, **given: Any) -> Scan:
    """A keyword takes the place of what the seed would give; the names are those of `_choices`."""
    random = np.random.default_rng(seed)
    chosen = _choices(random) | given
    rooms = drawn_rooms(random, RATE, chosen["loudspeakers"], chosen["order"])
    rooms = [replace(each, reflection=chosen["reflection"]) for each in rooms]
    span_m = chosen["size_m"] * np.r_[1, random.uniform([0.6, 0.4], [1, 0.8])] * (np.arange(3) < chosen["dimensions"])
    centre_m = rooms[0].size_m * random.uniform([0.45, 0.35, 0.35], [0.7, 0.65, 0.55])
    passes = chosen["seconds"] * chosen["speed_m_s"] / np.linalg.norm(span_m)
    box_m = centre_m + np.outer([-0.5, 0.5], span_m)
    path_m = scan_path("wave", box_m, passes, chosen["speed_m_s"], RATE, seed).positions_m

    feed = drawn_feed(random, chosen["feed"], len(path_m), RATE, len(rooms))
    colour = drawn_colour(random, RATE)[0]
    emitters = [_emitters(random, room, colour, centre_m, chosen) for room in rooms]
    offsets_m = random.uniform(-0.08, 0.08, (chosen["mics"], 3)) * np.sign(np.arange(chosen["mics"]))[:, None]
    facing = _facing(random, len(path_m)) if chosen["turns"] else None
    echo = np.transpose([_heard(emitters, feed, path_m + each, facing) for each in offsets_m])

    latency = round(RATE * random.uniform(0.005, 0.3))
    mic = np.pad(echo, ((latency, 0), (0, 0)))
    mic += echo.std() * 10 ** (-chosen["snr_db"] / 20) * generator("pink", RATE, chosen["mics"], seed=seed)(len(mic))
    flaws = drawn_flaws(random, len(mic) / RATE * np.array([0.4, 0.8]), RATE, False)[:1] * chosen["is_flawed"]
    flaws = given.get("flaws", flaws)
    mic = np.transpose([as_recorded(own, RATE, flaws, seed + at) for at, own in enumerate(mic.T)])
    times_s = recorded_samples(latency + np.arange(len(path_m)), RATE, flaws) / RATE
    frames = max(len(mic), len(feed))
    feed, mic = (np.pad(each, ((0, frames - len(each)), (0, 0))) for each in (feed, mic))
    route = _log(random, chosen["log"], path_m, times_s)
    return Scan(_words(chosen, flaws), feed, mic, emitters, path_m, times_s, route, latency, flaws, facing is None)


def _choices(random: np.random.Generator) -> dict:
    return {
        "dimensions": int(random.choice([1, 2, 3], p=[0.1, 0.15, 0.75])),
        "size_m": random.uniform(0.35, 0.9),
        "speed_m_s": random.uniform(0.15, 0.5),
        "seconds": random.uniform(10, 16),
        "order": int(random.integers(4, 8)),
        "reflection": random.uniform(0.55, 0.88),
        "is_furnished": random.random() < 0.5,
        "loudspeaker": pick(random, plain=2, beaming=1, two_way=1),
        "loudspeakers": int(random.choice([1, 2], p=[0.85, 0.15])),
        "mics": int(random.choice([1, 2], p=[0.85, 0.15])),
        "turns": random.random() < 0.2,
        "feed": pick(random, white=2, pink=4, speech=1),
        "snr_db": random.uniform(15, 45),
        "is_flawed": True,
        "log": pick(random, none=5, exact=1, drifting=1, gappy=1, jumpy=1, scaled=0.5),
    }


def _words(chosen: dict, flaws: list[Flaw]) -> str:
    words = [
        "{dimensions}-D, {size_m:.1f} m at {speed_m_s:.2f} m/s, {feed}, SNR {snr_db:.0f} dB".format(**chosen),
        "order {order} at {reflection:.2f}, {loudspeaker}".format(**chosen),
    ]
    words += ["furnished"] * chosen["is_furnished"] + ["turning"] * chosen["turns"]
    words += [f"{chosen[each]} {each}" for each in ("loudspeakers", "mics") if chosen[each] > 1]
    words += [f"{each.kind} {each.amount:.3g}" for each in flaws] + [f"{chosen['log']} log"] * (chosen["log"] != "none")
    return ", ".join(words)


def _emitters(
    random: np.random.Generator, room: Room, colour: np.ndarray, centre_m: np.ndarray, chosen: dict
) -> list[Emitter]:
    source_m = np.array(room.source_m)
    colour = np.pad(colour, (0, FILTER_TAPS))

    def filtered(kind: str, hertz: float) -> np.ndarray:
        """By a Linkwitz–Riley crossover."""
        return sosfilt(np.tile(butter(2, hertz, kind, fs=RATE, output="sos"), (2, 1)), colour)

    if chosen["loudspeaker"] == "two_way":
        hertz = random.uniform(1800, 3000)
        drivers = [(source_m, filtered("low", hertz)), (source_m + np.array([0, 0, 0.1]), filtered("high", hertz))]
    elif chosen["loudspeaker"] == "beaming":  # an end-fire pair, which is 10 dB down behind it in the treble
        towards = (centre_m - source_m) / np.linalg.norm(centre_m - source_m)
        drivers = [(source_m, colour / 2), (source_m + 2 * towards * SOUND_SPEED_M_S / RATE, np.roll(colour, 2) / 2)]
    else:
        drivers = [(source_m, colour)]
    emitters = [Emitter(replace(room, source_m=place_m.tolist()), response) for place_m, response in drivers]
    for place_m in random.random((SCATTERERS * chosen["is_furnished"], 3)) * room.size_m * [1, 1, 0.6]:
        if np.linalg.norm(place_m - centre_m) > 1 and (away_m := np.linalg.norm(place_m - source_m)) > 0.6:
            response = np.roll(
                lfilter(*butter(1, 800, "high", fs=RATE), colour), round(away_m / SOUND_SPEED_M_S * RATE)
            )
            emitters.append(
                Emitter(
                    replace(room, source_m=place_m.tolist(), order=1), random.uniform(-0.3, 0.3) / away_m * response
                )
            )
    return emitters


def _facing(random: np.random.Generator, frames: int) -> np.ndarray:
    """(frames, 3): a direction that sways about the vertical."""
    knots_s = np.arange(0, frames / RATE + 2)
    tilts = CubicSpline(knots_s, random.normal(0, np.radians(TURN_DEG), (len(knots_s), 2)))(np.arange(frames) / RATE)
    return np.c_[np.sin(tilts), np.cos(np.hypot(*tilts.T))]


def _heard(
    emitters: list[list[Emitter]], feed: np.ndarray, path_m: np.ndarray, facing: np.ndarray | None
) -> np.ndarray:
    def pressure(places_m: np.ndarray) -> np.ndarray:
        pairs = ((each, own) for of_one, own in zip(emitters, feed.T, strict=True) for each in of_one)
        return np.sum(
            [room.record(fftconvolve(own, response)[: len(own)], places_m) for (room, response), own in pairs], 0
        )

    if facing is None:
        return pressure(path_m)
    front, back = (pressure(path_m + sign * CAPSULE_M / 2 * facing) for sign in (1, -1))
    velocity = lfilter([0.875, 0.125], [1, -0.97], front - back) * SOUND_SPEED_M_S / RATE / CAPSULE_M
    return 0.35 * (front + back) + 0.3 * velocity  # a wide cardioid


def _log(random: np.random.Generator, kind: str, path_m: np.ndarray, times_s: np.ndarray) -> Route | None:
    if kind == "none":
        return None
    rows = np.arange(0, len(path_m), RATE // LOG_HZ)
    rows = rows[np.unique(np.maximum.accumulate(times_s[rows]), return_index=True)[1]]
    times_s, logged_m = times_s[rows], path_m[rows] + random.normal(0, 1e-4, (len(rows), 3))
    since_s = times_s - random.uniform(0.3, 0.7) * times_s[-1]
    if kind == "drifting":
        knots_s = np.arange(0, times_s[-1] + 3, 1.5)
        logged_m += CubicSpline(knots_s, random.normal(0, 0.005, (len(knots_s), 3)))(times_s)
    elif kind == "jumpy":
        logged_m[(since_s > 0) & (since_s < 0.2)] += [0.02, -0.02, 0.01]
        logged_m[random.integers(len(rows))] = 0
    elif kind == "scaled":
        logged_m = logged_m.mean(axis=0) + 1.02 * (logged_m - logged_m.mean(axis=0))
    is_kept = (kind != "gappy") | (since_s < 0) | (since_s > 1)
    return Route.from_positions(times_s[is_kept], logged_m[is_kept])
