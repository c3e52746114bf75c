"""The picture of a run: the RIR over time with its reflections' tracks, and the health figures below."""

from pathlib import Path

import matplotlib
import numpy as np

from streamrir.basics.errors import InputError
from streamrir.basics.signals import SOUND_SPEED_M_S, Array
from streamrir.motion.arrivals import find_arrivals
from streamrir.plots.common import BLUE, CYAN, ORANGE, STYLE, draw_history, levels_db, new_figure, save_or_show
from streamrir.runs.reader import Run

MOST_COLUMNS = 1200  # about one a pixel, however long the run
TRACK_FLOOR_DB, TRACKS_AT_ONCE = -22.0, 8
TRACK_SPEED_M_S = 1.0  # the fastest motion that is joined into a track
TRACK_STEP_RANGE_S = (0.00012, 0.0006)  # but a step is always allowed the first, and never over the second
TRACK_GAP = 4  # columns that a reflection may be missing from
SHORTEST_TRACK_SHARE = 0.08  # of the picture's width


def plot_run(run: Run, path: Path | None, mic: int = 1, by_time: bool = False, loudspeaker: int | None = None) -> None:
    snapshots, mics, *_, taps = run.rirs.shape
    if snapshots < 2:
        raise InputError(f"{run.folder} holds too few snapshots to draw.")
    if not 1 <= mic <= mics:
        raise InputError(f"{run.folder} has no microphone {mic}; it has {mics}, counted from 1.")
    if loudspeaker is not None and not 1 <= loudspeaker <= run.loudspeakers:
        raise InputError(f"{run.folder} has no loudspeaker {loudspeaker}; it has {run.loudspeakers}, counted from 1.")
    numbers = [loudspeaker] if loudspeaker else list(range(1, run.loudspeakers + 1))
    axis, label = run.times_s, "Time (s)"
    if run.has_positions and not by_time and np.ptp(distances := run.distance_at(run.times_s)) > 0:
        axis, label = distances, "Distance along the path (m)"
    places = np.linspace(axis[0], axis[-1], min(snapshots, MOST_COLUMNS))
    moving = np.flatnonzero(np.diff(axis, prepend=axis[0]) + np.diff(axis, append=axis[-1]))
    shown = np.interp(places, axis[moving], moving).round().astype(int)
    rirs = [run.rirs[shown, mic - 1].reshape(len(shown), -1, taps)[:, number - 1] for number in numbers]
    levels = [levels_db(each) for each in rirs]
    top_db = max(float(np.percentile(each.max(axis=1), 95)) for each in levels)

    with matplotlib.rc_context(STYLE):
        heights = [3.2 if len(numbers) == 1 else 1.9] * len(numbers)
        figure = new_figure(10, 2.2 + 1.3 * sum(heights), window=path is None)
        *pictures, bottom = figure.subplots(len(numbers) + 1, sharex=True, height_ratios=[*heights, 1])
        extent = axis[0], axis[-1], -500 / run.samplerate, 1000 * (taps - 0.5) / run.samplerate
        for axes, number, own_rirs, own_levels in zip(pictures, numbers, rirs, levels, strict=True):
            image = draw_history(axes, own_levels, extent, top_db)
            for track in _tracks(own_rirs, run.times_s[shown], run.samplerate):
                axes.plot(places[track[:, 0].astype(int)], 1000 * track[:, 1], color=CYAN, linewidth=0.7)
            source = f"loudspeaker {number}, " * (run.loudspeakers > 1)
            axes.set_title(
                f"{run.folder.resolve().name}: {source}microphone {mic}, {run.info['settings']['method']} method"
            )
        figure.colorbar(image, ax=pictures, label="Envelope (dB re peak)", pad=0.015, aspect=20 * len(numbers) ** 0.5)
        pictures[0].plot([], [], color=CYAN, linewidth=1, label="Reflection tracks")
        pictures[0].legend(loc="upper right", facecolor="black", labelcolor="white", edgecolor="none")

        bottom.plot(
            places, run.echo_reduction_db[shown, mic - 1], color=BLUE, label="Echo reduction (higher is better)"
        )
        bottom.plot(places, run.uncertainty_db[shown, mic - 1], color=ORANGE, label="Uncertainty (lower is better)")
        bottom.set(xlabel=label, ylabel="dB", xlim=extent[:2])
        bottom.grid(alpha=0.3)
        figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
        save_or_show(figure, path)


def _tracks(rirs: Array, times_s: Array, samplerate: int) -> list[Array]:
    """Join each column's strong arrivals to the nearest earlier ones. A track is rows of (column, seconds)."""
    step_s = np.clip(np.median(np.diff(times_s)) * TRACK_SPEED_M_S / SOUND_SPEED_M_S, *TRACK_STEP_RANGE_S)
    tracks: list[list[tuple[int, float]]] = []
    alive: list[list[tuple[int, float]]] = []
    for column, rir in enumerate(rirs):
        alive = [track for track in alive if column - track[-1][0] <= TRACK_GAP]
        for time_s, _, _ in find_arrivals(rir, np.zeros(len(rir)), samplerate, TRACK_FLOOR_DB, TRACKS_AT_ONCE):
            near = [track for track in alive if track[-1][0] < column and abs(track[-1][1] - time_s) <= step_s]
            if near:
                max(near, key=len).append((column, time_s))
            else:
                alive.append([(column, time_s)])
                tracks.append(alive[-1])
    return [np.array(track) for track in tracks if len(track) >= SHORTEST_TRACK_SHARE * len(rirs)]
