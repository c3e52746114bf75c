from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamrir.cli import options, report


def render(
    run: options.RunOrField,
    sound: Annotated[Path, Argument(metavar="SOUND", help="What the loudspeakers are to play.")],
    output: options.WavOutput,
    route: Annotated[
        Path | None, Option(metavar="CSV", help="For a field: the listener's way through it. [default: the scan's]")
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
    from streamrir.results import of_field as results
    from streamrir.results import render as rendering
    from streamrir.runs.reader import open_run
    from streamrir.runs.writer import run_files

    if options.is_field(run, {}, {"--route": route}):
        field = folder.open_field(run)
        snapshots, places = results.along_route(field, read_route(route, body=body) if route else None)
        warnings = field.warnings + results.weak_places(field, places)
    else:
        snapshots, warnings = rendering.snapshots_of(opened := open_run(run)), report.shortfalls(opened)
    file = FeedFile(sound, options.channels("--feed-channel", feed_channel) or None)
    check_output(output, force, [sound, *run_files(run), *folder.field_files(run), *filter(None, [route])])
    with report.progress_bar("Rendering") as progress:
        notes = rendering.render(snapshots, file, output, progress)
    report.warn(file.warnings + warnings)
    print(f"Wrote {output}", *notes, sep="\n")
