from pathlib import Path
from typing import Annotated

from typer import Argument

from streamrir.cli import options, report


def render(
    run: options.Run,
    sound: Annotated[Path, Argument(metavar="SOUND", help="What the loudspeakers are to play.")],
    output: options.WavOutput,
    feed_channel: options.FeedChannels = None,
    force: options.Force = False,
) -> None:
    """Play any sound through a run's moving RIR."""
    from streamrir.files.audio import FeedFile
    from streamrir.runs import render as rendering
    from streamrir.runs.reader import open_run

    opened, file = open_run(run), FeedFile(sound, options.channels("--feed-channel", feed_channel) or None)
    with report.progress_bar("Rendering") as progress:
        notes = rendering.render(opened, file, output, force, progress)
    report.warn(file.warnings + report.shortfalls(opened))
    print(f"Wrote {output}", *notes, sep="\n")
