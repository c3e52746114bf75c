import itertools
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

from streamrir.cli import options
from streamrir.dsp.responses import misalignment_db, slide
from streamrir.dsp.signals import Array
from streamrir.settings import LIVE_LAG_S
from streamrir.simulation.room import Room, straight_path, white_noise

if TYPE_CHECKING:
    from streamrir.files.sources import Source
    from streamrir.streaming.stream import RIRStream

TAPS = 320  # holds the direct sound and all six first-order reflections
REVERBERANT_ROOM, REVERBERANT_TAPS = Room(order=8, reflection=0.85), 512
SCAN_ENDS_M = np.array([[2.0, 2.0, 1.3], [2.3, 2.2, 1.3]])
SCAN_PASSES = 6
SCAN_SPEED_M_S = 0.6
SCAN_ROOM = Room(order=5, reflection=0.85, samplerate=8000)
SCAN_PLACES = 100
WAVE_BOX_M = np.array([[2.3, 1.7, 1.0], [2.9, 2.2, 1.4]])
WAVE_PASSES, WAVE_SPEED_M_S = 3, 0.35
WAVE_ROOM = Room(order=4, reflection=0.85)


def demo(
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="PNG", help="The picture. [default: streamrir-demo.png]")
    ] = None,
    force: options.Force = False,
) -> None:
    """Track a simulated microphone, map a small scan and locate a wave; needs no device."""
    from streamrir.files.output import check_output
    from streamrir.motion.route import Route
    from streamrir.plots.comparison import Mapped, plot_comparison
    from streamrir.streaming.stream import RIRStream

    names = (Path(f"streamrir-demo{f'-{number}' * (number > 1)}.png") for number in itertools.count(1))
    output = output or next(name for name in names if force or not name.exists())
    check_output(output, force)
    room = Room()
    path = straight_path()
    rate = room.samplerate
    seconds = (len(path) - 1) / room.samplerate
    print(f"A simulated microphone moves {np.linalg.norm(path[-1] - path[0]):.2f} m in {seconds:.2f} s.")

    ends = [room.rir(path[0], TAPS), room.rir(path[-1], TAPS)]
    route = Route.from_rirs(ends, [0, seconds], rate)
    streams = {
        "KF-alpha (no motion model)": RIRStream(rate, TAPS, Route.from_rirs(ends[:1], [0], rate), method="paper"),
        "paper (DTW transition)": RIRStream(rate, TAPS, route, method="paper"),
        "adaptive (the default)": RIRStream(rate, TAPS, route),
    }
    _compare("In the paper's room, with six reflections", room, path, streams)
    streams = {
        "adaptive (the default)": RIRStream(rate, REVERBERANT_TAPS),
        f"smooth, with a lag of {LIVE_LAG_S} s": RIRStream(rate, REVERBERANT_TAPS, method="smooth"),
    }
    rirs, curves = _compare("In a reverberant room, with no route", REVERBERANT_ROOM, path, streams)
    plot_comparison(rirs, rate, curves, Mapped(*_map_scan()), _locate_wave(), output)
    print(f"\nLower misalignment is better. The picture is in {output}.")


def _compare(
    title: str, room: Room, path: Array, streams: dict[str, "RIRStream"]
) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """Print a table. Returns the last stream's RIRs, and each stream's times and misalignments."""
    from streamrir.streaming.stream import track_whole

    feed = white_noise(len(path))
    mic = room.record(feed, path)
    curves = {}
    print(f"\n{title:44}{'Misalignment':>12}   Speed")
    for name, stream in streams.items():
        began = time.perf_counter()
        samples, rirs = track_whole(stream, feed, mic)
        speed = len(feed) / room.samplerate / (time.perf_counter() - began)
        errors = misalignment_db(rirs, [room.rir(position, rirs.shape[1]) for position in path[samples]])
        curves[name] = samples / room.samplerate, errors
        print(f"  {name:42}{errors.mean():9.1f} dB   {speed:.1f} times real time")
    return rirs, curves


def _map_scan() -> tuple[Array, int, float]:
    """Print how well the field matches. Returns its RIRs along the line, their rate, and the line's length."""
    from streamrir.field.mapping import map_field
    from streamrir.motion.route import Route
    from streamrir.simulation.scans import LOG_RATE_HZ, scan_path

    rate = SCAN_ROOM.samplerate
    length_m = float(np.linalg.norm(np.subtract(*SCAN_ENDS_M)))
    path = scan_path("line", SCAN_ENDS_M, SCAN_PASSES, SCAN_SPEED_M_S, rate).positions_m
    feed = white_noise(len(path))
    rows = np.arange(0, len(path), rate // LOG_RATE_HZ)
    print(f"\nMapped from {SCAN_PASSES} passes along {length_m:.2f} m, at {SCAN_SPEED_M_S} m/s")
    field = map_field(feed, SCAN_ROOM.record(feed, path), Route.from_positions(rows / rate, path[rows]), rate)
    places = np.linspace(SCAN_ENDS_M[0], SCAN_ENDS_M[1], SCAN_PLACES)
    delay = field.info["delay_samples"]
    rirs = slide(field.rir_at(places)[:, 0], delay)
    errors = misalignment_db(rirs, [SCAN_ROOM.rir(place, rirs.shape[1]) for place in places])
    print(f"  {f'the whole RIR, at {SCAN_PLACES} places':42}{errors.mean():9.1f} dB")
    return rirs[:, : REVERBERANT_TAPS * rate // REVERBERANT_ROOM.samplerate], rate, length_m


def _locate_wave() -> tuple[Array, list["Source"]]:
    """Print how well the path matches. Returns it, and the sources."""
    from scipy.linalg import orthogonal_procrustes

    from streamrir.geometry.location import locate
    from streamrir.simulation.scans import scan_path

    rate = WAVE_ROOM.samplerate
    path = scan_path("wave", WAVE_BOX_M, WAVE_PASSES, WAVE_SPEED_M_S, rate).positions_m
    feed = white_noise(len(path))
    print(f"\nLocated from the sound of a {len(path) / rate:.0f} s wave, with no tracker")
    location = locate(feed, WAVE_ROOM.record(feed, path), rate)
    true_m = path.take((location.times_s * rate).astype(int), axis=0, mode="clip")
    found_m, true_m = (each - each.mean(axis=0) for each in (location.positions_m, true_m))
    misses_m = np.linalg.norm(found_m @ orthogonal_procrustes(found_m, true_m)[0] - true_m, axis=1)
    print(f"  {'the path, RMS error':42}{1000 * np.sqrt(np.mean(misses_m**2)):9.1f} mm")
    print(f"  {'walls found':42}{sum(each.kind == 'wall' for each in location.sources):9}")
    return location.positions_m, location.sources
