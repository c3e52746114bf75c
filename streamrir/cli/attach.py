from streamrir.cli import options, report
from streamrir.report.errors import InputError


def attach(
    run: options.Run,
    route: options.RouteFile = None,
    start: options.Start = None,
    end: options.End = None,
    travel_time: options.TravelTime = None,
    start_after: options.StartAfter = 0.0,
    body: options.Body = None,
    force: options.Force = False,
) -> None:
    """Give a run the microphone's positions."""
    from streamrir.runs import positions
    from streamrir.runs.reader import open_run

    opened = open_run(run)
    if not (
        path := options.load_route(
            (route, body), (None, None), (start, end), travel_time, opened.duration_s - start_after
        )
    ):
        raise InputError("Give a position log with --route, or both ends of a straight move with --start and --end.")
    trajectory, warnings = positions.attach(opened, path, start_after, force)
    report.warn(warnings)
    first_m, last_m = trajectory.distance_at([0, opened.duration_s])
    print(f"{run} now has positions, over {last_m - first_m:.3g} m.", *path.notes, sep="\n")
