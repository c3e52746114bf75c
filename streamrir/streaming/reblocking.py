"""What the stream and the canceller share: any block size, a fixed latency, `flush` and `reset`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import MAX_LOUDSPEAKERS, MAX_MICS, Array, Channels, as_pair, whole_number
from streamrir.frontend.plan import Plan
from streamrir.motion.route import Route
from streamrir.report.events import Event
from streamrir.streaming.outcome import Outcome
from streamrir.streaming.pipeline import Pipeline


class BlockProcessor(ABC):
    """A pipeline whose output is as long as its input, and always `latency` samples late."""

    _pipeline_kind: type[Pipeline] = Pipeline

    def __init__(self, plan: Plan, mics: int | None) -> None:
        self._plan = plan
        self._mics = None if mics is None else whole_number("mics", mics, 1, MAX_MICS)
        self._loudspeakers: int | None = None  # the first block decides
        self._channels = _expected_channels(plan.route, self._mics)
        self._flat, self._flushed = True, False
        self.reset()

    @property
    def latency(self) -> int:
        """How many samples late the output is; under 16 ms, unless the method has a lag."""
        settings = self._plan.settings
        return (
            settings.block - 1
            if settings.lag_s is None
            else int(settings.lag_s * settings.samplerate) - settings.block // 2
        )

    @property
    def events(self) -> list[Event]:
        """Dropouts, disturbances and the like in this recording so far, earliest first. The last may still grow."""
        return self._pipeline.events

    @property
    def warnings(self) -> list[str]:
        """What needs action, such as that the route does not fit."""
        return self._pipeline.warnings

    def flush(self) -> Array:
        """End the recording: use the last samples, and return the last `latency` of the output.

        What was estimated stays readable. The next `process` begins a new recording.
        """
        if self._flushed:
            rest = np.zeros((self.latency, self._channels.mics), np.float32)
        else:
            rest = self._take(self._last_outputs(), self.latency)
        self._flushed = True
        return rest[:, 0] if self._flat and self._channels.mics == 1 else rest

    def reset(self) -> None:
        """Forget all audio, and go back to the start of the route."""
        self._restart(self._channels)

    def _process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        feed_block, mic_block = as_pair(feed, mic, self._mics, self._loudspeakers)
        if len(feed_block):
            channels = Channels(mic_block.shape[1], feed_block.shape[1])
            if self._flushed or channels != self._channels:
                self._restart(channels)
            (self._mics, self._loudspeakers), self._flat = channels, np.ndim(mic) == 1
            mic_block = self._take(map(self._output, self._pipeline.push(feed_block, mic_block)), len(feed_block))
        return mic_block.reshape(np.shape(mic))

    def _restart(self, channels: Channels) -> None:
        """Cheap, as a pipeline builds its method only when that is first needed."""
        self._pipeline = self._pipeline_kind(self._plan, channels)
        self._channels, self._ready = channels, np.zeros((self.latency, channels.mics), np.float32)
        self._flushed = False
        self._begin(channels)

    def _last_outputs(self) -> list[Array]:
        return [*map(self._output, self._pipeline.finish())]

    def _take(self, outputs: Iterable[Array], frames: int) -> Array:
        output = np.concatenate([self._ready, *outputs], dtype=np.float32)
        self._ready = output[frames:].copy()
        return output[:frames]

    @abstractmethod
    def _begin(self, channels: Channels) -> None:
        """Set up for a new recording."""

    @abstractmethod
    def _output(self, outcome: Outcome) -> Array:
        """One block's (valid, mics) output."""


def _expected_channels(route: Route | None, mics: int | None) -> Channels:
    """Until the first block tells. A route has channels for every microphone, or for one."""
    count = route.rirs.shape[1] if route else 1
    mics = mics or count
    return Channels(mics, min(count if count % mics else count // mics, MAX_LOUDSPEAKERS))
