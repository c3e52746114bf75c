"""The block-based stream: feed and mic in, residual out, estimates in a ring buffer."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.plan import Plan
from streamrir.motion.route import Route
from streamrir.settings import DEFAULT_SAMPLERATE, DEFAULT_TAPS, Settings, in_real_time
from streamrir.streaming.estimates import EstimateRing, EstimateWriter
from streamrir.streaming.outcome import Outcome
from streamrir.streaming.pipeline import Pipeline
from streamrir.streaming.reblocking import Reblocker


class RIRStream(Reblocker):
    """Tracks the RIR from each of up to 8 loudspeakers to one or more moving microphones.

    Tap 0 is the feed sample that comes with the same mic sample, so take any system latency out first;
    `replay` and `LiveRig` do that for you. Call `process`, `flush` and `reset` from one thread at a time.
    `estimates` may be read from any thread.

    Args:
        samplerate: Of both signals, in Hz.
        taps: The length of the tracked RIR, in samples.
        route: Known RIRs along the path. Without one the tracker starts cold.
        omega: The paper's Ω. One mic sample in every `omega` is used, which saves time and costs accuracy.
        method: "adaptive" tunes itself and learns the motion. "smooth" is far more accurate in a reverberant
            room, and `lag_s` late. "paper" is the published filter.
        mics: How many microphones. By default the first block decides.
        process_noise: Fixes Q, as a variance for each tap and step.
        measurement_noise: Fixes R, as the variance of the noise in the mic signal.
        initial_covariance: Fixes P(0), as a variance for each tap.
        fill_empty_rows: For "paper", whether taps outside every reflection's interval are kept and not
            zeroed. By default they are kept when they hold a notable part of the RIR.
        lag_s: For "smooth", how far the newest estimate may be behind the audio; 0.4 s by default.
        speed_m_s: For "smooth", the microphone's top speed if it is known; 0 if it is still.

    Raises:
        ValueError for an argument that is out of range, or that the method does not take.

    Example:
        >>> stream = streamrir.RIRStream(16000, taps=320, method="smooth")
        >>> stream.process(feed, mic).shape
        (16000,)
        >>> estimate = stream.estimates.latest()
        >>> bool(streamrir.misalignment_db(estimate.rir[0], room.rir(path[estimate.sample], 320)) < -30)
        True
    """

    _processor: Pipeline

    def __init__(
        self,
        samplerate: int = DEFAULT_SAMPLERATE,
        taps: int = DEFAULT_TAPS,
        route: Route | None = None,
        omega: int = 1,
        *,
        method: str = "adaptive",
        mics: int | None = None,
        process_noise: float | None = None,
        measurement_noise: float | None = None,
        initial_covariance: float | None = None,
        fill_empty_rows: bool | None = None,
        lag_s: float | None = None,
        speed_m_s: float | None = None,
    ) -> None:
        settings = Settings(
            samplerate,
            taps,
            method,
            omega,
            process_noise,
            measurement_noise,
            initial_covariance,
            fill_empty_rows,
            speed_m_s,
            lag_s=lag_s,
        )
        self._writer = EstimateWriter(EstimateRing(settings.samplerate, settings.taps))
        super().__init__(Plan(in_real_time(settings), route), mics)

    @property
    def estimates(self) -> EstimateRing:
        """There is an estimate for every 16 ms. With a lag they come a few at a time."""
        return self._writer.ring

    def process(self, feed: ArrayLike, mic: ArrayLike) -> Array:
        """Take a block of any length and return the residual, shaped like `mic` and `latency` samples late.

        The feed is (frames,) or (frames, loudspeakers), and the mic (frames,) or (frames, mics). Both are
        copied. A block that cannot be used raises ValueError and leaves the stream as it was.
        """
        return self._process(feed, mic)

    def _begin(self, channels: Channels) -> None:
        self._processor = Pipeline(self._plan, channels)
        self._writer.begin(channels)

    def _push(self, feed: Array, mic: Array) -> Iterable[Array]:
        return map(self._output, self._processor.push(feed, mic))

    def _finish(self) -> Iterable[Array]:
        return map(self._output, self._processor.finish())

    def _output(self, outcome: Outcome) -> Array:
        self._writer.publish(outcome.estimate)
        return outcome.residual


def track_whole(stream: RIRStream, feed: Array, mic: Array) -> tuple[Array, Array]:
    """Run a whole recording through; return every estimate's sample and first microphone's RIR."""
    reader = stream.estimates.reader()
    estimates = []
    piece = 4096
    for start in range(0, len(feed), piece):
        stream.process(feed[start : start + piece], mic[start : start + piece])
        estimates += reader.read()
    stream.flush()
    estimates += reader.read()
    return np.array([each.sample for each in estimates]), np.array([each.rir[0] for each in estimates])
