"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamrir.dsp.octaves import USABLE_DB, USABLE_FRACTION, octave_label, span_label
from streamrir.dsp.signals import Channels
from streamrir.files.sources import Source
from streamrir.report.events import Event, described
from streamrir.settings import LONGEST_RIR_S

if TYPE_CHECKING:
    from streamrir.field.field import Field
    from streamrir.geometry.location import Location
    from streamrir.runs.reader import Run


MOST_MICS = 4  # whose octaves are printed
MOST_NAMED = 4  # events
FULL_FRACTION = 0.9  # of the reverberation time; with as much there is no more to ask for
NOTABLE_FRACTION = 0.01  # of the energy


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    if not (console := Console(stderr=True)).is_terminal:
        yield lambda done, total: None
        return
    with Progress(console=console, transient=True) as progress:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


def summarise(run: "Run", elapsed_s: float | None = None) -> None:
    info = run.info
    snapshots, *_, taps = run.rirs.shape
    lag_s = info["settings"].get("lag_s")
    rows = {
        "Audio": _audio(info),
        "Estimates": f"{snapshots} of {taps} taps, {info['settings']['method']} method"
        + (f" with a lag of {lag_s} s" if lag_s else ""),
        "Length": _length(run) + "".join(f", which {each}" for each in _left_out(run)),
    } | _timing(info)
    if snapshots:
        rows["Echo reduction"] = _figures(np.median(run.echo_reduction_db, axis=0)) + " (median)"
        rows["Uncertainty"] = _figures(np.median(run.uncertainty_db, axis=0)) + " (median)"
    if "usable_hz" in info:
        rows |= _octaves(info, "sound")
    rows |= _prediction(info) if "held_out_db" in info else {}
    rows |= _events(run.events, "run.json")
    if "device" in info["source"]:
        rows["Dropouts"] = str(len(info["dropouts"]))
    _print(rows, info, elapsed_s, {"Run folder": str(run.folder)})


def summarise_field(field: "Field", folder: Path, elapsed_s: float) -> None:
    info = field.info
    rows = {"Audio": _audio(info), "Length": f"{1000 * info['taps'] / field.samplerate:.0f} ms"}
    if info["radius_m"] is None:
        rows["Region"] = " by ".join(f"{each:.2f}" for each in np.ptp(field.path, axis=0)) + " m"
    else:
        rows["Region"] = f"{np.ptp(field.path):.0f} degrees, as if at a radius of {info['radius_m']:.2g} m"
    rate = f", and gains {info['log_clock_ppm']:+.0f} ppm on the mic's" if info["log_clock_ppm"] else ""
    error = f", to about {1000 * info['path_error_m']:.1f} mm" if info["path_error_m"] else ", which is taken as exact"
    rows |= {"Path": f"from the {info['path_from']}{error}"} | _room(field.sources)
    if info["path_from"] != "sound":
        rows["Log's clock"] = f"starts {info['start_after_s']:.4f} s into the recording{rate}"
    rows |= _timing(info)
    rows |= {"Uncertainty": "(median along the path)"} | _octaves(info, "path")
    if more := info["next_octave"]:
        rows["For an octave more"] = (
            f"scan about {more['times_as_long']:g} times as long, "
            f"to reach {more['top_hz']:.0f} Hz if the echo is strong there"
        )
    _print(rows | _prediction(info) | _events(field.events, "field.json"), info, elapsed_s, {"Field": str(folder)})


def summarise_location(location: "Location", files: list[Path], elapsed_s: float) -> None:
    sizes = " by ".join(f"{each:.2f}" for each in np.ptp(location.positions_m, axis=0))
    typical_mm, most_mm = 1000 * np.quantile(location.errors_m, [0.5, 1])
    rows = {
        "Path": f"a {location.shape} within {sizes} m",
        "Expected error": f"{typical_mm:.1f} mm (median), {most_mm:.1f} mm at most",
    } | _room(location.sources)
    if location.start_after_s is not None:
        rows["Log's clock"] = f"starts {location.start_after_s:z.3f} s into the recording"
    if location.clock_ppm is not None:
        rows["Mic's clock"] = f"{location.clock_ppm:+.1f} ppm beside the feed's"
    info = {"duration_s": location.times_s[-1], "notes": location.notes}
    _print(rows | _events(location.events), info, elapsed_s, {"Wrote": ", ".join(map(str, files))})


