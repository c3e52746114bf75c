"""Options that several commands share, and how they are read."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamrir.report.errors import InputError

if TYPE_CHECKING:
    from streamrir.motion.route import Route


class MethodChoice(StrEnum):
    adaptive = "adaptive"
    paper = "paper"
    smooth = "smooth"


class Signal(StrEnum):
    white = "white"
    pink = "pink"
    sweep = "sweep"


Point = tuple[float, float, float]

Run = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
RunOrField = Annotated[Path, Argument(metavar="RUN|FIELD", help="A run folder, or a field's.")]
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
RouteFile = Annotated[Path | None, Option("--route", metavar="CSV", help="Times, with RIRs or positions or both.")]
Body = Annotated[
    str | None, Option(metavar="NAME", help="The microphone's rigid body or marker, if a tracker's log has several.")
]
StartRir = Annotated[Path | None, Option(metavar="WAV", help="The RIR where the microphone starts.")]
EndRir = Annotated[Path | None, Option(metavar="WAV", help="The RIR where it stops, after a straight, steady move.")]
Start = Annotated[Point | None, Option(metavar="X Y Z", help="Where the microphone starts, in metres.")]
End = Annotated[Point | None, Option(metavar="X Y Z", help="Where it stops, after a straight, steady move.")]
StartAfter = Annotated[float, Option(metavar="S", help="When the route's clock starts.")]
StartAfterOrAuto = Annotated[
    str, Option(metavar="S|auto", help="When the route's clock starts; auto finds that from the sound.")
]
ClockPpm = Annotated[
    str | None,
    Option(metavar="auto|N", help="Take out a mic clock that runs so fast. [default: auto for offline smooth and map]"),
]
TravelTime = Annotated[
    float | None, Option(metavar="S", help="How long that move takes. [default: until the run ends]")
]
MethodName = Annotated[
    MethodChoice, Option(help="Self-tuning and at once; as published; or later, and far more accurate in a real room.")
]
Speed = Annotated[float | None, Option(metavar="M/S", help="For smooth: the top speed if known; 0 for a still mic.")]
Taps = Annotated[int, Option(metavar="N", help="The length of the RIR, at the working rate.")]
Length = Annotated[
    str | None, Option(metavar="S|full", help="In place of --taps. With smooth: up to 2 s, or all that the room holds.")
]
Omega = Annotated[int, Option(metavar="N", help="Use one mic sample in every N: faster, less accurate.")]
Samplerate = Annotated[str, Option(metavar="HZ|native", help="The working rate; audio is resampled to it.")]
Delay = Annotated[str, Option(metavar="auto|SAMPLES", help="How far the mic is behind the feed at tap 0.")]
ProcessNoise = Annotated[float | None, Option(metavar="VARIANCE", help="Fix Q, for each tap and step.")]
MeasurementNoise = Annotated[float | None, Option(metavar="VARIANCE", help="Fix R, the mic's noise.")]

Times = Annotated[list[str] | None, Option("--time", metavar="S[,S]", help="The RIRs at these times.")]
Every = Annotated[float | None, Option(metavar="S", help="An RIR every so many seconds.")]
Spacing = Annotated[
    float | None, Option(metavar="M", help="An RIR every so many metres of the path, or all over a field.")
]
Places = Annotated[
    Path | None, Option("--at", metavar="CSV", help="For a field: the RIRs at the places in this table.")
]
Degrees = Annotated[float | None, Option(metavar="D", help="For a turntable's field: an RIR every so many degrees.")]
Calibrations = Annotated[
    list[Path] | None,
    Option("--calibration", metavar="TXT", help="Take out the microphone's response; once, or once for each."),
]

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


def is_field(folder: Path, of_runs: dict[str, object], of_fields: dict[str, object]) -> bool:
    """Whether the folder holds a field. Refuses flags that are given, and serve only the other kind."""
    from streamrir.field import folder as fields

    found = fields.is_field(folder)
    for flag in (flag for flag, value in (of_runs if found else of_fields).items() if value is not None):
        own = "a field, whose RIRs go by place" if found else "no field; `streamrir map` makes one"
        raise InputError(f"{flag} is for a {'run' if found else 'field'}, and {folder} is {own}.")
    return found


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


def number_or_auto(flag: str, text: str) -> float | str:
    try:
        return text if text.lower() == "auto" else float(text)
    except ValueError:
        raise InputError(f"{flag} takes auto or a number, not {text!r}.") from None


def clock_ppm(text: str | None) -> float | str | None:
    return None if text is None else number_or_auto("--clock-ppm", text)


def samplerate(text: str) -> int | str:
    try:
        return "native" if text.lower() == "native" else int(text)
    except ValueError:
        raise InputError(f"--samplerate takes native or a whole number of hertz, not {text!r}.") from None


def length_s(text: str | None) -> float | str | None:
    try:
        return text and ("full" if text.lower() == "full" else float(text))
    except ValueError:
        raise InputError(f"--length takes full or a number of seconds, not {text!r}.") from None


def load_route(
    log: tuple[Path | None, str | None],
    rirs: tuple[Path | None, Path | None],
    points: tuple[Point | None, Point | None],
    travel_s: float | None,
    run_s: float | None,
) -> "Route | None":
    """From a file and its body, or the flags for both ends. `run_s` is how long the run lasts from its start."""
    from streamrir.files.routes import read_route, straight_route

    file, body = log
    if file and any((*rirs, *points)):
        raise InputError("Give either --route or the ends of a straight move, not both.")
    if (rirs[1] and not rirs[0]) or (travel_s is not None and not (rirs[1] or points[1])):
        raise InputError("--end-rir needs --start-rir, and --travel-time needs both, or --start and --end.")
    if bool(points[0]) != bool(points[1]):
        raise InputError("Give both --start and --end, or neither.")
    if file:
        return read_route(file, body=body)
    travel_s = run_s if travel_s is None else travel_s
    if (rirs[1] or points[1]) and not (travel_s and travel_s > 0):
        raise InputError("A move needs its length in seconds; give a --travel-time above zero.")
    return straight_route([each for each in rirs if each], [each for each in points if each], travel_s or 0)
