from typing import Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.cli.compiling import working_clock_s
from streamrir.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS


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
    method: options.MethodName = options.Method.adaptive,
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
    start_after_s, run_s = options.number_or_auto("--start-after", start_after), None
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
