"""The picture of one leg of a route: both RIRs, DTW's cost and path, and the reflections that it found."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm

from streamrir.motion.route import Route
from streamrir.plots.common import BLUE, ORANGE, STYLE, new_figure, save_or_show
from streamrir.report.errors import InputError

SHOWN_ENERGY_FRACTION = 0.9995  # the silence after this much of the RIRs is cut from view
MARKER_AREAS = (12, 110)  # of the weakest and the strongest reflection


def plot_route(route: Route, path: Path | None, leg_number: int = 1, mic: int = 1) -> None:
    if not 1 <= leg_number <= len(route.legs):
        raise InputError(f"The route has no leg {leg_number}; it has {len(route.legs)}, counted from 1.")
    if not 1 <= mic <= route.rirs.shape[1]:
        raise InputError(f"The route has no microphone or channel {mic}; it has {route.rirs.shape[1]}, counted from 1.")
    leg = route.legs[leg_number - 1][mic - 1]
    ms = 1000 / route.samplerate
    times = (leg.first_tap + np.arange(len(leg.start_rir))) * ms
    energy = np.cumsum(leg.start_rir**2 + leg.end_rir**2)
    limits = times[0], min(times[-1], 1.05 * times[np.searchsorted(energy, SHOWN_ENERGY_FRACTION * energy[-1])])
    found = np.array([(each.start, each.start + each.shift, each.strength) for each in leg.transition.reflections])
    starts, ends, strengths = found.reshape(-1, 3).T

    with matplotlib.rc_context(STYLE):
        figure = new_figure(8.6, 8, window=path is None)
        axes = figure.subplot_mosaic([["end", "cost"], [".", "start"]], width_ratios=[1, 4], height_ratios=[4, 1])
        extent = (times[0] - ms / 2, times[-1] + ms / 2) * 2
        image = axes["cost"].imshow(leg.cost, norm=PowerNorm(0.6), origin="lower", aspect="auto", extent=extent)
        figure.colorbar(image, ax=axes["cost"], label="Accumulated cost (RIR amplitude)", pad=0.015)
        axes["cost"].plot(*times[leg.warp_path[:, ::-1].T], color="white", linewidth=1.2, label="Warp path")
        areas = np.interp(strengths, (0, strengths.max(initial=1e-9)), MARKER_AREAS)
        axes["cost"].scatter(
            starts * ms,
            ends * ms,
            areas,
            ORANGE,
            edgecolors="white",
            zorder=3,
            label=f"{len(starts)} reflections found",
        )
        axes["cost"].set(xlim=limits, ylim=limits, title=f"Leg {leg_number} of {len(route.legs)}")
        axes["cost"].tick_params(labelleft=False, labelbottom=False)
        axes["cost"].legend(loc="lower right", facecolor="#333333", labelcolor="white", edgecolor="none")

        axes["start"].plot(times, leg.start_rir, color=BLUE, linewidth=0.8)
        axes["start"].set(xlim=limits, xlabel=f"Arrival time at waypoint {leg_number} (ms)", ylabel="Amplitude")
        axes["end"].plot(leg.end_rir, times, color=BLUE, linewidth=0.8)
        axes["end"].set(ylim=limits, ylabel=f"Arrival time at waypoint {leg_number + 1} (ms)", xlabel="Amplitude")
        axes["end"].invert_xaxis()
        save_or_show(figure, path)
