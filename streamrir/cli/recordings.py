"""The commands that take a recorded pair, or give its run positions."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.cli.compiling import working_clock_s
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, TAIL_S


def replay(
    feed: options.Feed,
    mic: options.Mic,
    output: options.RunOutput,
    route: options.RouteFile = None,
    start_rir: options.StartRir = None,
    end_rir: options.EndRir = None,
    start: options.Start = None,
    end: options.End = None,
    travel_time: options.TravelTime = None,
    start_after: options.StartAfterOrAuto = "0.0",
    method: options.MethodName = options.MethodChoice.adaptive,
    lag: Annotated[
        float | None, Option(metavar="S", help="For smooth: how far estimates may lag, as live. [default: no limit]")
    ] = None,
    taps: options.Taps = DEFAULT_TAPS,
    length: options.Length = None,
    omega: options.Omega = 1,
    samplerate: options.Samplerate = str(DEFAULT_SAMPLERATE),
    delay: options.Delay = "auto",
    clock_ppm: options.ClockPpm = None,
    feed_channel: options.FeedChannels = None,
    mic_channel: options.MicChannels = None,
    speed: options.Speed = None,
    process_noise: options.ProcessNoise = None,
    measurement_noise: options.MeasurementNoise = None,
    body: options.Body = None,
    force: options.Force = False,
) -> None:
    """Track the RIR through a recorded feed and mic."""
    from streamrir.files.audio import AudioFile
    from streamrir.runs.replay import replay as replay_files

    ends = (start_rir, end_rir), (start, end)
    start_after_s = options.number_or_auto("--start-after", start_after)
    run_s = None
    if (end_rir or end) and travel_time is None and isinstance(start_after_s, float):
        run_s = AudioFile(mic, [1]).duration_s - start_after_s
    path = options.load_route((route, body), *ends, travel_time, run_s)
    began = working_clock_s()
    with report.progress_bar("Tracking") as progress:
        run = replay_files(
            feed,
            mic,
            output,
            route=path,
            method=method.value,
            taps=taps,
            omega=omega,
            samplerate=options.samplerate(samplerate),
            delay=options.delay_samples(delay),
            feed_channel=options.channels("--feed-channel", feed_channel) or None,
            mic_channels=options.channels("--mic-channel", mic_channel) or None,
            start_after_s=start_after_s,
            speed_m_s=speed,
            lag_s=lag,
            process_noise=process_noise,
            measurement_noise=measurement_noise,
            length_s=options.length_s(length),
            clock_ppm=options.clock_ppm(clock_ppm),
            force=force,
            progress=progress,
        )
    report.warn(run.warnings)
    report.summarise(run, working_clock_s() - began)


class StrengthChoice(StrEnum):
    mild = "mild"
    strong = "strong"


def cancel(
    feed: options.Feed,
    mic: options.Mic,
    output: options.WavOutput,
    route: options.RouteFile = None,
    tail: Annotated[float, Option(metavar="S", help="How much reverberation to cancel.")] = TAIL_S,
    delay: Annotated[
        str, Option(metavar="auto|SAMPLES", help="The delay to start from; it is then followed.")
    ] = "auto",
    suppress: Annotated[
        StrengthChoice | None,
        Option(help="Also turn down the echo that is left, at some cost to a talker. [default: off]"),
    ] = None,
    feed_channel: options.FeedChannels = None,
    mic_channel: options.MicChannels = None,
    force: options.Force = False,
) -> None:
    """Take the feed's echo out of a mic recording."""
    from streamrir.cancel.files import Choices, cancel_pair
    from streamrir.files.pair import FilePair
    from streamrir.files.routes import read_route

    pair = FilePair(
        feed,
        mic,
        options.channels("--feed-channel", feed_channel) or None,
        options.channels("--mic-channel", mic_channel) or None,
    )
    path = read_route(route, pair.mic.samplerate) if route else None
    choices = Choices(path, options.delay_samples(delay), tail, suppress and suppress.value)
    with report.progress_bar("Cancelling") as progress:
        result = cancel_pair(pair, output, choices, force, progress)
    report.warn(result.warnings)
    print(f"Wrote {output}: {result.reduction_db:.1f} dB below the mic; delay {result.delay_samples} samples.")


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
    mic_path, warnings = positions.attach(opened, path, start_after, force)
    report.warn(warnings)
    first_m, last_m = mic_path.distance_at([0, opened.duration_s])
    print(f"{run} now has positions, over {last_m - first_m:.3g} m.", *path.notes, sep="\n")
