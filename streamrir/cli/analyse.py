from collections import Counter
from collections.abc import Iterator
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

from streamrir.cli import options, report
from streamrir.dsp.octaves import octave_label
from streamrir.dsp.signals import Array, Channels
from streamrir.report.errors import InputError

if TYPE_CHECKING:
    from streamrir.results.analysis import Place, Row

OLD_RUN = "This run has no uncertainty by octave, so its overall one stands in, and may flatter the treble. Replay it."


class _Subject(NamedTuple):
    places: "Iterator[Place]"
    columns: dict[str, Array]  # that say where each is
    along: tuple[Array, str]  # a picture's horizontal axis
    samplerate: int
    channels: Channels
    warnings: list[str]


def analyse(
    run: options.RunOrField,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="A .csv table, or a picture.")],
    time: options.Times = None,
    every: options.Every = None,
    spacing: options.Spacing = None,
    at: options.Places = None,
    degrees: options.Degrees = None,
    calibration: options.Calibrations = None,
    truth: Annotated[
        Path | None, Option(metavar="NPZ", help="A simulation's truth.npz; adds the misalignment.")
    ] = None,
    reflections: Annotated[
        bool, Option("--reflections", help="Instead, a table of each early reflection's arrival, level and delay rate.")
    ] = False,
    mic: Annotated[int, Option(metavar="N", help="For a picture: which microphone, counted from 1.")] = 1,
    loudspeaker: Annotated[int, Option(metavar="N", help="For a picture: which loudspeaker.")] = 1,
    force: options.Force = False,
) -> None:
    """EDT, T20, C50, C80 and DRR by octave, along a run's path or over a field; or a run's reflections."""
    from streamrir.field.folder import field_files
    from streamrir.files.calibration import read_calibrations
    from streamrir.files.output import check_output, replacing
    from streamrir.results import analysis
    from streamrir.results.selection import check_channel
    from streamrir.runs.writer import run_files

    of_runs: dict[str, object] = {
        "--time": time,
        "--every": every,
        "--truth": truth,
        "--reflections": reflections or None,
    }
    is_field = options.is_field(run, of_runs, {"--at": at, "--degrees": degrees})
    if reflections:
        if truth or calibration or output.suffix.lower() != ".csv":
            raise InputError("--reflections writes a .csv table, with no --truth or --calibration; `plot` draws them.")
        check_output(output, force, run_files(run))
        _write_reflections(run, output, options.numbers("--time", time), every, spacing)
        return
    if is_field:
        subject = _of_field(run, at, spacing, degrees)
    else:
        subject = _of_run(run, options.numbers("--time", time), every, spacing, truth)
    check_channel(run, subject.channels, mic, loudspeaker)
    calibrations = read_calibrations(calibration or [], subject.channels.mics)
    is_table = output.suffix.lower() == ".csv"
    if not is_table:
        from streamrir.plots.analysis import plot_analysis
        from streamrir.plots.common import check_picture

        check_picture(output, ".csv, or in ")
    check_output(output, force, [*run_files(run), *field_files(run), *filter(None, [at]), *(calibration or [])])
    with report.progress_bar("Analysing") as progress:
        count = len(subject.along[0])
        found = analysis.analyse(subject.places, subject.samplerate, calibrations, lambda done: progress(done, count))
        rows = list(found)
    shown = [row for row in rows if (row.mic, row.loudspeaker) == (mic, loudspeaker)]
    if is_table:
        with replacing(output) as draft:
            analysis.write_table(draft, subject.columns, rows)
    else:
        plot_analysis(report.title(run, subject.channels, mic, loudspeaker), shown, subject.along, output)
    report.warn(subject.warnings)
    _summarise(shown)
    print(f"Wrote {output}")


def _write_reflections(
    folder: Path, output: Path, times: list[float], every: float | None, spacing: float | None
) -> None:
    import numpy as np

    from streamrir.files.output import replacing
    from streamrir.results.reflections import reflection_tracks, write_tracks
    from streamrir.results.selection import channels_of, choose_times
    from streamrir.runs.reader import open_run

    times_s = choose_times(run := open_run(folder), times, every, spacing)
    tracks = {}
    channels = [(mic + 1, loudspeaker + 1) for mic, loudspeaker in np.ndindex(channels_of(run))]
    with report.progress_bar("Following reflections") as progress:
        for done, channel in enumerate(channels, 1):
            tracks[channel] = reflection_tracks(run, np.arange(len(run.samples)), *channel)
            progress(done, len(channels))
    with replacing(output) as draft:
        write_tracks(draft, run, tracks, times_s)
    report.warn(report.shortfalls(run))
    count = sum(map(len, tracks.values()))
    print(f"Tracks: {count}." if count else "No reflection stands out of the run's uncertainty for long enough.")
    print(f"Wrote {output}")


def _of_run(
    folder: Path, times: list[float], every: float | None, spacing: float | None, truth: Path | None
) -> _Subject:
    from streamrir.results import analysis
    from streamrir.results.analysis import Truth
    from streamrir.results.selection import channels_of, choose_times, picture_axis
    from streamrir.runs.reader import open_run

    times_s = choose_times(run := open_run(folder), times, every, spacing)
    times_s = analysis.usual_times(run) if times_s is None else times_s
    places = analysis.run_places(run, times_s, Truth(truth) if truth else None)
    warnings = report.shortfalls(run) + ([OLD_RUN] if run.octave_uncertainty_db is None else [])
    columns = analysis.run_columns(run, times_s)
    return _Subject(places, columns, picture_axis(run, times_s), run.samplerate, channels_of(run), warnings)


def _of_field(folder: Path, at: Path | None, spacing: float | None, degrees: float | None) -> _Subject:
    from streamrir.field.field import channels_of
    from streamrir.field.folder import open_field
    from streamrir.results import of_field
    from streamrir.results.places import choose_places

    chosen = choose_places(field := open_field(folder), at, spacing, degrees)
    places = of_field.analysed_places(field, chosen)
    columns = of_field.place_columns(chosen)
    warnings = field.warnings + of_field.weak_places(field, chosen)
    return _Subject(places, columns, of_field.picture_axis(chosen), field.samplerate, channels_of(field), warnings)


def _summarise(rows: "list[Row]") -> None:
    from streamrir.results.analysis import LABELS, medians
    from streamrir.results.parameters import REMEDIES

    typical = medians(rows)
    octaves = dict.fromkeys(row.octave_hz for row in rows)
    print(f"{'Median, at (Hz)':19}" + "".join(f"{octave_label(each):>7}" for each in octaves))
    for name, numbers in typical.items():
        cells = ("-" if isnan(each) else f"{each:.{2 if name.endswith('_s') else 1}f}" for each in numbers)
        print(f"{LABELS[name]:19}" + "".join(f"{cell:>7}" for cell in cells))
    reasons = Counter(value.reason for row in rows for value in row.values.values())
    for reason, count in reasons.items():
        if reason:
            print(f"{count} of {reasons.total()} values are left empty, as {reason}.{REMEDIES.get(reason, '')}")
