"""An open sound card. Its callback only copies, between the card's buffers and ours."""

import atexit
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from streamrir.basics.errors import DeviceError
from streamrir.basics.signals import Array
from streamrir.live.devices import Wiring, channels_to_open, sounddevice

POLL_S = 0.03
PLAY_AHEAD_S = 1.0  # how long the thread that calls `exchange` may stall without a gap in the sound
BUFFER_S = 10.0  # and without losing input
LOST_AFTER_S = 3.0  # PortAudio does not report a lost device, so this long without a callback counts as one
CLOSE_TIMEOUT_S = 2.0
SAMPLE_BYTES = 4
INVALID_RATE, UNAVAILABLE = -9997, -9985  # PortAudio's codes


class Duplex:
    """Call `start`, then `exchange` again and again from one thread, then `close`."""

    def __init__(self, wiring: Wiring) -> None:
        self._inputs = np.array(wiring.input_channels) - 1
        self._shared = np.array(wiring.output_channels, int) - 1
        self._own = np.array(wiring.loudspeaker_channels or wiring.output_channels[:1], int) - 1
        self.device, self._output = wiring.devices()
        self.samplerate = int(wiring.samplerate or self.device.samplerate)
        self._input_count = channels_to_open(self.device, "input", max(wiring.input_channels))
        self._output_count = channels_to_open(self._output, "output", max(wiring.outputs)) if self._output else 0
        # Plain bytes: each operation on them is atomic, and never gives up the interpreter lock.
        self._to_play = bytearray()
        self._captured: deque[tuple[bytes | bytearray, bytes]] = deque()
        self.frames = 0  # delivered by the card
        self._taken, self._closed = 0, False
        self._empty_polls = 0  # counted, not timed, so that a process that was paused loses no device
        self._error: BaseException | None = None
        self._dropouts: deque[tuple[int, str]] = deque()
        self._stream = self._open(wiring)

    def start(self, source: Callable[[int], Array]) -> None:
        """Play `source(frames)`, which is asked well ahead and never from the callback."""
        self._source = source
        self._refill()
        try:
            self._stream.start()
        except sounddevice().PortAudioError as error:
            raise DeviceError(f"Cannot start {self.device.name}: {error}.") from None

    def exchange(self) -> tuple[Array, Array]:
        """Wait a moment; return what was played and heard since the last call, each as (frames, channels)."""
        time.sleep(POLL_S)
        if self._error:
            raise DeviceError(f"The audio callback failed: {self._error}") from self._error
        blocks = [self._captured.popleft() for _ in range(len(self._captured))]
        self._empty_polls = 0 if blocks else self._empty_polls + 1
        if self._empty_polls * POLL_S > LOST_AFTER_S:
            raise DeviceError(f"The audio device {self.device.name} was lost; check its cable or its server.")
        self._refill()
        played, heard = (np.frombuffer(b"".join(block[side] for block in blocks), np.float32) for side in (0, 1))
        heard = heard.reshape(-1, self._input_count)[:, self._inputs]
        self._taken += len(heard)
        if not self._output_count:
            return np.zeros((len(heard), 1), np.float32), heard
        return played.reshape(-1, self._output_count)[:, self._own], heard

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
        try:
            if not self._output:
                device, channels = self.device.number, self._input_count
                return audio.RawInputStream(device=device, channels=channels, callback=self._record, **options)
            devices = self.device.number, self._output.number
            counts = self._input_count, self._output_count
            return audio.RawStream(device=devices, channels=counts, callback=self._play_and_record, **options)
        except audio.PortAudioError as error:
            raise DeviceError(self._why_not_open(error)) from None

    def _why_not_open(self, error: Exception) -> str:
        if INVALID_RATE not in error.args:
            hint = " Is another program using it?" * (UNAVAILABLE in error.args)
            return f"Cannot open {self.device.name} at {self.samplerate} Hz: {error}.{hint}"
        own = ", and ".join(
            f"{each.name} is at {each.samplerate} Hz" for each in dict.fromkeys([self.device, self._output]) if each
        )
        return f"A rate of {self.samplerate} Hz is refused: {own}. Give --device-samplerate a rate that it has."

    def _refill(self) -> None:
        if not self._output_count:
            return
        wanted = round(PLAY_AHEAD_S * self.samplerate) - len(self._to_play) // (SAMPLE_BYTES * self._output_count)
        sound = np.zeros((max(wanted, 0), self._output_count), np.float32)
        sound[:, self._own] = feed = self._source(len(sound))
        sound[:, self._shared] = feed.sum(axis=1, keepdims=True)
        self._to_play += sound.tobytes()

    def _play_and_record(self, indata: Any, outdata: Any, frames: int, clock: Any, status: Any) -> None:
        size = len(outdata)
        sound = self._to_play[:size].ljust(size, b"\0")
        del self._to_play[:size]
        outdata[:] = sound
        self._record(indata, frames, clock, status, sound)

    def _record(self, indata: Any, frames: int, clock: Any, status: Any, played: bytes | bytearray = b"") -> None:
        try:
            if status:
                self._dropouts.append((self.frames, str(status)))
            if self.frames - self._taken > BUFFER_S * self.samplerate:
                raise TimeoutError(f"nothing was recorded for {BUFFER_S:g} s; is the disk too slow?")
            self._captured.append((played, bytes(indata)))
            self.frames += frames
        except Exception as error:  # PortAudio would print it and stop without telling anyone
            self._error = error
