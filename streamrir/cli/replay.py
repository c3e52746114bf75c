import time
from typing import Annotated

from typer import Option

from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, working_rate
from streamrir.cli import options, report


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
    start_after: options.StartAfter = 0.0,
    method: options.MethodName = options.Method.adaptive,
    lag: Annotated[
        float | None, Option(metavar="S", help="For smooth: how far estimates may lag, as live. [default: no limit]")
    ] = None,
    taps: options.Taps = DEFAULT_TAPS,
    length: options.Length = None,
    omega: options.Omega = 1,
    samplerate: options.Samplerate = str(DEFAULT_SAMPLERATE),
    delay: options.Delay = "auto",
    feed_channel: options.FeedChannels = None,
    mic_channel: options.MicChannels = None,
    speed: options.Speed = None,
    process_noise: options.ProcessNoise = None,
    measurement_noise: options.MeasurementNoise = None,
    force: options.Force = False,
) -> None:
    """Track the RIR through a recorded feed and mic."""
    from streamrir.files.pair import Pair
    from streamrir.runs.replay import replay_pair
    from streamrir.streaming.plan import Plan

    pair = Pair(
        feed,
        mic,
        options.channels("--feed-channel", feed_channel) or None,
        options.channels("--mic-channel", mic_channel) or None,
    )
    rate = working_rate(options.samplerate(samplerate), lambda: pair.mic.samplerate)
    settings = Settings(rate, taps, method.value, omega, process_noise, measurement_noise, speed_m_s=speed, lag_s=lag)
    path = options.load_route(route, (start_rir, end_rir), (start, end), travel_time, pair.mic.duration_s - start_after)
    plan = Plan.for_run(settings.with_length(options.length_s(length)), path, start_after, options.delay_samples(delay))
    began = time.perf_counter()
    with report.progress_bar("Tracking") as progress:
        run = replay_pair(pair, output, plan, force, progress)
    report.warn(run.warnings)
    report.summarise(run, time.perf_counter() - began)