def _room(sources: list[Source]) -> dict[str, str]:
    """Each loudspeaker, and the walls as the first one shows them."""
    rows = {"Sources": str(len(sources))} if sources else {}
    loudspeakers = sorted((each for each in sources if each.kind == "loudspeaker"), key=lambda each: each.loudspeaker)
    for each in loudspeakers:
        place = ", ".join(f"{value:z.2f}" for value in each.position_m)
        name = f"Loudspeaker {each.loudspeaker}" if len(loudspeakers) > 1 else "Loudspeaker"
        rows[name] = f"at {place} m, to within {each.error_m:.2f} m"
    walls = [each for each in sources if each.wall_m and each.loudspeaker == loudspeakers[0].loudspeaker]
    for number, wall in enumerate(sorted(walls, key=lambda each: each.wall_m or 0), 1):
        offset_m = np.subtract(wall.position_m, loudspeakers[0].position_m)
        normal = ", ".join(f"{value:z.2f}" for value in offset_m / np.linalg.norm(offset_m))
        rows[f"  wall {number}"] = f"{wall.wall_m:.2f} m from it towards {normal}; reflects {wall.reflection:.2f}"
    return rows


def _figures(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.1f}" for value in values) + " dB"


def _audio(info: dict[str, Any]) -> str:
    mics = info["mics"]
    loudspeakers = info.get("loudspeakers", 1)
    channels = (f"{loudspeakers} loudspeakers, " if loudspeakers > 1 else "") + f"{mics} microphone{'s' * (mics > 1)}"
    return f"{info['duration_s']:.2f} s, {channels}, {info['samplerate']} Hz"


def _timing(info: dict[str, Any]) -> dict[str, str]:
    delay = info["delay_samples"]
    rows = {"Delay": f"{delay} samples ({1000 * delay / info['samplerate']:.1f} ms) at tap 0"}
    if info.get("clock_ppm") is not None:
        rows["Mic's clock"] = f"{info['clock_ppm']:+.1f} ppm beside the feed's"
    return rows


def _octaves(info: dict[str, Any], whole: str) -> dict[str, str]:
    rows = {"  by octave (Hz)": "".join(f"{octave_label(each):>5}" for each in info["octaves_hz"])}
    for mic, levels_db in enumerate(info["octave_uncertainty_db"][:MOST_MICS], 1):
        rows[f"  of mic {mic} (dB)" if info["mics"] > 1 else "  (dB)"] = "".join(f"{each:5.0f}" for each in levels_db)
    spans = ", ".join(map(span_label, info["usable_hz"]))
    return rows | {"Usable bandwidth": f"{spans} (below {USABLE_DB:g} dB for {USABLE_FRACTION:.0%} of the {whole})"}


def _prediction(info: dict[str, Any]) -> dict[str, str]:
    return {
        "Held-out prediction": _figures(info["held_out_db"]) + " (echo reduction on samples not fitted)",
        "Top speed": f"{info['top_speed_m_s']:.2f} m/s",
    }


def _events(events: list[Event], file: str = "") -> dict[str, str]:
    more = f"; and {len(events) - MOST_NAMED} more{file and f' in {file}'}" if len(events) > MOST_NAMED else ""
    return {"Events": "; ".join(map(described, events[:MOST_NAMED])) + more} if events else {}


def _print(rows: dict[str, str], info: dict[str, Any], elapsed_s: float | None, last: dict[str, str]) -> None:
    speed = {"Speed": f"{info['duration_s'] / elapsed_s:.2f} times real time"} if elapsed_s else {}
    for name, value in [*(rows | speed | last).items(), *(("Note", note) for note in info.get("notes", []))]:
        print(f"{name:21}{value}")


def title(folder: Path, channels: Channels, mic: int, loudspeaker: int) -> str:
    """Of a picture."""
    return (
        f"{folder.resolve().name}: "
        + (f"loudspeaker {loudspeaker}, " if channels.loudspeakers > 1 else "")
        + f"microphone {mic}"
    )


def shortfalls(run: "Run") -> list[str]:
    """What anything that is made from the run will lack."""
    return [f"The RIRs last {_length(run)}, which {each}." for each in _left_out(run)]


def _length(run: "Run") -> str:
    return f"{round(1000 * run.rirs.shape[-1] / run.samplerate, 1):g} ms"


def _left_out(run: "Run") -> list[str]:
    fraction = run.info.get("left_out_share", 0)
    settings = run.info["settings"]
    if settings["method"] == "smooth":
        amount = "about"
        flags = "--length full" + (" with no lag" if settings.get("lag_s") else "")
        is_whole = settings["taps"] >= min(FULL_FRACTION * settings.get("decay_s", 1), LONGEST_RIR_S) * run.samplerate
        remedy = "" if is_whole else f"; {flags} keeps it"
    else:
        amount = "at least"
        remedy = "; --method smooth --length full keeps it"
    return [f"leaves out {amount} {fraction:.0%} of the echo's energy{remedy}"] if fraction >= NOTABLE_FRACTION else []
