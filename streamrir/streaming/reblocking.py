"""What the stream and the canceller share: any block size, a fixed latency, `flush` and `reset`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import MAX_LOUDSPEAKERS, MAX_MICS, Array, Channels, as_pair, whole_number
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.motion.route import Route
from streamrir.report.events import Event


class Processor(Protocol):
    """Of one recording."""

    front_end: FrontEnd

    @property
    def warnings(self) -> list[str]: ...


class Reblocker(ABC):
    """Its output is as long as its input, and always `latency` samples late."""

    _processor: Processor

    def __init__(self, plan: Plan, mics: int | None) -> None:
        self._plan = plan
        self._mics = None if mics is None else whole_number("mics", mics, 1, MAX_MICS)
        self._loudspeakers: int | None = None  # the first block decides
        self._channels = _expected_channels(plan.route, self._mics)
        self._is_flat = True  # the mic came with no axis of channels
        self._flushed = False
        self.reset()

    @property
    def latency(self) -> int:
        """How many samples late the output is; under 16 ms, unless the method has a lag."""
        settings = self._plan.settings
        if settings.lag_s is None:
            return settings.block - 1
        return int(settings.lag_s * settings.samplerate) - settings.block // 2

    @property
    def events(self) -> list[Event]:
        """Dropouts, disturbances and the like in this recording so far, earliest first. The last may still grow."""
        return self._processor.front_end.events

    @property
    def warnings(self) -> list[str]:
        """What needs action, such as that the route does not fit."""
        return self._processor.warnings

    def flush(self) -> Array:
        """End the recording: use the last samples, and return the last `latency` of the output.

        What was estimated stays readable. The next `process` begins a new recording.
        """
        if self._flushed:
            rest = np.zeros((self.latency, self._channels.mics), np.float32)
        else:
            rest = self._take(self._finish(), self.latency)
        self._flushed = True
        return rest[:, 0] if self._is_flat and self._channels.mics == 1 else rest

    def reset(self) -> None:
        """Forget all audio, and go back to the start of the route."""
        self._restart(self._channels)

    def _process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        feed_block, mic_block = as_pair(feed, mic, self._mics, self._loudspeakers)
        shape = np.shape(mic)
        if len(feed_block):
            channels = Channels(mic_block.shape[1], feed_block.shape[1])
            if self._flushed or channels != self._channels:
                self._restart(channels)
            self._mics, self._loudspeakers = channels
            self._is_flat = len(shape) == 1
            mic_block = self._take(self._push(feed_block, mic_block), len(feed_block))
        return mic_block.reshape(shape)

    def _restart(self, channels: Channels) -> None:
        self._begin(channels)
        self._channels = channels
        self._ready = np.zeros((self.latency, channels.mics), np.float32)
        self._flushed = False

    def _take(self, outputs: Iterable[Array], frames: int) -> Array:
        output = np.concatenate([self._ready, *outputs], dtype=np.float32)
        self._ready = output[frames:].copy()
        return output[:frames]

    @abstractmethod
    def _begin(self, channels: Channels) -> None:
        """Make the processor for a new recording. That is cheap, as it builds its estimator only on first use."""

    @abstractmethod
    def _push(self, feed: Array, mic: Array) -> Iterable[Array]:
        """The (frames, mics) outputs that this audio makes final."""

    @abstractmethod
    def _finish(self) -> Iterable[Array]:
        """The rest of them."""


def _expected_channels(route: Route | None, mics: int | None) -> Channels:
    """Until the first block tells. A route has channels for every microphone, or for one."""
    count = route.rirs.shape[1] if route else 1
    mics = mics or count
    return Channels(mics, min(count if count % mics else count // mics, MAX_LOUDSPEAKERS))
