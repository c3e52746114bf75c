import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamrir.cli import options, report
from streamrir.report.errors import InputError
from streamrir.settings import DEFAULT_LEVEL_DB, DEFAULT_SAMPLERATE, DEFAULT_TAPS, LIVE_LAG_S

if TYPE_CHECKING:
    from streamrir.live.rig import LiveRig
    from streamrir.streaming.estimates import EstimateRing

STATUS_EVERY_S = 0.2
CLOSED_INPUT_S = 0.3  # an input that is at its end says so sooner
LOG_EVERY_S = 2.0  # when the status goes to a file, a line at a time
SEND_EVERY_S = 0.05
START = "import sys; sys.path.append(sys.argv.pop(1)); from streamrir.plots.window import main; main()"


def live(
    output: options.RunOutput,
    device: options.Device = None,
    output_device: options.OutputDevice = None,
    mic_channel: options.MicChannels = None,
    output_channel: options.OutputChannels = None,
    loudspeaker_channel: options.LoudspeakerChannels = None,
    feed: Annotated[Path | None, Option(metavar="WAV", help="Play this file as it is, in place of noise.")] = None,
    feed_channel: Annotated[
        list[str] | None, Option(metavar="N[,N]", help="Take the feed from these inputs; no noise plays.")
    ] = None,
    sound: options.SignalName = options.Signal.white,
    period: options.Period = None,
    level: options.Level = DEFAULT_LEVEL_DB,
    duration: Annotated[float | None, Option(metavar="S", help="[default: until Ctrl-C or the file's end]")] = None,
    plot: Annotated[bool, Option("--plot", help="Show the RIR and its recent history.")] = False,
    route: options.RouteFile = None,
    start_rir: options.StartRir = None,
    end_rir: options.EndRir = None,
    start: options.Start = None,
    end: options.End = None,
    travel_time: options.TravelTime = None,
    start_after: Annotated[str, Option(metavar="S|key", help="Start the route's clock then, or on Enter.")] = "0",
    method: options.MethodName = options.MethodChoice.adaptive,
    lag: Annotated[
        float | None, Option(metavar="S", help=f"For smooth: how far estimates lag the audio. [default: {LIVE_LAG_S}]")
    ] = None,
    speed: options.Speed = None,
    taps: options.Taps = DEFAULT_TAPS,
    length: options.Length = None,
    omega: options.Omega = 1,
    samplerate: options.Samplerate = str(DEFAULT_SAMPLERATE),
    delay: options.Delay = "auto",
    process_noise: options.ProcessNoise = None,
    measurement_noise: options.MeasurementNoise = None,
    blocksize: options.Blocksize = 0,
    device_samplerate: options.DeviceSamplerate = None,
    body: options.Body = None,
    force: options.Force = False,
) -> None:
    """Track the RIR through a sound card."""
    from streamrir.live.rig import LiveRig
    from streamrir.runs.reader import open_run

    if output_channel and loudspeaker_channel:
        raise InputError("Give either --output-channel, for the same signal on each, or --loudspeaker-channel.")
    start_after_s = _start_time(start_after)
    pressed = _enter_key() if start_after_s is None else None
    run_s = None if duration is None or start_after_s is None else duration - start_after_s
    rig = LiveRig(
        output,
        device=device,
        output_device=output_device,
        mic_channels=options.channels("--mic-channel", mic_channel) or [1],
        output_channels=options.channels("--output-channel", output_channel) or [1],
        feed=feed,
        loudspeaker_channels=options.channels("--loudspeaker-channel", loudspeaker_channel),
        feed_channel=options.channels("--feed-channel", feed_channel) or None,
        signal=sound.value,
        period_s=period,
        level_db=level,
        duration_s=duration,
        blocksize=blocksize,
        device_samplerate=device_samplerate,
        route=options.load_route((route, body), (start_rir, end_rir), (start, end), travel_time, run_s),
        start_after_s=start_after_s,
        method=method.value,
        lag_s=lag,
        speed_m_s=speed,
        taps=taps,
        omega=omega,
        samplerate=options.samplerate(samplerate),
        length_s=options.length_s(length),
        delay=options.delay_samples(delay),
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        force=force,
    )
    signals: list[int] = []  # a handler must take no lock, so it only leaves a note
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    with ExitStack() as stack:
        if plot:
            stack.enter_context(_live_plot(rig.estimates))
        stack.enter_context(rig)
        if pressed:
            print("Press Enter as the microphone starts to move.", file=sys.stderr)
            pressed.add_done_callback(lambda done: rig.start_route() if done.result() else None)
        shown = _watch(rig, signals)
    report.warn(rig.warnings[shown:])
    report.summarise(open_run(output))


