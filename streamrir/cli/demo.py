import itertools
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

from streamrir.basics.metrics import misalignment_db
from streamrir.basics.settings import LIVE_LAG_S
from streamrir.basics.signals import Array
from streamrir.cli import options
from streamrir.simulation import Room, straight_path, white_noise

if TYPE_CHECKING:
    from streamrir.streaming.stream import RIRStream

TAPS = 320  # holds the direct sound and all six first-order reflections
REVERBERANT_ROOM, REVERBERANT_TAPS = Room(order=8, reflection=0.85), 512


def demo(
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="PNG", help="The picture. [default: streamrir-demo.png]")
    ] = None,
    force: options.Force = False,
) -> None:
    """Track a simulated microphone; needs no device."""
    from streamrir.files.output import check_output
    from streamrir.motion.route import Route
    from streamrir.plots.comparison import plot_comparison
    from streamrir.streaming.stream import RIRStream

    names = (Path(f"streamrir-demo{f'-{number}' * (number > 1)}.png") for number in itertools.count(1))
    output = output or next(name for name in names if force or not name.exists())
    check_output(output, force)
    room, path = Room(), straight_path()
    rate, seconds = room.samplerate, (len(path) - 1) / room.samplerate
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
    plot_comparison(rirs, rate, curves, output)
    print(f"\nLower misalignment is better. The picture is in {output}.")


def _compare(
    title: str, room: Room, path: Array, streams: dict[str, "RIRStream"]
) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """Print a table. Returns the last stream's RIRs, and each stream's times and misalignments."""
    from streamrir.streaming.stream import track_whole

    feed = white_noise(len(path))
    mic, curves = room.record(feed, path), {}
    print(f"\n{title:44}{'Misalignment':>12}   Speed")
    for name, stream in streams.items():
        began = time.perf_counter()
        samples, rirs = track_whole(stream, feed, mic)
        speed = len(feed) / room.samplerate / (time.perf_counter() - began)
        errors = misalignment_db(rirs, [room.rir(position, rirs.shape[1]) for position in path[samples]])
        curves[name] = samples / room.samplerate, errors
        print(f"  {name:42}{errors.mean():9.1f} dB   {speed:.1f} times real time")
    return rirs, curves
