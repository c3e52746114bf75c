"""The commands that make files of a run or a field. `analyse` has its own module."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamrir.cli import options, report
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_SAMPLERATE


class Convention(StrEnum):
    general = "GeneralFIR"
    room = "SingleRoomSRIR"
    head = "SimpleFreeFieldHRIR"


def export(
    run: options.RunOrField,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="Ends in .sofa, .mat or .wav.")],
    time: options.Times = None,
    every: options.Every = None,
    spacing: options.Spacing = None,
    at: options.Places = None,
    degrees: options.Degrees = None,
    convention: Annotated[
        Convention | None,
        Option(case_sensitive=False, help="Of a SOFA file. [default: GeneralFIR for a run; what suits a field]"),
    ] = None,
    calibration: options.Calibrations = None,
    force: options.Force = False,
) -> None:
    """Write the RIRs of a run or a field as SOFA, MATLAB or wav."""
    from streamrir.field import folder
    from streamrir.results import exports, of_field
    from streamrir.results.places import choose_places
    from streamrir.results.selection import choose_times
    from streamrir.runs.reader import open_run

    form = exports.Form(force, convention and convention.value, calibration or [])
    if options.is_field(run, {"--time": time, "--every": every}, {"--at": at, "--degrees": degrees}):
        exports.check_form(output, form)
        places = choose_places(field := folder.open_field(run), at, spacing, degrees)
        inputs = [*folder.field_files(run), *filter(None, [at])]
        paths, warnings = exports.write(of_field.select(field, places), field.samplerate, output, form, inputs)
        report.warn(field.warnings + of_field.weak_places(field, places) + warnings)
    else:
        times_s = choose_times(opened := open_run(run), options.numbers("--time", time), every, spacing)
        paths, warnings = exports.export(opened, output, times_s, form)
        report.warn(report.shortfalls(opened) + warnings + exports.repeated_places(opened, times_s, spacing))
    print(f"Wrote {paths[0]}" if len(paths) == 1 else f"Wrote {len(paths) - 1} wav files, listed in {paths[-1]}")


def render(
    run: options.RunOrField,
    sound: Annotated[Path, Argument(metavar="SOUND", help="What the loudspeakers are to play.")],
    output: options.WavOutput,
    route: Annotated[
        Path | None, Option(metavar="CSV", help="For a field: the listener's path through it. [default: the scan's]")
    ] = None,
    body: options.Body = None,
    feed_channel: options.FeedChannels = None,
    force: options.Force = False,
) -> None:
    """Play any sound through a run's moving RIR, or along a route through a field."""
    from streamrir.field import folder
    from streamrir.files.audio import FeedFile
    from streamrir.files.output import check_output
    from streamrir.files.routes import read_route
    from streamrir.results import of_field
    from streamrir.results import render as rendering
    from streamrir.runs.reader import open_run
    from streamrir.runs.writer import run_files

    if options.is_field(run, {}, {"--route": route}):
        field = folder.open_field(run)
        snapshots, places = of_field.along_route(field, read_route(route, body=body) if route else None)
        warnings = field.warnings + of_field.weak_places(field, places)
    else:
        snapshots = rendering.snapshots_of(opened := open_run(run))
        warnings = report.shortfalls(opened)
    file = FeedFile(sound, options.channels("--feed-channel", feed_channel) or None)
    check_output(output, force, [sound, *run_files(run), *folder.field_files(run), *filter(None, [route])])
    with report.progress_bar("Rendering") as progress:
        notes = rendering.render(snapshots, file, output, progress)
    report.warn(file.warnings + warnings)
    print(f"Wrote {output}", *notes, sep="\n")


def plot(
    source: Annotated[Path, Argument(metavar="RUN|FIELD", help="A run folder, a field's, or a route file.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="PNG", help="Save it (png, pdf, svg). [default: show it]")
    ] = None,
    mic: Annotated[int, Option(metavar="N", help="Which microphone, or channel of a route, counted from 1.")] = 1,
    loudspeaker: Annotated[
        int | None, Option(metavar="N", help="Which one. [default: a run's all, a field's first]")
    ] = None,
    leg: Annotated[int, Option(metavar="N", help="For a route: which leg, counted from 1.")] = 1,
    sources: Annotated[
        Path | None, Option(metavar="CSV", help="For a path from `locate`: its sources, to draw the room.")
    ] = None,
    room: Annotated[bool, Option("--room", help="For a field: draw its path and the walls.")] = False,
    by_time: Annotated[bool, Option("--by-time", help="Draw against time even if positions are known.")] = False,
    force: options.Force = False,
) -> None:
    """Draw a run, a field, a path in its room, or the DTW of a route."""
    from streamrir.field import folder
    from streamrir.field.field import channels_of, is_turntable
    from streamrir.files.output import check_output
    from streamrir.files.routes import read_route
    from streamrir.files.sources import read_sources
    from streamrir.plots.common import can_show
    from streamrir.plots.field import plot_field
    from streamrir.plots.room import plot_room
    from streamrir.plots.route import plot_route
    from streamrir.plots.run import plot_run
    from streamrir.results.selection import check_channel
    from streamrir.runs.reader import open_run

    field = folder.open_field(source) if folder.is_field(source) else None
    run = None if field or source.is_file() else open_run(source)
    if output is None and not can_show():
        output = source.with_suffix(".png") if source.is_file() else source / "plot.png"
    if output:
        check_output(output, force, [source, *filter(None, [sources])])
    if (sources and not source.is_file()) or (room and not field):
        raise InputError("--sources is for a route file, and --room for a field.")
    if field and room:
        if is_turntable(field):
            raise InputError(f"{source} is from a turntable, which gives no path through the room.")
        plot_room(field.path, field.sources, source.resolve().name, output)
    elif field:
        check_channel(source, channels_of(field), mic, shown := 1 if loudspeaker is None else loudspeaker)
        plot_field(field, report.title(source, channels_of(field), mic, shown), output, mic, shown)
        report.warn(field.warnings)
    elif run:
        plot_run(run, output, mic, by_time, loudspeaker)
    elif (route := read_route(source, DEFAULT_SAMPLERATE)).positions_m is not None and (sources or not route.legs):
        plot_room(route.positions_m, read_sources(sources) if sources else [], source.name, output)
    else:
        plot_route(route, output, leg, mic)
    if output:
        print(f"Wrote {output}")
