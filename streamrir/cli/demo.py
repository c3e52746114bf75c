import itertools
import time
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from streamrir.cli import options

TAPS = 320  # holds the direct sound and all six first-order reflections


def demo(
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="PNG", help="The picture. [default: streamrir-demo.png]")
    ] = None,
    force: options.Force = False,
) -> None:
    """Track a simulated microphone; needs no device."""
    from streamrir import simulation
    from streamrir.basics.metrics import misalignment_db
    from streamrir.files.output import check_output
    from streamrir.motion.route import Route
    from streamrir.plots.comparison import plot_comparison
    from streamrir.streaming.stream import RIRStream, track_whole

    names = (Path(f"streamrir-demo{f'-{number}' * (number > 1)}.png") for number in itertools.count(1))
    output = output or next(name for name in names if force or not name.exists())
    check_output(output, force)
    room, path = simulation.Room(), simulation.straight_path()
    rate, feed = room.samplerate, simulation.white_noise(len(path))
    mic, seconds = room.record(feed, path), (len(path) - 1) / rate
    ends = [room.rir(path[0], TAPS), room.rir(path[-1], TAPS)]
    route = Route.from_rirs(ends, [0, seconds], rate)
    streams = {
        "KF-alpha (no motion model)": RIRStream(rate, TAPS, Route.from_rirs(ends[:1], [0], rate), method="paper"),
        "paper (DTW transition)": RIRStream(rate, TAPS, route, method="paper"),
        "adaptive (the default)": RIRStream(rate, TAPS, route),
    }

    print(f"A simulated microphone moves {np.linalg.norm(path[-1] - path[0]):.2f} m in {seconds:.2f} s.\n")
    print(f"{'Method':28}{'Misalignment':>12}   Speed")
    curves = {}
    for name, stream in streams.items():
        began = time.perf_counter()
        samples, rirs = track_whole(stream, feed, mic)
        speed = seconds / (time.perf_counter() - began)
        errors = misalignment_db(rirs, [room.rir(position, TAPS) for position in path[samples]])
        curves[name] = samples / rate, errors
        print(f"{name:28}{errors.mean():9.1f} dB   {speed:.1f} times real time")
    plot_comparison(rirs, rate, curves, output)
    print(f"\nLower misalignment is better. The picture is in {output}.")
