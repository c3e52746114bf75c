"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from streamrir.runs.reader import Run


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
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
        "Delay": f"{info['delay_samples']} samples ({1000 * info['delay_samples'] / run.samplerate:.1f} ms) at tap 0",
    }
    if snapshots:
        rows["Echo reduction"] = figures(np.median(run.echo_reduction_db, axis=0)) + " (median)"
        rows["Uncertainty"] = figures(np.median(run.uncertainty_db, axis=0)) + " (median)"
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
