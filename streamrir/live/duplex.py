"""An open sound card. Its callback only copies, between the card's buffers and ours."""

import atexit
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from streamrir.errors import DeviceError
from streamrir.framing import History
from streamrir.live.devices import Wiring, find_device, sounddevice
from streamrir.signals import Array

POLL_S = 0.02
PLAY_AHEAD_S = 1.0  # how long the thread that calls `exchange` may stall without a gap in the sound
BUFFER_S = 10.0  # and without losing input
LOST_AFTER_S = 3.0  # PortAudio does not report a lost device, so this long without a callback counts as one
CLOSE_TIMEOUT_S = 2.0


class Duplex:
    """Call `start`, then `exchange` again and again from one thread, then `close`."""

    def __init__(self, wiring: Wiring) -> None:
        self._inputs = np.array(wiring.input_channels) - 1
        self._outputs = np.array(wiring.output_channels, int) - 1
        self.device = find_device(wiring.device, "input", max(wiring.input_channels))
        self.samplerate = int(wiring.samplerate or self.device.samplerate)
        capacity = round(BUFFER_S * self.samplerate)
        self._to_play, self._played = History(capacity), History(capacity)
        self._heard = History(capacity, len(self._inputs))
        self._taken, self._closed = 0, False
        self._last_seen = time.monotonic()
        self._error: BaseException | None = None
        self._dropouts: deque[tuple[int, str]] = deque()
        self._stream = self._open(wiring)

    @property
    def frames(self) -> int:
        """How many frames the card has delivered."""
        return self._heard.end

    def start(self, source: Callable[[int], Array]) -> None:
        """Play `source(frames)`, which is asked well ahead and never from the callback."""
        self._source = source
        self._refill()
        self._last_seen = time.monotonic()
        try:
            self._stream.start()
        except sounddevice().PortAudioError as error:
            raise DeviceError(f"Cannot start {self.device.name}: {error}.") from None

    def exchange(self) -> tuple[Array, Array]:
        """Wait a moment; return what was played (frames,) and heard (frames, channels) since the last call."""
        time.sleep(POLL_S)
        if self._error:
            raise DeviceError(f"The audio callback failed: {self._error!r}") from self._error
        start, stop = self._taken, self._heard.end
        if stop > start:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > LOST_AFTER_S:
            raise DeviceError(f"The audio device {self.device.name} was lost; check its cable or its server.")
        if stop - start > BUFFER_S * self.samplerate:
            self._dropouts.append((start, "recording stalled"))
        self._refill()
        self._taken = stop
        return self._played.read(start, stop), self._heard.read(start, stop)

    def take_dropouts(self) -> list[tuple[float, str]]:
        """The time in seconds and the kind of each dropout since the last call."""
        taken = [self._dropouts.popleft() for _ in range(len(self._dropouts))]
        return [(frame / self.samplerate, kind) for frame, kind in taken]

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        # On a lost device PortAudio blocks for ever, both here and in sounddevice's clean-up at exit.
        closer = threading.Thread(target=self._stream.close, daemon=True)
        closer.start()
        closer.join(CLOSE_TIMEOUT_S)
        if closer.is_alive():
            atexit.unregister(getattr(sounddevice(), "_exit_handler", self.close))

    def _open(self, wiring: Wiring) -> Any:
        audio = sounddevice()
        options = {"samplerate": self.samplerate, "blocksize": wiring.blocksize, "dtype": "float32"}
        inputs = max(wiring.input_channels)
        try:
            if not wiring.output_channels:
                return audio.InputStream(device=self.device.number, channels=inputs, callback=self._record, **options)
            outputs = max(wiring.output_channels)
            wanted = wiring.device if wiring.output_device is None else wiring.output_device
            numbers = self.device.number, find_device(wanted, "output", outputs).number
            return audio.Stream(device=numbers, channels=(inputs, outputs), callback=self._play_and_record, **options)
        except audio.PortAudioError as error:
            raise DeviceError(
                f"Cannot open {self.device.name} at {self.samplerate} Hz: {error}. Is another program using it?"
            ) from None

    def _refill(self) -> None:
        wanted = self._heard.end + round(PLAY_AHEAD_S * self.samplerate) - self._to_play.end
        if wanted > 0:
            self._to_play.append(self._source(wanted))

    def _play_and_record(self, indata: Array, outdata: Array, frames: int, clock: Any, status: Any) -> None:
        outdata.fill(0)
        try:
            sound = self._to_play.read(self._played.end, self._played.end + frames)
            outdata[:, self._outputs] = sound[:, None]
            self._played.append(sound)
        except BaseException as error:  # PortAudio would print it and stop without telling anyone
            self._error = error
        self._record(indata, frames, clock, status)

    def _record(self, indata: Array, frames: int, clock: Any, status: Any) -> None:
        try:
            if status:
                self._dropouts.append((self._heard.end, str(status)))
            self._heard.append(indata[:, self._inputs])
        except BaseException as error:
            self._error = error
