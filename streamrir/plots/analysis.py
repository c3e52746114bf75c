"""The picture of an analysis: each parameter along the path, a line for each octave."""

from pathlib import Path

import matplotlib
import numpy as np

from streamrir.dsp.octaves import octave_label
from streamrir.dsp.signals import Array
from streamrir.plots.common import GREY, STYLE, new_figure, save_or_show
from streamrir.results.analysis import LABELS, Row, curves

SHADE = 0.85  # the palette's greens are too pale on white


def plot_analysis(title: str, rows: list[Row], along: tuple[Array, str], path: Path) -> None:
    """`rows` are those of one microphone and loudspeaker. `along` is the horizontal axis and its label."""
    figures = curves(rows)
    octaves = list(dict.fromkeys(row.octave_hz for row in rows))
    axis, label = along
    colours = matplotlib.colormaps["turbo"](np.linspace(0.02, 0.98, len(octaves)))[:, :3] * SHADE
    errors_db = figures.pop("misalignment_db", None)
    with matplotlib.rc_context(STYLE):
        figure = new_figure(11, 8.4, window=False)
        grid = figure.subplots(3, 2, sharex=True)
        for axes, (name, curve) in zip(grid.flat, figures.items(), strict=True):
            axes.set_prop_cycle(color=colours)
            lines = axes.plot(axis, curve, marker="o", markersize=2.5, linewidth=1.2)
            axes.set_ylabel(LABELS[name])
            axes.grid(alpha=0.3)
            if name.endswith("_s"):
                axes.set_ylim(0, 1.1 * np.nanmax(curve, initial=0.1))
            if reasons := {row.values[name].reason for row in rows if name in row.values} - {""}:
                axes.set_title(f"Empty where {' or '.join(sorted(reasons))}", fontsize=8.5, color=GREY, loc="left")
            if np.isnan(curve).all():
                axes.set_yticks([])
        if errors_db is not None:
            axes.plot(axis, errors_db, linestyle="dotted", linewidth=1.2)
            axes.set_title("Dotted: the misalignment against the truth", fontsize=8.5, color=GREY, loc="left")
        for axes in grid[-1]:
            axes.set_xlabel(label)
        figure.suptitle(title)
        figure.legend(
            lines,
            map(octave_label, octaves),
            title="Octave (Hz)",
            loc="outside lower center",
            ncols=len(octaves),
            frameon=False,
        )
        save_or_show(figure, path)