def _start_time(text: str) -> float | None:
    try:
        return None if text.lower() == "key" else float(text)
    except ValueError:
        raise InputError(f"--start-after takes seconds or key, not {text!r}.") from None


def _enter_key() -> Future[bool]:
    """True once Enter is pressed, or a line is piped in; False if the input ends first."""
    pressed: Future[bool] = Future()

    def listen() -> None:
        try:
            # Unbuffered, because a thread that waits inside sys.stdin holds a lock that Python needs to exit.
            with open(0, "rb", buffering=0, closefd=False) as keyboard:
                pressed.set_result(bool(keyboard.readline()))
        except OSError:
            pressed.set_result(False)

    if sys.stdin:
        threading.Thread(target=listen, daemon=True).start()
    if not sys.stdin or (wait([pressed], CLOSED_INPUT_S).done and not pressed.result()):
        raise InputError("--start-after key needs a terminal to read Enter from; give it a time in seconds.")
    return pressed


def _watch(rig: "LiveRig", signals: list[int]) -> int:
    """Show the status and warnings until the run ends. Returns how many warnings were shown."""
    in_place = sys.stderr.isatty()
    shown = 0
    clear = "\r\033[K" if in_place else ""
    logged_s = 0.0
    try:
        while not signals and not rig.wait(STATUS_EVERY_S):
            print(clear, end="", file=sys.stderr)
            warnings = rig.warnings
            status = rig.status
            estimate = rig.estimates.latest()
            report.warn(warnings[shown:])
            shown = len(warnings)
            if in_place or status.time_s - logged_s >= LOG_EVERY_S:
                logged_s = status.time_s
                echo = f"echo reduction {estimate.echo_reduction_db.min():.0f} dB" if estimate else "finding the delay"
                line = (
                    f"{status.time_s:.0f} s | feed {status.feed_db:.0f}, mic {status.mic_db:.0f} dBFS | {echo} | "
                    f"load {status.load:.0%} | dropouts {status.dropouts}"
                )
                print(line, end="" if in_place else "\n", file=sys.stderr, flush=True)
    finally:
        print(clear, end="", file=sys.stderr)
    return shown


@contextmanager
def _live_plot(ring: "EstimateRing") -> Iterator[None]:
    """Show the first microphone's RIRs while the block runs. Closing the window harms nothing."""
    from streamrir.streaming.estimates import layout

    # -P keeps the current folder, with any signal.py of the user's, off the path; the package's own place comes last.
    command = [sys.executable, "-P", "-c", START, str(Path(__file__).parents[2]), *map(str, layout(ring))]
    # In its own session the window does not get the terminal's Ctrl-C; it ends when its input does.
    window = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    reader = ring.reader()
    done = threading.Event()

    def send() -> None:
        assert window.stdin
        with suppress(OSError), window.stdin:
            while not done.wait(SEND_EVERY_S):
                window.stdin.write(b"".join(estimate.rir[0].tobytes() for estimate in reader.read()))
                window.stdin.flush()

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    try:
        yield
    finally:
        done.set()
        window.kill()
        window.wait()
        sender.join()
