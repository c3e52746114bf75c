"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from streamrir.basics.octaves import USABLE_DB, USABLE_SHARE, octave_label, span_label
from streamrir.basics.settings import LONGEST_RIR_S

if TYPE_CHECKING:
    from streamrir.runs.reader import Run


MOST_MICS = 4  # whose octaves are printed
FULL_SHARE = 0.9  # of the reverberation time; with as much there is no more to ask for
NOTABLE_SHARE = 0.01  # of the energy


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
    def figures(values: Iterable[float]) -> str:
        return ", ".join(f"{value:.1f}" for value in values) + " dB"

    info = run.info
    snapshots, mics, *_, taps = run.rirs.shape
    lag_s = info["settings"].get("lag_s")
    loudspeakers = f"{run.loudspeakers} loudspeakers, " * (run.loudspeakers > 1)
    rows = {
        "Audio": f"{info['duration_s']:.2f} s, {loudspeakers}{mics} microphone{'s' * (mics > 1)}, {run.samplerate} Hz",
        "Estimates": f"{snapshots} of {taps} taps, {info['settings']['method']} method"
        + f" with a lag of {lag_s} s" * bool(lag_s),
        "Length": _length(run) + "".join(f", which {each}" for each in _left_out(run)),
        "Delay": f"{info['delay_samples']} samples ({1000 * info['delay_samples'] / run.samplerate:.1f} ms) at tap 0",
    }
    if snapshots:
        rows["Echo reduction"] = figures(np.median(run.echo_reduction_db, axis=0)) + " (median)"
        rows["Uncertainty"] = figures(np.median(run.uncertainty_db, axis=0)) + " (median)"
    if "usable_hz" in info:
        rows["  by octave (Hz)"] = "".join(f"{octave_label(each):>5}" for each in info["octaves_hz"])
        for mic, levels_db in enumerate(info["octave_uncertainty_db"][:MOST_MICS], 1):
            rows[f"  of mic {mic} (dB)" if mics > 1 else "  (dB)"] = "".join(f"{each:5.0f}" for each in levels_db)
        rows["Usable bandwidth"] = (
            ", ".join(map(span_label, info["usable_hz"]))
            + f" (below {USABLE_DB:g} dB for {USABLE_SHARE:.0%} of the sound)"
        )
    if "held_out_db" in info:
        rows["Held-out prediction"] = figures(info["held_out_db"]) + " (echo reduction on samples not fitted)"
        rows["Top speed"] = f"{info['top_speed_m_s']:.2f} m/s"
    if "device" in info["source"]:
        rows["Dropouts"] = str(len(info["dropouts"]))
    if elapsed_s:
        rows["Speed"] = f"{info['duration_s'] / elapsed_s:.2f} times real time"
    rows["Run folder"] = str(run.folder)
    for name, value in [*rows.items(), *(("Note", note) for note in info.get("notes", []))]:
        print(f"{name:21}{value}")


def shortfalls(run: "Run") -> list[str]:
    """What anything that is made from the run will lack."""
    return [f"The RIRs last {_length(run)}, which {each}." for each in _left_out(run)]


def _length(run: "Run") -> str:
    return f"{round(1000 * run.rirs.shape[-1] / run.samplerate, 1):g} ms"


def _left_out(run: "Run") -> list[str]:
    share, settings = run.info.get("left_out_share", 0), run.info["settings"]
    if settings["method"] == "smooth":
        amount, flags = "about", "--length full" + " with no lag" * bool(settings.get("lag_s"))
        flags *= settings["taps"] < min(FULL_SHARE * settings.get("decay_s", 1), LONGEST_RIR_S) * run.samplerate
    else:
        amount, flags = "at least", "--method smooth --length full"
    return [f"leaves out {amount} {share:.0%} of the echo's energy" + f"; {flags} keeps it" * bool(flags)] * (
        share >= NOTABLE_SHARE
    )
