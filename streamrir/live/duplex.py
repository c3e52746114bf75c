"""An open sound card. Its callback is rtmixer's, which is in C, so no Python thread can hold it up.

The callback only copies, between the card's buffers and two lock-free rings. Both begin with its first frame and are
never restarted, so what is heard stays lined up with what was played.
"""

import atexit
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from streamrir.dsp.history import History
from streamrir.dsp.signals import Array
from streamrir.live.devices import Wiring, channels_to_open, rtmixer, sounddevice
from streamrir.report.errors import DeviceError

POLL_S = 0.02  # also how closely a dropout is timed
RING_S = 10.0  # at least; how long the thread that calls `exchange` may stall
LOST_AFTER_S = 3.0  # PortAudio does not report a lost device, so this long without a callback counts as one
CLOSE_TIMEOUT_S = 2.0
SAMPLE_BYTES = 4
AT_ONCE = -1e9  # a start on PortAudio's clock; 0 would wait for an input that is stamped before it
INVALID_RATE, UNAVAILABLE = -9997, -9985  # PortAudio's codes
FLAGS = ("input underflow", "input overflow", "output underflow", "output overflow")


class Duplex:
    """Call `start`, then `exchange` again and again from one thread, then `close`."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._outputs = sorted(set(wiring.outputs))
        self.device, self._output = wiring.devices()
        self.samplerate = int(wiring.samplerate or self.device.samplerate)
        self._size = 2 ** math.ceil(math.log2(RING_S * self.samplerate))
        self._heard = rtmixer().RingBuffer(SAMPLE_BYTES * len(wiring.input_channels), self._size)
        self._to_play = rtmixer().RingBuffer(SAMPLE_BYTES * max(len(self._outputs), 1), self._size)
        self._played = History(2 * self._size, wiring.loudspeakers if self._output else 1)
        self._taken = 0
        self._closed = False
        self._empty_polls = 0  # counted, not timed, so that a process that was paused loses no device
        self._flag_counts = [0] * len(FLAGS)
        self._flags_read_at = 0
        self._dropouts: list[tuple[float, str]] = []
        self._stream = self._open()
        self._recording = self._stream.record_ringbuffer(self._heard, list(wiring.input_channels), AT_ONCE)
        self._actions = [self._recording]

    @property
    def frames(self) -> int:
        """Delivered by the card so far. Any thread may ask."""
        return int(self._recording.done_frames)

    def start(self, source: Callable[[int], Array]) -> None:
        """Play `source(frames)`, which is asked well ahead."""
        self._source = source
        if self._output:
            self._refill()
            self._actions.append(self._stream.play_ringbuffer(self._to_play, self._outputs, AT_ONCE))
        try:
            self._stream.start()
        except sounddevice().PortAudioError as error:
            raise DeviceError(f"Cannot start {self.device.name}: {error}.") from None

    def exchange(self) -> tuple[Array, Array]:
        """Wait a moment; return what was played and heard since the last call, each as (frames, channels)."""
        time.sleep(POLL_S)
        self._read_flags()
        has_ended = len(self._stream.actions) < len(self._actions)  # a ring was full or empty
        frames = min(each.done_frames for each in self._actions) - self._taken
        heard = np.frombuffer(self._heard.read(frames), np.float32).reshape(-1, len(self._wiring.input_channels))
        if has_ended and not len(heard):
            raise DeviceError(f"Recording stopped, as it was held up for over {RING_S:g} s; is the disk too slow?")
        self._empty_polls = 0 if len(heard) else self._empty_polls + 1
        if self._empty_polls * POLL_S > LOST_AFTER_S:
            raise DeviceError(f"The audio device {self.device.name} was lost; check its cable or its server.")
        played = self._played.read(self._taken, self._taken + len(heard))
        self._taken = self._taken + len(heard)
        if self._output:
            self._refill()
        return played, heard

    def take_dropouts(self) -> list[tuple[float, str]]:
        """The time in seconds and the kind of each dropout since the last call."""
        taken = self._dropouts
        self._dropouts = []
        return taken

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

    def _open(self) -> Any:
        wiring = self._wiring
        options = {"samplerate": self.samplerate, "blocksize": wiring.blocksize}
        inputs = channels_to_open(self.device, "input", max(wiring.input_channels))
        try:
            if not self._output:
                return rtmixer().Recorder(device=self.device.number, channels=inputs, **options)
            counts = inputs, channels_to_open(self._output, "output", self._outputs[-1])
            numbers = self.device.number, self._output.number
            return rtmixer().MixerAndRecorder(device=numbers, channels=counts, **options)
        except sounddevice().PortAudioError as error:
            raise DeviceError(self._why_not_open(error)) from None

    def _why_not_open(self, error: Exception) -> str:
        if INVALID_RATE not in error.args:
            hint = " Is another program using it?" if UNAVAILABLE in error.args else ""
            return f"Cannot open {self.device.name} at {self.samplerate} Hz: {error}.{hint}"
        devices = filter(None, dict.fromkeys([self.device, self._output]))
        own = ", and ".join(f"{each.name} is at {each.samplerate} Hz" for each in devices)
        return f"A rate of {self.samplerate} Hz is refused: {own}. Give --device-samplerate a rate that it has."

    def _refill(self) -> None:
        feed = np.asarray(self._source(self._to_play.write_available), np.float32)
        own = self._wiring.loudspeaker_channels
        sound = np.repeat(feed.sum(axis=1, keepdims=True), len(self._outputs), axis=1)
        sound[:, [self._outputs.index(each) for each in own]] = feed[:, : len(own)]
        self._played.append(feed)
        self._to_play.write(sound)

    def _read_flags(self) -> None:
        """The callback counts the driver's flags, so one that is new came between the last look and this."""
        counts = [getattr(self._recording.stats, f"{each}s".replace(" ", "_")) for each in FLAGS]
        risen = [flag for flag, now, before in zip(FLAGS, counts, self._flag_counts, strict=True) if now > before]
        frames = self.frames
        if risen:
            self._dropouts.append(((self._flags_read_at + frames) / 2 / self.samplerate, ", ".join(risen)))
        self._flag_counts = counts
        self._flags_read_at = frames
