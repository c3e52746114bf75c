import time
from typing import Annotated

from typer import Option

from streamrir.basics.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings
from streamrir.cli import options, report


def replay(
    feed: options.Feed,
    mic: options.Mic,
    output: options.RunOutput,
    route: options.RouteFile = None,
    start_rir: options.StartRir = None,
    end_rir: options.EndRir = None,
    travel_time: options.TravelTime = None,
    start_after: Annotated[float, Option(metavar="S", help="When the route's clock starts.")] = 0.0,
    method: options.MethodName = options.Method.adaptive,
    lag: Annotated[
        float | None, Option(metavar="S", help="For smooth: how far estimates may lag, as live. [default: no limit]")
    ] = None,
    taps: options.Taps = DEFAULT_TAPS,
    omega: options.Omega = 1,
    samplerate: options.Samplerate = DEFAULT_SAMPLERATE,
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

    settings = Settings(
        samplerate, taps, method.value, omega, process_noise, measurement_noise, speed_m_s=speed, lag_s=lag
    )
    pair = Pair(
        feed,
        mic,
        options.channels("--feed-channel", feed_channel) or None,
        options.channels("--mic-channel", mic_channel) or None,
    )
    path = options.load_route(route, start_rir, end_rir, travel_time, pair.mic.duration_s - start_after, samplerate)
    plan = Plan.for_run(settings, path, start_after, options.delay_samples(delay))
    began = time.perf_counter()
    with report.progress_bar("Tracking") as progress:
        run = replay_pair(pair, output, plan, force, progress)
    report.warn(run.warnings)
    report.summarise(run, time.perf_counter() - began)
