"""The picture of a run: the RIR over time with its reflections' tracks, and below it how far to trust it."""

from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from streamrir.dsp.octaves import octave_label, span_label
from streamrir.dsp.signals import Array, ratio_db
from streamrir.motion.arrivals import envelope
from streamrir.plots.common import (
    BLUE,
    CYAN,
    ORANGE,
    RANGE_DB,
    STYLE,
    draw_history,
    new_figure,
    save_or_show,
    uncertainty_colours,
)
from streamrir.report.errors import InputError
from streamrir.results.reflections import TRACKED_S, reflection_tracks
from streamrir.results.selection import channels_of, check_channel, picture_axis
from streamrir.runs.reader import Run, first_taps

MOST_COLUMNS, MOST_ROWS = 1200, 1200  # about one a pixel, however long the run or the RIR
LONG_RANGE_DB = 70.0  # for an RIR that is too long for tracks to show, whose decay is of more interest
EVENT_COLOUR = "#777777"
FIGURE_RANGE_DB = 90.0  # a figure beyond it comes from digital silence


def plot_run(run: Run, path: Path | None, mic: int = 1, by_time: bool = False, loudspeaker: int | None = None) -> None:
    if len(run.samples) < 2:
        raise InputError(f"{run.folder} holds too few snapshots to draw.")
    check_channel(run.folder, channels_of(run), mic, 1 if loudspeaker is None else loudspeaker)
    numbers = [loudspeaker] if loudspeaker else list(range(1, run.loudspeakers + 1))
    axis, label = picture_axis(run, run.times_s, by_time)
    places = np.linspace(axis[0], axis[-1], min(len(axis), MOST_COLUMNS))
    moving = np.flatnonzero(np.diff(axis, prepend=axis[0]) + np.diff(axis, append=axis[-1]))
    shown = np.interp(places, axis[moving], moving).round().astype(int)
    has_octaves = run.octave_uncertainty_db is not None

    with matplotlib.rc_context(STYLE):
        heights = [3.2 if len(numbers) == 1 else 1.9] * len(numbers) + ([1.25] if has_octaves else []) + [1]
        figure = new_figure(10, 0.9 + 1.3 * sum(heights), window=path is None)
        axes = list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
        _draw_rirs(axes[: len(numbers)], run, mic, numbers, shown, places)
        if has_octaves:
            _draw_octaves(axes[-2], run, mic, shown, places)
        _draw_figures(axes[-1], run, mic, shown, places)
        _shade_events(axes[-1], run, mic, by_time)
        axes[-1].set(xlabel=label, xlim=places[[0, -1]])
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        save_or_show(figure, path)


def _draw_rirs(pictures: list[Axes], run: Run, mic: int, numbers: list[int], shown: Array, places: Array) -> None:
    firsts = first_taps(run, shown)
    rate = run.samplerate
    taps = run.rirs.shape[-1]
    pooled = -(-(taps + firsts.max()) // MOST_ROWS)
    length = -(-(taps + firsts.max()) // pooled) * pooled
    is_long = taps > TRACKED_S * rate

    def rirs(number: int) -> Iterator[Array]:
        for snapshot, first in zip(shown, firsts, strict=True):
            yield np.pad(run.rirs[snapshot, mic - 1].reshape(-1, taps)[number - 1], (first, length - taps - first))

    heights = np.abs if is_long else envelope  # the envelope of any DC would lie over the whole decay
    levels = [
        ratio_db(np.array([heights(rir).reshape(-1, pooled).max(axis=1) for rir in rirs(each)]) ** 2)
        for each in numbers
    ]
    top_db = max(float(np.percentile(each.max(axis=1), 95)) for each in levels)
    extent = places[0], places[-1], -500 / rate, 1000 * (length - 0.5) / rate
    snapshots, columns = np.unique(shown, return_index=True)
    for axes, number, own_levels in zip(pictures, numbers, levels, strict=True):
        image = draw_history(axes, own_levels, extent, top_db, LONG_RANGE_DB if is_long else RANGE_DB)
        for track in [] if is_long else reflection_tracks(run, snapshots, mic, number):
            along = np.interp(track.times_s, run.times_s[snapshots], places[columns])
            axes.plot(along, 1000 * track.arrivals_s, color=CYAN, linewidth=0.7)
        source = f"loudspeaker {number}, " if run.loudspeakers > 1 else ""
        axes.set_title(
            f"{run.folder.resolve().name}: {source}microphone {mic}, {run.info['settings']['method']} method"
        )
    axes.figure.colorbar(image, ax=pictures, label="Envelope (dB re peak)", pad=0.015, aspect=20 * len(numbers) ** 0.5)
    if not is_long:
        pictures[0].plot([], [], color=CYAN, linewidth=1, label="Reflection tracks")
        pictures[0].legend(loc="upper right", facecolor="black", labelcolor="white", edgecolor="none")


def _draw_octaves(axes: Axes, run: Run, mic: int, shown: Array, places: Array) -> None:
    assert run.octave_uncertainty_db is not None
    octaves = run.info["octaves_hz"]
    image = axes.imshow(
        run.octave_uncertainty_db[shown, mic - 1].T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(places[0], places[-1], -0.5, len(octaves) - 0.5),
        **uncertainty_colours(),
    )
    axes.set_yticks(range(len(octaves)), map(octave_label, octaves), fontsize=8)
    usable = f". Usable bandwidth: {span_label(run.info['usable_hz'][mic - 1])}" if "usable_hz" in run.info else ""
    axes.set_title(f"Uncertainty by octave; blue is usable{usable}", fontsize=10)
    axes.set_ylabel("Octave (Hz)")
    axes.figure.colorbar(image, ax=axes, label="dB", pad=0.015, aspect=8)


def _draw_figures(axes: Axes, run: Run, mic: int, shown: Array, places: Array) -> None:
    for figures_db, colour, label in (
        (run.echo_reduction_db, BLUE, "Echo reduction (higher is better)"),
        (run.uncertainty_db, ORANGE, "Uncertainty (lower is better)"),
    ):
        curve = figures_db[shown, mic - 1]
        axes.plot(places, np.where(np.abs(curve) < FIGURE_RANGE_DB, curve, np.nan), color=colour, label=label)
    axes.set_ylabel("dB")
    axes.grid(alpha=0.3)


def _shade_events(axes: Axes, run: Run, mic: int, by_time: bool) -> None:
    events = [each for each in run.events if each.mic in (None, mic)]
    label = "Events: " + ", ".join(dict.fromkeys(each.kind for each in events))
    for index, event in enumerate(events):
        ends = np.interp([event.start_s, event.end_s], run.times_s, picture_axis(run, run.times_s, by_time)[0])
        axes.axvspan(*ends, color=EVENT_COLOUR, alpha=0.3, label=None if index else label)
