from pathlib import Path
from typing import Annotated

from typer import Option

from streamrir.cli import options, report


def export(
    run: options.Run,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="Ends in .sofa, .mat or .wav.")],
    time: options.Times = None,
    every: options.Every = None,
    spacing: options.Spacing = None,
    force: options.Force = False,
) -> None:
    """Write a run's RIRs as SOFA, MATLAB or wav."""
    from streamrir.runs import exports
    from streamrir.runs.reader import open_run
    from streamrir.runs.selection import choose_times

    opened = open_run(run)
    times_s = choose_times(opened, options.numbers("--time", time), every, spacing)
    paths, warnings = exports.export(opened, output, times_s, force)
    report.warn(report.shortfalls(opened) + warnings)
    print(f"Wrote {paths[0]}" if len(paths) == 1 else f"Wrote {len(paths) - 1} wav files, listed in {paths[-1]}")
