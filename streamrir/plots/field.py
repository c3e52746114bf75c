"""The picture of a field: its path with the uncertainty around it, and the wavefronts over what was scanned."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from streamrir.dsp.octaves import octave_label
from streamrir.dsp.signals import TINY, Array
from streamrir.field.field import Field, channels_of, is_turntable
from streamrir.motion.arrivals import onset
from streamrir.plots.common import STYLE, new_figure, save_or_show, uncertainty_colours
from streamrir.results.places import Region

AROUND_M, AROUND_FRACTION = 0.08, 0.3  # of the region's longest side, if that is more
MAP_PLACES, WAVE_PLACES, LINE_PLACES = 32, 72, 240  # along the longest side
SHOWN_S = 0.03  # of the RIRs, from their direct sound on
SNAPSHOTS = 3  # the moments of that on a plane
APART_S = 0.003  # of those moments
FAINTEST = 1e-3  # of the energy; a shorter response is shown up to where no more is left
BRIGHTEST = 0.5  # of the peak, where the colours end, so that reflections show
AT_ONCE = 256  # places


def plot_field(field: Field, title: str, path: Path | None, mic: int, loudspeaker: int) -> None:
    def early(places: Array) -> Array:
        """(places, taps)."""
        parts = (field.rir_at(each) for each in np.array_split(places, 1 + len(places) // AT_ONCE))
        kept = (each.reshape(len(each), *channels_of(field), -1)[:, mic - 1, loudspeaker - 1] for each in parts)
        return np.concatenate([each[:, : round(3 * SHOWN_S * field.samplerate)].copy() for each in kept])

    with matplotlib.rc_context(STYLE):
        figure = new_figure(11, 7.6, window=path is None)
        grid = figure.add_gridspec(2)
        above, below = (figure.add_subfigure(each) for each in (grid[0], grid[1]))
        if is_turntable(field):
            azimuths = np.linspace(field.path.min(), min(field.path.max(), field.path.min() + 360), LINE_PLACES)
            _draw_octaves(above.subplots(), field, azimuths, mic)
            _draw_line(below.subplots(), early(azimuths), azimuths, "Azimuth (degrees)", field.samplerate)
        else:
            region = Region.around(field.path)
            _draw_maps(above, field, region, mic)
            count = LINE_PLACES if region.dimensions < 2 else WAVE_PLACES
            sides = [np.linspace(0, each, count) for each in region.sides_m]
            if region.dimensions < 2:
                along_m = sides[0] + region.corner_m @ region.axes[0]
                along_line = early(region.grid(sides[0]))
                _draw_line(below.subplots(), along_line, along_m, f"{region.names[0]} (m)", field.samplerate)
            else:
                _draw_planes(below, early(region.grid(*sides[:2], region.sides_m[2:] / 2)), region, field.samplerate)
        figure.suptitle(title)
        save_or_show(figure, path)


def _draw_octaves(axes: Axes, field: Field, azimuths: Array, mic: int) -> None:
    octaves = field.info["octaves_hz"]
    extent = (azimuths[0], azimuths[-1], -0.5, len(field.info["octaves_hz"]) - 0.5)
    levels_db = field.uncertainty_db_at(azimuths[::4])[:, mic - 1]
    image = axes.imshow(levels_db.T, origin="lower", aspect="auto", extent=extent, **uncertainty_colours())
    axes.set_yticks(range(len(octaves)), map(octave_label, octaves))
    axes.set(xlabel="Azimuth (degrees)", ylabel="Octave (Hz)")
    axes.figure.colorbar(image, ax=axes, label="Uncertainty (dB)")


def _draw_maps(figure: FigureBase, field: Field, region: Region, mic: int) -> None:
    """In the plane of the region's first two axes, for three octaves up to the last whole one."""
    around_m = max(AROUND_M, AROUND_FRACTION * region.sides_m.max())
    step_m = (region.sides_m.max() + 2 * around_m) / MAP_PLACES
    reaches = [np.ceil((each / 2 + around_m) / step_m) for each in region.sides_m[:2]]
    offsets_m = [step_m * np.arange(-each, each + 1) for each in reaches]
    sides = [side / 2 + each for side, each in zip(region.sides_m, offsets_m, strict=False)]
    levels_db = field.uncertainty_db_at(region.grid(*sides, region.sides_m[2:] / 2))[:, mic - 1]
    firsts_m = region.axes[:2] @ region.corner_m
    octaves = field.info["octaves_hz"]
    ends_m = [each[[0, -1]] + [-step_m / 2, step_m / 2] for each in sides]
    extent = np.ravel([each + first for each, first in zip(ends_m, firsts_m, strict=True)])
    pictures = figure.subplots(1, 3, sharey=True)
    for axes, octave in zip(pictures, np.maximum(len(octaves) - np.array([6, 4, 2]), 0), strict=True):
        shown = levels_db[:, octave].reshape(len(sides[0]), -1).T
        image = axes.imshow(
            shown,
            origin="lower",
            extent=extent,
            aspect="equal" if region.dimensions > 1 else "auto",
            interpolation="bilinear",
            interpolation_stage="data",
            **uncertainty_colours(),
        )
        axes.plot(*(field.path @ region.axes[:2].T).T, color="black", linewidth=0.5)
        title = f"{octave_label(octaves[octave])} Hz octave".replace("k Hz", " kHz")
        axes.set(title=title, xlabel=f"{region.names[0]} (m)")
    pictures[0].set_ylabel(f"{region.names[1]} (m)")
    figure.colorbar(image, ax=pictures, label="Uncertainty (dB)")


