from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamrir.cli import options


def export(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="Ends in .sofa, .mat or .wav.")],
    time: Annotated[list[str] | None, Option(metavar="S[,S]", help="The RIRs at these times.")] = None,
    every: Annotated[float | None, Option(metavar="S", help="An RIR every so many seconds.")] = None,
    spacing: Annotated[float | None, Option(metavar="M", help="An RIR every so many metres of the path.")] = None,
    force: options.Force = False,
) -> None:
    """Write a run's RIRs as SOFA, MATLAB or wav."""
    from streamrir.runs import exports
    from streamrir.runs.reader import open_run

    opened = open_run(run)
    times_s = exports.choose_times(opened, options.numbers("--time", time), every, spacing)
    paths = exports.export(opened, output, times_s, force)
    print(f"Wrote {paths[0]}" if len(paths) == 1 else f"Wrote {len(paths) - 1} wav files, listed in {paths[-1]}")
