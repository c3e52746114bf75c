from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamrir.cli import options, report
from streamrir.settings import DEFAULT_SAMPLERATE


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
    by_time: Annotated[bool, Option("--by-time", help="Draw against time even if positions are known.")] = False,
    force: options.Force = False,
) -> None:
    """Draw a run, a field, or the DTW of a route."""
    from streamrir.field import folder
    from streamrir.field.field import channels_of
    from streamrir.files.output import check_output
    from streamrir.files.routes import read_route
    from streamrir.plots.common import can_show
    from streamrir.plots.field import plot_field
    from streamrir.plots.route import plot_route
    from streamrir.plots.run import plot_run
    from streamrir.results.selection import check_channel
    from streamrir.runs.reader import open_run

    field = folder.open_field(source) if folder.is_field(source) else None
    run = None if field or source.is_file() else open_run(source)
    if output is None and not can_show():
        output = source.with_suffix(".png") if source.is_file() else source / "plot.png"
    if output:
        check_output(output, force, [source])
    if field:
        check_channel(source, channels_of(field), mic, shown := 1 if loudspeaker is None else loudspeaker)
        plot_field(field, report.title(source, channels_of(field), mic, shown), output, mic, shown)
        report.warn(field.warnings)
    elif run:
        plot_run(run, output, mic, by_time, loudspeaker)
    else:
        plot_route(read_route(source, DEFAULT_SAMPLERATE), output, leg, mic)
    if output:
        print(f"Wrote {output}")
