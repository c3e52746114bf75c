from collections import Counter
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamrir.basics.octaves import octave_label
from streamrir.cli import options, report

if TYPE_CHECKING:
    from streamrir.runs.analysis import Row

OLD_RUN = "This run has no uncertainty by octave, so its overall one stands in, and may flatter the treble. Replay it."


def analyse(
    run: options.Run,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="A .csv table, or a picture.")],
    time: options.Times = None,
    every: options.Every = None,
    spacing: options.Spacing = None,
    truth: Annotated[
        Path | None, Option(metavar="NPZ", help="A simulation's truth.npz; adds the misalignment.")
    ] = None,
    mic: Annotated[int, Option(metavar="N", help="For a picture: which microphone, counted from 1.")] = 1,
    loudspeaker: Annotated[int, Option(metavar="N", help="For a picture: which loudspeaker.")] = 1,
    force: options.Force = False,
) -> None:
    """EDT, T20, C50, C80 and DRR by octave, along the path."""
    from streamrir.files.output import check_output, replacing
    from streamrir.files.truth import Truth
    from streamrir.runs import analysis
    from streamrir.runs.reader import open_run
    from streamrir.runs.selection import check_channel, choose_times
    from streamrir.runs.writer import run_files

    opened, is_table = open_run(run), output.suffix.lower() == ".csv"
    times_s = choose_times(opened, options.numbers("--time", time), every, spacing)
    check_channel(opened, mic, loudspeaker)
    if not is_table:
        from streamrir.plots.analysis import plot_analysis
        from streamrir.plots.common import check_picture

        check_picture(output, ".csv, or in ")
    check_output(output, force, run_files(run))
    times_s = analysis.usual_times(opened) if times_s is None else times_s
    with report.progress_bar("Analysing") as progress:
        rows = list(analysis.analyse(opened, times_s, Truth(truth) if truth else None, progress))
    shown = [row for row in rows if (row.mic, row.loudspeaker) == (mic, loudspeaker)]
    if is_table:
        with replacing(output) as draft:
            analysis.write_table(draft, opened, rows)
    else:
        plot_analysis(opened, shown, output)
    report.warn(report.shortfalls(opened) + [OLD_RUN] * (opened.octave_uncertainty_db is None))
    _summarise(shown)
    print(f"Wrote {output}")


def _summarise(rows: "list[Row]") -> None:
    from streamrir.runs.analysis import LABELS, medians
    from streamrir.runs.parameters import REMEDIES

    typical = medians(rows)
    print(
        f"{'Median, at (Hz)':19}"
        + "".join(f"{octave_label(each):>7}" for each in dict.fromkeys(row.octave_hz for row in rows))
    )
    for name, numbers in typical.items():
        cells = ("-" if isnan(each) else f"{each:.{2 if name.endswith('_s') else 1}f}" for each in numbers)
        print(f"{LABELS[name]:19}" + "".join(f"{cell:>7}" for cell in cells))
    reasons = Counter(value.reason for row in rows for value in row.values.values())
    for reason, count in reasons.items():
        if reason:
            print(f"{count} of {reasons.total()} values are left empty, as {reason}.{REMEDIES.get(reason, '')}")
