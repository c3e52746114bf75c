from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from streamrir.cli import options, report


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
    from streamrir.results import exports
    from streamrir.results import of_field as results
    from streamrir.results.places import choose_places
    from streamrir.results.selection import choose_times
    from streamrir.runs.reader import open_run

    form = exports.Form(force, convention and convention.value, calibration or [])
    if options.is_field(run, {"--time": time, "--every": every}, {"--at": at, "--degrees": degrees}):
        exports.check_form(output, form)
        places = choose_places(field := folder.open_field(run), at, spacing, degrees)
        inputs = [*folder.field_files(run), *filter(None, [at])]
        paths, warnings = exports.write(results.select(field, places), field.samplerate, output, form, inputs)
        report.warn(field.warnings + results.weak_places(field, places) + warnings)
    else:
        times_s = choose_times(opened := open_run(run), options.numbers("--time", time), every, spacing)
        paths, warnings = exports.export(opened, output, times_s, form)
        report.warn(report.shortfalls(opened) + warnings + exports.repeated_places(opened, times_s, spacing))
    print(f"Wrote {paths[0]}" if len(paths) == 1 else f"Wrote {len(paths) - 1} wav files, listed in {paths[-1]}")