def _shown_taps(rirs: Array, samplerate: int) -> range:
    powers = np.square(rirs, dtype=float).mean(axis=0)
    first = max(onset(np.abs(rirs).max(axis=0)) - round(samplerate * APART_S / 3), 0)
    last = int(np.argmax(powers.cumsum() >= (1 - FAINTEST) * powers.sum()))
    stop = max(last, first + round(APART_S * samplerate))
    return range(first, min(stop, first + round(SHOWN_S * samplerate), len(powers)))


def _draw_line(axes: Axes, rirs: Array, along: Array, label: str, samplerate: int) -> None:
    taps = _shown_taps(rirs, samplerate)
    most = BRIGHTEST * np.abs(rirs).max() + TINY
    extent = (1000 * taps.start / samplerate, 1000 * taps.stop / samplerate, along[0], along[-1])
    axes.imshow(rirs[:, taps], origin="lower", aspect="auto", extent=extent, cmap="RdBu_r", vmin=-most, vmax=most)
    axes.set(title="Wavefronts", xlabel="Arrival time after tap 0 (ms)", ylabel=label)


def _draw_planes(figure: FigureBase, rirs: Array, region: Region, samplerate: int) -> None:
    """At the loudest moments that lie apart."""
    taps = _shown_taps(rirs, samplerate)
    powers = np.convolve(np.square(rirs[:, taps]).mean(axis=0), np.hanning(9), "same")
    moments = []
    for _ in range(SNAPSHOTS):
        moments.append(taps.start + (loudest := int(powers.argmax())))
        powers[np.abs(np.arange(len(powers)) - loudest) < APART_S * samplerate] = 0
    firsts_m = region.axes[:2] @ region.corner_m
    extent = np.transpose([firsts_m, firsts_m + region.sides_m[:2]]).ravel()
    pictures = figure.subplots(1, SNAPSHOTS, sharey=True)
    for axes, tap in zip(pictures, sorted(moments), strict=True):
        most = np.abs(rirs[:, tap]).max() + TINY
        shown = rirs[:, tap].reshape(WAVE_PLACES, -1).T
        axes.imshow(shown, origin="lower", extent=extent, cmap="RdBu_r", vmin=-most, vmax=most, interpolation="bicubic")
        axes.set(title=f"Wavefronts at {1000 * tap / samplerate:.1f} ms", xlabel=f"{region.names[0]} (m)")
    pictures[0].set_ylabel(f"{region.names[1]} (m)")
