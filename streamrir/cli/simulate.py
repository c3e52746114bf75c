from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from streamrir import simulation
from streamrir.basics.errors import InputError
from streamrir.basics.settings import DEFAULT_SAMPLERATE, block_frames
from streamrir.basics.signals import MAX_LOUDSPEAKERS, Array, whole_number
from streamrir.cli import options
from streamrir.cli.options import Point

LONGEST_S = 600.0  # the whole scene is held in memory
FILES = ("feed.wav", "mic.wav", "start.wav", "end.wav", "route.csv", "truth.npz")
MOST_TRUE_VALUES = 2**26  # a quarter of a gigabyte


def simulate(
    output: Annotated[Path, Option("--output", "-o", metavar="FOLDER", help="Where to write.")] = Path("scene"),
    room: Annotated[Point, Option(metavar="X Y Z", help="The room's size in metres.")] = simulation.PAPER_ROOM_M,
    source: Annotated[Point, Option(metavar="X Y Z", help="The loudspeaker.")] = simulation.PAPER_SOURCE_M,
    extra_source: Annotated[
        list[str] | None, Option(metavar="X,Y,Z", help="One more loudspeaker, with its own signal; may be repeated.")
    ] = None,
    start: Annotated[Point, Option(metavar="X Y Z", help="Where the microphone starts.")] = simulation.PAPER_START_M,
    end: Annotated[Point, Option(metavar="X Y Z", help="Where it stops.")] = simulation.PAPER_END_M,
    speed: Annotated[float, Option(metavar="M/S", help="Its speed.")] = simulation.PAPER_SPEED_M_S,
    order: Annotated[int, Option(metavar="N", help="The most wall bounces.")] = 1,
    reflection: Annotated[float, Option(metavar="0..1", help="The walls' pressure reflection.")] = 0.9,
    feed: Annotated[Path | None, Option(metavar="WAV", help="Play this, looped; a channel a loudspeaker.")] = None,
    signal: options.SignalName = options.Signal.white,
    period: options.Period = None,
    snr: Annotated[float | None, Option(metavar="DB", help="Add white noise to the mic. [default: none]")] = None,
    samplerate: Annotated[int, Option(metavar="HZ", help="Of every file.")] = DEFAULT_SAMPLERATE,
    seed: Annotated[int, Option(metavar="N", min=0, help="For the noises.")] = 0,
    force: options.Force = False,
) -> None:
    """Simulate a microphone moving through a room."""
    from streamrir.files.output import check_output, write_wav
    from streamrir.files.routes import write_route

    sources = [source, *(options.numbers("--extra-source", [each]) for each in extra_source or [])]
    whole_number("The number of loudspeakers", len(sources), 1, MAX_LOUDSPEAKERS)
    scenes = [simulation.Room(room, each, order, reflection, samplerate) for each in sources]
    if not (speed > 0 and 0.1 <= np.linalg.norm(np.subtract(end, start)) / speed <= LONGEST_S):
        raise InputError(f"The move must last 0.1 to {LONGEST_S:g} s; check --start, --end and --speed.")
    if snr is not None and not abs(snr) <= 200:
        raise InputError(f"--snr must be from -200 to 200 dB, not {snr}.")
    path = simulation.straight_path(start, end, speed, samplerate)
    latest_s = max(scene.arrivals(point)[0].max() for scene in scenes for point in (start, end))
    taps = int(latest_s * samplerate) + simulation.SINC_RADIUS + 1
    for name in FILES:
        check_output(output / name, force, [feed] if feed else [])

    def rirs_at(position_m: Array) -> Array:
        return np.array([scene.rir(position_m, taps) for scene in scenes]).squeeze()

    sent = _feed(feed, signal.value, period, (len(path), len(scenes)), samplerate, seed)
    heard = np.sum([scene.record(own, path) for scene, own in zip(scenes, sent.T, strict=True)], axis=0)
    if snr is not None:
        heard += simulation.white_noise(len(path), heard.std() * 10 ** (-snr / 20), seed + 1)

    signals = sent, heard, rirs_at(path[0]).T, rirs_at(path[-1]).T
    for name, samples in zip(FILES, signals, strict=False):
        write_wav(output / name, samples, samplerate)
    write_route(output / "route.csv", [(0, "start.wav", path[0]), ((len(path) - 1) / samplerate, "end.wav", path[-1])])
    block = block_frames(samplerate)
    samples = np.arange(
        block // 2, len(path), block * (1 + len(path) // block * taps * len(scenes) // MOST_TRUE_VALUES)
    )
    truths = np.array([rirs_at(at) for at in path[samples]], np.float32)
    np.savez(output / "truth.npz", samples=samples, rirs=truths, samplerate=samplerate)
    print(f"Wrote {len(path) / samplerate:.2f} s to {output}: {', '.join(FILES)}")


def _feed(
    file: Path | None, signal: str, period_s: float | None, shape: tuple[int, int], samplerate: int, seed: int
) -> Array:
    from streamrir.files.audio import FeedFile
    from streamrir.live.sources import generator

    frames, loudspeakers = shape
    source = generator(signal, samplerate, loudspeakers, period_s, seed)
    if not file:
        return simulation.PAPER_FEED_RMS * source(frames)
    if signal != "white":
        raise InputError("Give either --feed or --signal, not both.")
    audio = FeedFile(file)
    if len(audio.columns) != loudspeakers:
        raise InputError(
            f"{file} has {len(audio.columns)} distinct channels, and the room {loudspeakers} loudspeakers; give one "
            "--extra-source for each channel after the first."
        )
    return np.resize(np.concatenate(list(audio.blocks(samplerate))), shape)
