from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from streamrir.cli import options
from streamrir.cli.options import Point
from streamrir.dsp.signals import MAX_LOUDSPEAKERS, Array, whole_number
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_SAMPLERATE, block_frames
from streamrir.simulation.room import (
    PAPER_END_M,
    PAPER_FEED_RMS,
    PAPER_ROOM_M,
    PAPER_SOURCE_M,
    PAPER_SPEED_M_S,
    PAPER_START_M,
    SINC_RADIUS,
    Room,
    straight_path,
    white_noise,
)

LONGEST_S = 600.0  # the whole scene is held in memory
FILES = ("feed.wav", "mic.wav", "start.wav", "end.wav", "route.csv", "truth.npz")
MOST_TRUE_VALUES = 2**26  # a quarter of a gigabyte
FLAW_HELP = (
    "Add a flaw of a real take; may be repeated. With their usual amounts: dropout=0.05 and mute=0.4 (s), bang=20, "
    "talker=0, rumble=10 and clipping=6 (dB), jump=-256 (samples), distortion=5 (%), clock=20 (ppm)."
)


class Shape(StrEnum):
    line = "line"
    plane = "plane"
    circle = "circle"
    wave = "wave"


def simulate(
    output: Annotated[Path, Option("--output", "-o", metavar="FOLDER", help="Where to write.")] = Path("scene"),
    room: Annotated[Point, Option(metavar="X Y Z", help="The room's size in metres.")] = PAPER_ROOM_M,
    source: Annotated[Point, Option(metavar="X Y Z", help="The loudspeaker.")] = PAPER_SOURCE_M,
    extra_source: Annotated[
        list[str] | None, Option(metavar="X,Y,Z", help="One more loudspeaker, with its own signal; may be repeated.")
    ] = None,
    start: Annotated[Point, Option(metavar="X Y Z", help="Where the microphone starts.")] = PAPER_START_M,
    end: Annotated[Point, Option(metavar="X Y Z", help="Where it stops.")] = PAPER_END_M,
    speed: Annotated[float, Option(metavar="M/S", help="Its speed.")] = PAPER_SPEED_M_S,
    rest: Annotated[float, Option(metavar="S", help="How long it rests before it moves.")] = 0.0,
    scan: Annotated[
        Shape | None,
        Option(
            help="Scan between --start and --end, for `map` or `locate`; route.csv is then a log. [default: one pass]"
        ),
    ] = None,
    passes: Annotated[
        int, Option(metavar="N", min=1, help="Of a scan: to or fro, across the plane or box, or round.")
    ] = 8,
    order: Annotated[int, Option(metavar="N", help="The most wall bounces.")] = 1,
    reflection: Annotated[float, Option(metavar="0..1", help="The walls' pressure reflection.")] = 0.9,
    feed: Annotated[Path | None, Option(metavar="WAV", help="Play this, looped; a channel a loudspeaker.")] = None,
    signal: options.SignalName = options.Signal.white,
    period: options.Period = None,
    snr: Annotated[float | None, Option(metavar="DB", help="Add white noise to the mic. [default: none]")] = None,
    flaw: Annotated[list[str] | None, Option(metavar="KIND[@S][=AMOUNT]", help=FLAW_HELP)] = None,
    samplerate: Annotated[int, Option(metavar="HZ", help="Of every file.")] = DEFAULT_SAMPLERATE,
    seed: Annotated[int, Option(metavar="N", min=0, help="For the noises.")] = 0,
    force: options.Force = False,
) -> None:
    """Simulate a microphone moving through a room."""
    from streamrir.files.output import check_output, write_wav
    from streamrir.files.routes import write_log, write_route
    from streamrir.simulation import scans
    from streamrir.simulation.flaws import as_played, as_recorded, parse_flaw, recorded_samples

    sources = [source, *(options.numbers("--extra-source", [each]) for each in extra_source or [])]
    whole_number("The number of loudspeakers", len(sources), 1, MAX_LOUDSPEAKERS)
    scenes = [Room(room, each, order, reflection, samplerate) for each in sources]
    way_m = np.linalg.norm(np.subtract(end, start)) * (
        passes * (1 if scan in ("line", "wave") else np.pi) if scan else 1
    )
    if not (speed > 0 and 0.1 <= way_m / speed <= LONGEST_S):
        raise InputError(f"The move must last 0.1 to {LONGEST_S:g} s; check --start, --end and --speed.")
    if snr is not None and not abs(snr) <= 200:
        raise InputError(f"--snr must be from -200 to 200 dB, not {snr}.")
    if not 0 <= rest <= LONGEST_S:
        raise InputError(f"--rest must be from 0 to {LONGEST_S:g} s, not {rest}.")
    resting = round(rest * samplerate)
    scanned = scan and scans.scan_path(scan.value, np.array([start, end]), passes, speed, samplerate, seed)
    move = scanned.positions_m if scanned else straight_path(start, end, speed, samplerate)
    path = np.pad(move, ((resting, 0), (0, 0)), "edge")
    flaws = [parse_flaw(each, len(path) / samplerate) for each in flaw or []]
    points = start, end, *move[:: samplerate // 10 if scan else len(move)]
    latest_s = max(scene.arrivals(point)[0].max() for scene in scenes for point in points)
    taps = int(latest_s * samplerate) + SINC_RADIUS + 1
    for name in FILES:
        check_output(output / name, force, [feed] if feed else [])

    def rirs_at(position_m: Array) -> Array:
        return np.array([scene.rir(position_m, taps) for scene in scenes]).squeeze()

    feeds = _feed(feed, signal.value, period, (len(path), len(scenes)), samplerate, seed)
    played = [as_played(each, samplerate, flaws) for each in feeds.T]
    mic = np.sum([scene.record(own, path) for scene, own in zip(scenes, played, strict=True)], axis=0)
    if snr is not None:
        mic += white_noise(len(path), mic.std() * 10 ** (-snr / 20), seed + 1)

    signals = feeds, as_recorded(mic, samplerate, flaws, seed), rirs_at(path[0]).T, rirs_at(path[-1]).T
    for name, samples in zip(FILES, signals, strict=False):
        write_wav(output / name, samples, samplerate)
    rows = np.arange(0, len(move), samplerate // scans.LOG_RATE_HZ) if scanned else np.array([0, len(move) - 1])
    times_s = recorded_samples(resting + rows, samplerate, flaws) / samplerate
    if scanned:
        write_log(output / "route.csv", times_s, (move if scanned.azimuths_deg is None else scanned.azimuths_deg)[rows])
    else:
        write_route(output / "route.csv", [(times_s[0], "start.wav", path[0]), (times_s[1], "end.wav", path[-1])])
    block = block_frames(samplerate)
    stride = 1 + len(path) // block * taps * len(scenes) // MOST_TRUE_VALUES
    samples = np.arange(block // 2, len(path), block * stride)
    truths = np.array([rirs_at(at) for at in path[samples]], np.float32)
    recorded = recorded_samples(samples, samplerate, flaws)
    np.savez(output / "truth.npz", samples=recorded, rirs=truths, samplerate=samplerate)
    print(f"Wrote {len(path) / samplerate:.2f} s to {output}: {', '.join(FILES)}")


def _feed(
    file: Path | None, signal: str, period_s: float | None, shape: tuple[int, int], samplerate: int, seed: int
) -> Array:
    from streamrir.files.audio import FeedFile
    from streamrir.live.sources import generator

    frames, loudspeakers = shape
    source = generator(signal, samplerate, loudspeakers, period_s, seed)
    if not file:
        return PAPER_FEED_RMS * source(frames)
    if signal != "white":
        raise InputError("Give either --feed or --signal, not both.")
    audio = FeedFile(file)
    if len(audio.columns) != loudspeakers:
        raise InputError(
            f"{file} has {len(audio.columns)} distinct channels, and the room {loudspeakers} loudspeakers; give one "
            "--extra-source for each channel after the first."
        )
    return np.resize(np.concatenate(list(audio.blocks(samplerate))), shape)
