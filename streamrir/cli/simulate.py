from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from streamrir import simulation
from streamrir.basics.errors import InputError
from streamrir.basics.settings import DEFAULT_SAMPLERATE, block_frames
from streamrir.cli import options

Point = tuple[float, float, float]
LONGEST_S = 600.0  # the whole scene is held in memory
FILES = ("feed.wav", "mic.wav", "start.wav", "end.wav", "route.csv", "truth.npz")
MOST_TRUE_VALUES = 2**26  # a quarter of a gigabyte


def simulate(
    output: Annotated[Path, Option("--output", "-o", metavar="FOLDER", help="Where to write.")] = Path("scene"),
    room: Annotated[Point, Option(metavar="X Y Z", help="The room's size in metres.")] = simulation.PAPER_ROOM_M,
    source: Annotated[Point, Option(metavar="X Y Z", help="The loudspeaker.")] = simulation.PAPER_SOURCE_M,
    start: Annotated[Point, Option(metavar="X Y Z", help="Where the microphone starts.")] = simulation.PAPER_START_M,
    end: Annotated[Point, Option(metavar="X Y Z", help="Where it stops.")] = simulation.PAPER_END_M,
    speed: Annotated[float, Option(metavar="M/S", help="Its speed.")] = simulation.PAPER_SPEED_M_S,
    order: Annotated[int, Option(metavar="N", help="The most wall bounces.")] = 1,
    reflection: Annotated[float, Option(metavar="0..1", help="The walls' pressure reflection.")] = 0.9,
    feed: Annotated[Path | None, Option(metavar="WAV", help="Play this, looped, in place of white noise.")] = None,
    snr: Annotated[float | None, Option(metavar="DB", help="Add white noise to the mic. [default: none]")] = None,
    samplerate: Annotated[int, Option(metavar="HZ", help="Of every file.")] = DEFAULT_SAMPLERATE,
    seed: Annotated[int, Option(metavar="N", min=0, help="For the noises.")] = 0,
    force: options.Force = False,
) -> None:
    """Simulate a microphone moving through a room."""
    from streamrir.files.audio import open_mono
    from streamrir.files.output import check_output, write_wav
    from streamrir.files.routes import write_route

    scene = simulation.Room(room, source, order, reflection, samplerate)
    if not (speed > 0 and 0.1 <= np.linalg.norm(np.subtract(end, start)) / speed <= LONGEST_S):
        raise InputError(f"The move must last 0.1 to {LONGEST_S:g} s; check --start, --end and --speed.")
    if snr is not None and not abs(snr) <= 200:
        raise InputError(f"--snr must be from -200 to 200 dB, not {snr}.")
    path = simulation.straight_path(start, end, speed, samplerate)
    latest_s = max(scene.arrivals(point)[0].max() for point in (start, end))
    taps = int(latest_s * samplerate) + simulation.SINC_RADIUS + 1
    for name in FILES:
        check_output(output / name, force, [feed] if feed else [])

    sent = simulation.white_noise(len(path), seed=seed)
    if feed:
        sent = np.resize(
            np.concatenate(list(open_mono(feed, None, "mix it to mono").blocks(samplerate)))[:, 0], len(path)
        )
    heard = scene.record(sent, path)
    if snr is not None:
        heard += simulation.white_noise(len(path), heard.std() * 10 ** (-snr / 20), seed + 1)

    signals = sent, heard, scene.rir(start, taps), scene.rir(end, taps)
    for name, signal in zip(FILES, signals, strict=False):
        write_wav(output / name, signal, samplerate)
    write_route(output / "route.csv", [(0, "start.wav", path[0]), ((len(path) - 1) / samplerate, "end.wav", path[-1])])
    block = block_frames(samplerate)
    samples = np.arange(block // 2, len(path), block * (1 + len(path) // block * taps // MOST_TRUE_VALUES))
    np.savez(
        output / "truth.npz", samples=samples, rirs=np.array([scene.rir(at, taps) for at in path[samples]], np.float32)
    )
    print(f"Wrote {len(path) / samplerate:.2f} s to {output}: {', '.join(FILES)}")
