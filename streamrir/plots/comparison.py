"""The demo's picture: a tracked RIR over time, above each method's error against the truth, beside a mapped line.

Below those is a path in its room, as found from the sound.
"""

from pathlib import Path
from typing import NamedTuple

import matplotlib

from streamrir.dsp.signals import Array
from streamrir.files.sources import Source
from streamrir.plots.common import BLUE, ORANGE, STYLE, draw_history, levels_db, new_figure, save_or_show
from streamrir.plots.room import draw_room


class Mapped(NamedTuple):
    rirs: Array  # evenly spaced along a line
    samplerate: int
    length_m: float


def plot_comparison(
    rirs: Array,
    samplerate: int,
    curves: dict[str, tuple[Array, Array]],
    mapped: Mapped,
    room: tuple[Array, list[Source]],
    path: Path,
) -> None:
    """`curves` maps a method's name to its times and misalignments; `rirs` belongs to the last one."""
    end_s = max(times[-1] for times, _ in curves.values())
    levels = levels_db(rirs)
    with matplotlib.rc_context(STYLE):
        whole = new_figure(12, 10.4, window=False)
        grid = whole.add_gridspec(2, height_ratios=[6.4, 4])
        figure, lower = (whole.add_subfigure(each) for each in (grid[0], grid[1]))
        lower.suptitle("A waved microphone's path, the loudspeaker and the walls, found from the sound alone")
        draw_room(lower, *room)
        panels = figure.subplot_mosaic("TS;BS", height_ratios=[2.2, 1], width_ratios=[2.6, 1])
        top, bottom, side = panels["T"], panels["B"], panels["S"]
        bottom.sharex(top)
        along = levels_db(mapped.rirs)
        draw_history(side, along, (0, mapped.length_m, 0, 1000 * along.shape[1] / mapped.samplerate), along.max())
        side.set(title="Mapped from a scan", xlabel="Place on the line (m)")
        image = draw_history(top, levels, (0, end_s, 0, 1000 * rirs.shape[1] / samplerate), levels.max())
        figure.colorbar(image, ax=side, label="Envelope (dB re peak)", pad=0.015)
        top.set_title("The RIR of a moving microphone, tracked in a simulated reverberant room")
        for (name, curve), colour in zip(curves.items(), (ORANGE, BLUE), strict=True):
            bottom.plot(*curve, color=colour, label=name)
        bottom.set(xlabel="Time (s)", ylabel="Misalignment (dB)")
        bottom.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=len(curves), frameon=False)
        save_or_show(whole, path)
