"""Options that several commands share, and how they are read."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamrir.basics.errors import InputError

if TYPE_CHECKING:
    from streamrir.motion.route import Route


class Method(StrEnum):
    adaptive = "adaptive"
    paper = "paper"
    smooth = "smooth"


class Signal(StrEnum):
    white = "white"
    pink = "pink"
    sweep = "sweep"


Feed = Annotated[Path, Argument(metavar="FEED", help="What the loudspeakers played.")]
Mic = Annotated[Path, Argument(metavar="MIC", help="What the microphones heard.")]
RunOutput = Annotated[Path, Option("--output", "-o", metavar="RUN", help="The run folder to write.")]
WavOutput = Annotated[Path, Option("--output", "-o", metavar="WAV", help="The file to write.")]
Force = Annotated[bool, Option("--force", help="Overwrite the output if it exists.")]

FeedChannels = Annotated[
    list[str] | None,
    Option("--feed-channel", metavar="N[,N]", help="The loudspeakers' channels, from 1. [default: each distinct one]"),
]
MicChannels = Annotated[
    list[str] | None, Option("--mic-channel", metavar="N[,N]", help="Microphone channels, counted from 1.")
]
RouteFile = Annotated[Path | None, Option("--route", metavar="CSV", help="Waypoints: time_s,rir[,x,y,z].")]
StartRir = Annotated[Path | None, Option(metavar="WAV", help="The RIR where the microphone starts.")]
EndRir = Annotated[Path | None, Option(metavar="WAV", help="The RIR where it stops, after a straight, steady move.")]
TravelTime = Annotated[
    float | None, Option(metavar="S", help="How long that move takes. [default: until the run ends]")
]
MethodName = Annotated[
    Method, Option(help="Self-tuning and at once; as published; or later, and far more accurate in a real room.")
]
Speed = Annotated[float | None, Option(metavar="M/S", help="For smooth: the top speed if known; 0 for a still mic.")]
Taps = Annotated[int, Option(metavar="N", help="The length of the RIR, at the working rate.")]
Omega = Annotated[int, Option(metavar="N", help="Use one mic sample in every N: faster, less accurate.")]
Samplerate = Annotated[int, Option(metavar="HZ", help="The working rate; audio is resampled to it.")]
Delay = Annotated[str, Option(metavar="auto|SAMPLES", help="How far the mic is behind the feed at tap 0.")]
ProcessNoise = Annotated[float | None, Option(metavar="VARIANCE", help="Fix Q, for each tap and step.")]
MeasurementNoise = Annotated[float | None, Option(metavar="VARIANCE", help="Fix R, the mic's noise.")]

Device = Annotated[str | None, Option(metavar="NAME", help="A number or part of a name from `streamrir devices`.")]
OutputDevice = Annotated[str | None, Option(metavar="NAME", help="The device that plays, if it is another.")]
OutputChannels = Annotated[
    list[str] | None, Option("--output-channel", metavar="N[,N]", help="Channels that all play the same. [default: 1]")
]
LoudspeakerChannels = Annotated[
    list[str] | None, Option("--loudspeaker-channel", metavar="N[,N]", help="Channels that each play their own signal.")
]
SignalName = Annotated[Signal, Option("--signal", help="What to play: noise, or perfect sweeps.")]
Period = Annotated[float | None, Option(metavar="S", help="Of the sweeps. [default: 0.5 for each loudspeaker]")]
Level = Annotated[float, Option(metavar="DBFS", help="The RMS level of the generated sound.")]
Blocksize = Annotated[int, Option(metavar="N", help="Frames in a callback; 0 lets the driver choose.")]
DeviceSamplerate = Annotated[int | None, Option(metavar="HZ", help="Open the device at this rate, not its own.")]


def numbers(flag: str, values: list[str] | None) -> list[float]:
    """Both `--flag 1 --flag 2` and `--flag 1,2`."""
    try:
        return [float(part) for value in values or [] for part in value.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {' '.join(values or [])!r}.") from None


def channels(flag: str, values: list[str] | None) -> list[int]:
    found = numbers(flag, values)
    if not all(each.is_integer() and each >= 1 for each in found):
        raise InputError(f"{flag} takes whole numbers counted from 1, not {' '.join(values or [])!r}.")
    return [int(each) for each in found]


def delay_samples(text: str) -> int | None:
    try:
        return None if text.lower() == "auto" else int(text)
    except ValueError:
        raise InputError(f"--delay takes auto or a whole number of samples, not {text!r}.") from None


def load_route(
    file: Path | None, start: Path | None, end: Path | None, travel_s: float | None, run_s: float | None, rate: int
) -> "Route | None":
    """The route that the flags describe. `run_s` is how long the run lasts from the route's start, if known."""
    from streamrir.files.routes import read_route, route_from_files

    if file and (start or end):
        raise InputError("Give either --route or --start-rir and --end-rir, not both.")
    if (end and not start) or (travel_s is not None and not end):
        raise InputError("--end-rir needs --start-rir, and --travel-time needs both.")
    if file:
        return read_route(file, rate)
    if not start:
        return None
    if not end:
        return route_from_files([start], [0], rate)
    travel_s = run_s if travel_s is None else travel_s
    if travel_s is None or not travel_s > 0:
        raise InputError("--end-rir needs the move's length in seconds; give a --travel-time above zero.")
    return route_from_files([start, end], [0, travel_s], rate)
