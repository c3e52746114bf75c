"""A live run: the sound card, a thread that records it, and a thread that tracks."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from streamrir.dsp.clipping import mic_warnings
from streamrir.dsp.signals import MAX_LOUDSPEAKERS, Channels, as_channel_list, ratio_db, whole_number
from streamrir.files.audio import BlockQueue, FeedFile
from streamrir.files.output import WavWriter
from streamrir.files.pair import one_or_all
from streamrir.files.recordings import RAW_FILES, make_way_for_live
from streamrir.frontend.plan import Plan
from streamrir.live.devices import Wiring
from streamrir.live.duplex import Duplex
from streamrir.live.recorder import Dropouts, Recorder
from streamrir.live.sources import FadedIn, Source, amplitude, check_signal, generator
from streamrir.live.worker import Worker, quick_switching
from streamrir.methods.catalogue import builder_for, check_method, with_full_length
from streamrir.motion.route import Route
from streamrir.report.errors import InputError
from streamrir.runs.positions import keep_rirs
from streamrir.runs.session import Session
from streamrir.runs.writer import check_run_folder
from streamrir.settings import DEFAULT_LEVEL_DB, DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, in_real_time, working_rate
from streamrir.streaming.estimates import EstimateRing, EstimateWriter

AFTER_FILE_S = 0.5  # recorded after a feed file ends, for the round trip and the reverberation
CATCH_UP_S = 5.0  # how long leaving the `with` block waits for the tracker


class Status(NamedTuple):
    """Of a live run, just now."""

    time_s: float  # recorded so far
    feed_db: float  # RMS re full scale
    mic_db: float  # of the loudest microphone
    load: float  # the fraction of a core that tracking takes; above 1 it falls behind
    dropouts: int  # so far


class _Signal(NamedTuple):
    """What is played if there is no file."""

    name: str
    period_s: float | None
    level_db: float


class LiveRig:
    """Plays a feed, records the microphones and tracks the RIR into a run folder, inside a `with` block.

    Every method and property may be used from any thread. `apps/live_rig.py` is a whole program.

    Args:
        output: The folder to write.
        device, output_device: A number or part of a name, as `streamrir devices` lists them. The second plays.
        mic_channels: Counted from 1, as all channels are.
        output_channels: Those that all play the same.
        loudspeaker_channels: In their place, those that each play their own signal.
        feed: A file to play.
        feed_channel: Inputs that carry the feed. Without a file, nothing is then played.
        signal, period_s, level_db: What is played otherwise: "white", "pink" or "sweep"; a sweep's seconds; dBFS RMS.
        duration_s: None runs until the file ends or `stop` is called.
        blocksize: Frames in a callback; 0 lets the driver choose.
        device_samplerate: The rate in Hz at which to open the device, if not its own.
        start_after_s: When the route's clock starts. None holds it until `start_route` is called.
        route, method, taps, omega, process_noise, measurement_noise, lag_s, speed_m_s: As for `RIRStream`.
        samplerate, delay, length_s, force: As for `replay`.

    Raises:
        ValueError for an argument that cannot be used, and RuntimeError for a sound card that cannot be opened. A lost
        device or an error in a worker is raised by `wait`, or on leaving the block.
    """

    def __init__(
        self,
        output: str | Path,
        *,
        device: str | int | None = None,
        output_device: str | int | None = None,
        mic_channels: Sequence[int] = (1,),
        output_channels: Sequence[int] = (1,),
        feed: str | Path | None = None,
        feed_channel: int | Sequence[int] | None = None,
        level_db: float = DEFAULT_LEVEL_DB,
        duration_s: float | None = None,
        blocksize: int = 0,
        device_samplerate: int | None = None,
        route: Route | None = None,
        start_after_s: float | None = 0.0,
        method: str = "adaptive",
        taps: int = DEFAULT_TAPS,
        omega: int = 1,
        samplerate: int | str = DEFAULT_SAMPLERATE,
        delay: int | None = None,
        process_noise: float | None = None,
        measurement_noise: float | None = None,
        lag_s: float | None = None,
        speed_m_s: float | None = None,
        loudspeaker_channels: Sequence[int] = (),
        signal: str = "white",
        period_s: float | None = None,
        length_s: float | str | None = None,
        force: bool = False,
    ) -> None:
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"duration must be above zero seconds, not {duration_s}.")
        amplitude(level_db)
        check_signal(signal, period_s)
        self._file = None if feed is None else FeedFile(feed)
        self._signal = _Signal(signal, period_s, level_db)
        self._feed_inputs = as_channel_list(feed_channel) or []
        if signal != "white" and (self._file or self._feed_inputs):
            raise InputError(f"--signal {signal} would not be played, as the feed comes from a file or an input.")
        shared, own = _outputs(self._file, output_channels, loudspeaker_channels)
        if self._feed_inputs and not self._file:
            shared = own = ()
        inputs = [*mic_channels, *self._feed_inputs]
        self._wiring = Wiring(device, output_device, inputs, shared, blocksize, device_samplerate, own)
        rate = working_rate(samplerate, lambda: device_samplerate or self._wiring.devices()[0].samplerate)
        options = method, omega, process_noise, measurement_noise
        settings = in_real_time(Settings(rate, taps, *options, speed_m_s=speed_m_s, lag_s=lag_s)).with_length(length_s)
        loudspeakers = len(self._feed_inputs) or self._wiring.loudspeakers
        whole_number("The number of loudspeakers", loudspeakers, 1, MAX_LOUDSPEAKERS)
        self._channels = Channels(len(mic_channels), loudspeakers)
        check_method(settings, self._channels)
        settings = with_full_length(settings, self._channels)
        self._route = route
        self._plan = Plan.for_run(settings, route, start_after_s, delay)
        self._duration_s = duration_s or (self._file.duration_s + AFTER_FILE_S if self._file else math.inf)
        self._folder = Path(output)
        self._force = force
        builder_for(settings)  # loads its compiled code before the sound card is opened
        self._writer = EstimateWriter(EstimateRing(settings.samplerate, settings.taps))
        self._writer.begin(self._channels)
        self._route_started = start_after_s is not None
        self._stop = threading.Event()
        self._errors = list[BaseException]()

    @property
    def estimates(self) -> EstimateRing:
        """Empty until the round trip has been measured, which takes about a second."""
        return self._writer.ring

    @property
    def status(self) -> Status:
        """A `Status`."""
        recorder = self._recorder
        feed_db, mic_db = np.maximum(ratio_db(recorder.powers), -120).tolist()
        time_s = recorder.mic_stats.frames / self._card.samplerate
        return Status(time_s, feed_db, mic_db, self._worker.load, recorder.dropouts.count)

    @property
    def warnings(self) -> list[str]:
        """What needs action, so far."""
        return list(self._session.info["warnings"])

    def start_route(self) -> None:
        """Start the route's clock now, if it is not running yet."""
        if not self._route_started:
            self._route_started = True
            self._worker.later(partial(self._session.start_route, self._card.frames / self._card.samplerate))

    def wait(self, timeout_s: float | None = None) -> bool:
        """Block until the run has ended or the time is up, and say whether it has ended."""
        ended = self._stop.wait(timeout_s)
        if self._errors:
            raise self._errors[0]
        return ended

    def stop(self) -> None:
        """Ask the run to end."""
        self._stop.set()

    def __enter__(self) -> Self:
        inputs = [self._file.path] if self._file else []
        check_run_folder(self._folder, self._force, inputs)
        if any((raw := self._folder / name).exists() and raw.samefile(each) for name in RAW_FILES for each in inputs):
            raise InputError(f"{inputs[0]} is one of the inputs; choose another output.")
        with ExitStack() as stack:
            self._card = card = Duplex(self._wiring)
            stack.callback(card.close)
            moved = make_way_for_live(self._folder)
            rates = card.samplerate, card.samplerate
            session = Session(self._folder, self._plan, self._channels, rates, self._describe(), self._writer.publish)
            self._session = stack.enter_context(closing(session))
            session.note(moved)
            keep_rirs(self._folder, self._route)
            if self._file:
                session.warn(self._file.warnings)
                session.note(self._file.notes)
            feed_file, mic_file = (
                stack.enter_context(WavWriter(self._folder / name, card.samplerate, channels))
                for name, channels in zip(RAW_FILES, self._channels[::-1], strict=True)
            )
            self._worker = Worker(session, card.samplerate, self._channels)
            dropouts = Dropouts(card.samplerate, self._log_dropout)
            self._recorder = Recorder(feed_file, mic_file, self._channels.mics, dropouts)
            session.on_jump = dropouts.add_jump
            stack.enter_context(quick_switching())
            card.start(self._source())
            self._threads = self._spawn(self._record), self._spawn(self._worker.run)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            recording, tracking = self._threads
            self._stop.set()
            recording.join()
            self._worker.end()
            tracking.join(CATCH_UP_S)
            if tracking.is_alive():
                self._worker.end(abandon=True)
                tracking.join()
            self._session.warn(mic_warnings(self._recorder.mic_stats))
            if self._errors:
                self._session.info.update(complete=False, error=str(self._errors[0]))
        if self._errors and error_type is None:
            raise self._errors[0]

    def _describe(self) -> dict[str, object]:
        wiring = self._wiring
        return {
            "device": self._card.device.name,
            "device_samplerate": self._card.samplerate,
            "blocksize": int(wiring.blocksize),
            "mic_channels": [int(each) for each in wiring.input_channels[: self._channels.mics]],
            "feed_channel": one_or_all([int(each) for each in self._feed_inputs]) or None,
            "output_channels": [int(each) for each in wiring.output_channels],
            "loudspeaker_channels": [int(each) for each in wiring.loudspeaker_channels],
            "signal": None if self._file or self._feed_inputs else self._signal.name,
            "feed": str(self._file.path) if self._file else None,
            "level_db": float(self._signal.level_db),
        }

    def _source(self) -> Source:
        if not self._file:
            name, period_s, _ = self._signal
            source = generator(name, self._card.samplerate, self._wiring.loudspeakers, period_s)
            return FadedIn(source, self._card.samplerate, self._signal.level_db)
        queue = BlockQueue(self._file.blocks(self._card.samplerate), len(self._file.columns))
        return lambda frames: queue.take(frames).clip(-1, 1)

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                self._errors.append(error)
            self._stop.set()

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _record(self) -> None:
        with closing(self._card):  # the loudspeaker falls silent at once, even if tracking has yet to catch up
            while not self._stop.is_set():
                left = self._duration_s * self._card.samplerate - self._recorder.mic_stats.frames
                if left < 0.5:
                    return
                played, heard = self._card.exchange()
                mic, inputs = np.hsplit(heard, [self._channels.mics])
                feed = inputs if self._feed_inputs else played
                if frames := round(min(left, len(played))):
                    self._worker.put(*self._recorder.keep(feed[:frames], mic[:frames], self._card))

    def _log_dropout(self, entry: dict[str, Any]) -> None:
        self._worker.later(partial(self._session.info["dropouts"].append, entry))


def _outputs(file: FeedFile | None, shared: Sequence[int], own: Sequence[int]) -> tuple[Sequence[int], Sequence[int]]:
    """The channels that all play the same, and those that each play their own."""
    count = len(file.columns) if file else len(own) or 1
    if count > 1 and not own:
        own = range(1, count + 1) if list(shared) == [1] else shared
    if file and len(own) not in (0, count):
        raise InputError(
            f"{file.path} has {count} distinct channel{'s' * (count > 1)}; give --loudspeaker-channel as many, not "
            f"{len(own)}." + (" --output-channel plays it on several." if count == 1 else "")
        )
    return () if own else shared, own
