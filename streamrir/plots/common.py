"""What the figures share: their look, the picture of an RIR over time, and saving or showing."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from streamrir.dsp.octaves import USABLE_DB
from streamrir.dsp.signals import Array, ratio_db
from streamrir.files.output import replacing
from streamrir.motion.arrivals import envelope
from streamrir.report.errors import InputError

RANGE_DB = 40.0
DPI = 130
BLUE, ORANGE, GREY, CYAN = "#1f6fb2", "#d9730d", "#777777", "#55e0e8"
OCTAVE_LEVELS_DB = (-50, -40, USABLE_DB, -20, -10, 0)
OCTAVE_COLOURS = ("#1f6fb2", "#8fc1e6", "#fde3b8", "#f0a04b", "#b8500a")
STYLE: Any = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 10, "text.parse_math": False}


def can_show() -> bool:
    pyplot.figure()  # makes matplotlib choose its backend
    pyplot.close()
    return matplotlib.get_backend().lower() not in ("agg", "pdf", "ps", "svg", "cairo", "pgf", "template")


def new_figure(width: float, height: float, window: bool) -> Figure:
    """Without a window, pyplot and its global state stay out of it."""
    if window and not can_show():
        raise InputError("No window can be opened here (no display, or no Tk or Qt); save the figure with -o FILE.png.")
    make = pyplot.figure if window else Figure
    return make(figsize=(width, height), layout="constrained")


def save_or_show(figure: Figure, path: Path | None) -> None:
    if path is None:
        pyplot.show()
    else:
        check_picture(path)
        try:
            with replacing(path) as draft:
                figure.savefig(draft, dpi=DPI)
        except (RuntimeError, ValueError) as error:  # .pgf needs TeX, and other formats their own libraries
            cause = str(error).strip().splitlines()[0].rstrip(".")
            raise InputError(f"{path} cannot be drawn here ({cause}); choose .png, .pdf or .svg.") from None


def check_picture(path: Path, other_endings: str = "") -> None:
    if path.suffix.lower().lstrip(".") not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} must end in {other_endings}a picture format, such as .png, .pdf or .svg.")


def uncertainty_colours() -> dict[str, Any]:
    """For `imshow`: blue where an octave is usable."""
    norm = BoundaryNorm(OCTAVE_LEVELS_DB, len(OCTAVE_COLOURS), clip=True)
    return {"cmap": ListedColormap(OCTAVE_COLOURS), "norm": norm}


def levels_db(rirs: Array) -> Array:
    """The envelopes of (times, taps), in dB."""
    return ratio_db(np.array([envelope(rir) for rir in rirs]) ** 2)


def draw_history(
    axes: Axes, levels: Array, extent: tuple[float, float, float, float], top_db: float, range_db: float = RANGE_DB
) -> AxesImage:
    """Time or distance runs to the right, and arrival time upward."""
    below_db = levels.T - top_db
    image = axes.imshow(below_db, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=-range_db, vmax=0)
    axes.set_ylabel("Arrival time after tap 0 (ms)")
    return image
