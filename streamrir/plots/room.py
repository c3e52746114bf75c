"""The picture of a path in its room, from above and from the side, with the loudspeakers and the walls."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from streamrir.dsp.signals import Array
from streamrir.files.sources import Source
from streamrir.plots.common import BLUE, GREY, ORANGE, STYLE, new_figure, save_or_show

VIEWS = {"From above": (0, 1), "From the side": (0, 2)}
EDGE_ON = 0.85  # of a wall's normal that lies in a view, for the wall to be drawn in it as a line
MARGIN, LEAST_SIDE_M = 0.1, 0.1  # around all that is drawn, as a fraction of it


def plot_room(path_m: Array, sources: list[Source], title: str, file: Path | None) -> None:
    """With sources, the path is also drawn alone, as it is small in its room."""
    with matplotlib.rc_context(STYLE):
        figure = new_figure(11, 7.5 if sources else 4.5, window=file is None)
        figure.suptitle(title)
        rows = figure.subfigures(1 + bool(sources), 1, height_ratios=[3, 2][: 1 + bool(sources)], squeeze=False)[:, 0]
        for row, shown in zip(rows, [sources, []], strict=False):
            draw_room(row, path_m, shown)
        save_or_show(figure, file)


def draw_room(figure: FigureBase, path_m: Array, sources: list[Source]) -> None:
    for axes, (name, view) in zip(figure.subplots(1, len(VIEWS)), VIEWS.items(), strict=True):
        _draw_view(axes, path_m, sources, list(view))
        axes.set(title=name if sources else f"The path, {name.lower()}", aspect="equal")
        axes.set(xlabel=f"{'xyz'[view[0]]} (m)", ylabel=f"{'xyz'[view[1]]} (m)")


def _draw_view(axes: Axes, path_m: Array, sources: list[Source], view: list[int]) -> None:
    axes.plot(*path_m[:, view].T, color=BLUE, linewidth=0.9)
    loudspeakers = {each.loudspeaker: np.array(each.position_m) for each in sources if each.kind == "loudspeaker"}
    shown_m = [*path_m[:, view], *(each[view] for each in loudspeakers.values())]
    for number, place_m in loudspeakers.items():
        axes.plot(*place_m[view], "s", color=ORANGE)
        name = f"loudspeaker {number}" if len(loudspeakers) > 1 else "loudspeaker"
        axes.annotate(name, tuple(place_m[view]), (7, 5), textcoords="offset points", color=ORANGE)
    for wall in (each for each in sources if each.kind == "wall" and each.loudspeaker == min(loudspeakers, default=0)):
        offset_m = np.array(wall.position_m) - loudspeakers[wall.loudspeaker]
        normal = offset_m[view] / np.linalg.norm(offset_m)
        if np.linalg.norm(normal) > EDGE_ON:
            foot_m = (loudspeakers[wall.loudspeaker] + offset_m / 2)[view]
            axes.axline(tuple(foot_m), (foot_m[0] - normal[1], foot_m[1] + normal[0]), color=GREY, linewidth=2)
            shown_m.append(foot_m)
    lowest_m, highest_m = np.min(shown_m, axis=0), np.max(shown_m, axis=0)
    margin_m = MARGIN * max(np.max(highest_m - lowest_m), LEAST_SIDE_M)
    axes.set(
        xlim=(lowest_m[0] - margin_m, highest_m[0] + margin_m), ylim=(lowest_m[1] - margin_m, highest_m[1] + margin_m)
    )
