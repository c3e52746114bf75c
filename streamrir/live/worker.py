"""The tracking thread of a live run, behind a queue that cannot grow without bound."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from streamrir.dsp.signals import Array, Channels
from streamrir.runs.session import Session
from streamrir.settings import LIVE_LAG_S, LONG_STAGES_FROM_S, Settings

BACKLOG_S = 5.0  # more than this is skipped; it leaves room to catch up once the delay is found
RESUME_S = 1.0  # skipping goes on until the backlog is this short, so that gaps are few
PIECE_S = 0.1  # skipped audio is filled in pieces this long
LOAD_TIME_CONSTANT_S = 2.0
TOO_SLOW_S = 0.5  # by which all the work so far may outlast its audio; a moment's hold-up is less
BEHIND = (
    "Tracking fell behind and skipped audio; the raw recording is whole and can be replayed. Lower --taps or "
    "--samplerate, use fewer channels, or use the adaptive method with a higher --omega."
)
SAFE_LOAD = 0.75  # the figures below are rough
LOWER_RATES_HZ = (32000, 24000, 16000, 12000, 8000)
# From the speed benchmark: the load grows with this power of the rate, for an RIR of the same length, ...
RATE_EXPONENT = 0.7
SHORT_LAG_LOAD = 1.5  # ... is so many times as large with a lag too short for long stages, ...
ADAPTIVE_LOAD = 0.57  # ... and is this fraction without smoothing, ...
HIGH_OMEGA, HIGH_OMEGA_LOAD = 8, 0.58  # ... or with this Ω.
SWITCH_INTERVAL_S = 5e-5  # shorter gains no more, as waking a thread takes as long
_LOCK = threading.Lock()
_BEFORE_S: list[float] = []  # one for each user; the first is the program's own


class Worker:
    """`put` and `later` may be called from any thread. Only `run` touches the session."""

    def __init__(self, session: Session, device_rate: int, channels: Channels) -> None:
        self._session = session
        self._rate = device_rate
        self._channels = channels
        self._queue: deque[Array | int] = deque()  # audio as (frames, feed and mics), or a count of skipped frames
        self._actions: deque[Callable[[], None]] = deque()
        self._changed = threading.Condition()
        self._queued_frames = self._frames = 0
        self._skipping = self._ended = self._abandoned = False
        self._worked_s = 0.0
        self._has_warned = False
        self.load = 0.0  # seconds of work for a second of audio

    def put(self, feed: Array, mic: Array) -> None:
        with self._changed:
            self._skipping = self._queued_frames > (RESUME_S if self._skipping else BACKLOG_S) * self._rate
            if not self._skipping:
                self._queue.append(np.column_stack([feed, mic]))
                self._queued_frames += len(feed)
            elif self._queue and isinstance(self._queue[-1], int):
                self._queue[-1] += len(feed)
            else:
                self._queue.append(len(feed))
                self._actions.append(lambda: self._session.warn([BEHIND]))
            self._changed.notify()

    def later(self, action: Callable[[], None]) -> None:
        """Run `action` on the tracking thread, before any more audio."""
        with self._changed:
            self._actions.append(action)
            self._changed.notify()

    def end(self, abandon: bool = False) -> None:
        """No more audio will come. With `abandon`, what is queued is dropped."""
        with self._changed:
            self._ended = True
            self._abandoned = abandon
            self._changed.notify()

    def run(self) -> None:
        while (item := self._next()) is not None:
            if isinstance(item, int):
                self._skip(item)
            elif callable(item):
                item()
            else:
                self._track(item)
        if self._abandoned:
            self._session.warn([BEHIND])
        else:
            self._session.finish()
        while self._actions:  # what finishing has found
            self._actions.popleft()()

    def _next(self) -> Array | int | Callable[[], None] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._actions or self._queue or self._ended)
            if self._actions:
                return self._actions.popleft()
            item = self._queue.popleft() if self._queue and not self._abandoned else None
            if isinstance(item, np.ndarray):
                self._queued_frames -= len(item)
            return item

    def _track(self, audio: Array) -> None:
        began = time.perf_counter()
        seconds = len(audio) / self._rate
        self._push(audio)
        self._frames += len(audio)
        took_s = time.perf_counter() - began
        tracked_s = self._frames / self._rate
        self.load += min(1, seconds / LOAD_TIME_CONSTANT_S) * (took_s / seconds - self.load)
        self._worked_s += took_s
        is_behind = self._worked_s > tracked_s + TOO_SLOW_S and self._queued_frames > TOO_SLOW_S * self._rate
        if is_behind and not self._has_warned:
            loads = self._worked_s / tracked_s, time.thread_time() / tracked_s
            self._session.warn([too_slow(self._session.settings, *loads)])
            self._has_warned = True

    def _skip(self, frames: int) -> None:
        """Silence stands in, which is cheap to track and keeps every later sample at its true time."""
        gap = {"time_s": self._frames / self._rate, "duration_s": frames / self._rate}
        self._session.info.setdefault("skipped", []).append(gap)
        self._frames += frames
        while frames and not self._abandoned:
            piece = min(frames, round(PIECE_S * self._rate))
            self._push(np.zeros((piece, sum(self._channels)), np.float32))
            frames -= piece

    def _push(self, audio: Array) -> None:
        self._session.push(audio[:, : self._channels.loudspeakers], audio[:, self._channels.loudspeakers :])


def too_slow(settings: Settings, load: float, own_load: float) -> str:
    """`load` is by the clock, and `own_load` by the time for which the tracking thread ran."""
    blame = f"It computes for only {own_load:.0%}, so stop other busy threads or programs. "
    others = blame if own_load <= SAFE_LOAD else ""
    remedy = next(
        (
            f"With {flags} it should need {load * fraction:.0%}."
            for flags, fraction in _cheaper(settings)
            if load * fraction <= SAFE_LOAD
        ),
        "Use fewer channels or --taps, or only record here.",
    )
    return (
        f"This machine cannot keep up: tracking needs {load:.0%} of the time, and will skip audio. {others}{remedy} "
        "The raw recording is whole either way, and can be replayed."
    )


def _cheaper(settings: Settings) -> list[tuple[str, float]]:
    """Flags and their fraction of the load, those that lose least first."""
    rate = settings.samplerate
    is_short = settings.lag_s is not None and settings.lag_s < LONG_STAGES_FROM_S
    rates: list[tuple[list[str], float]] = [([], 1.0)]
    for lower in (each for each in LOWER_RATES_HZ if each < rate):
        rates.append(([f"--samplerate {lower} --length {settings.taps / rate:.3g}"], (lower / rate) ** RATE_EXPONENT))
    fraction = 1 / SHORT_LAG_LOAD if is_short else 1.0
    methods = [(([f"--lag {LIVE_LAG_S}"] if is_short else []), fraction)]
    if settings.lag_s is not None:
        methods.append((["--method adaptive"], fraction * ADAPTIVE_LOAD))
    elif settings.omega == 1:
        methods.append(([f"--omega {HIGH_OMEGA}"], HIGH_OMEGA_LOAD))
    return [(" ".join(one + other), a * b) for one, a in methods for other, b in rates if one + other]


@contextmanager
def quick_switching() -> Iterator[None]:
    """Lets tracking keep up beside other threads that compute in Python.

    It lets go of the interpreter lock some 60 times in each block, and a busy thread then keeps that for the switch
    interval, usually 5 ms. The setting is shared by the whole process, so the last user to leave puts it back.
    """
    with _LOCK:
        _BEFORE_S.append(sys.getswitchinterval())
        sys.setswitchinterval(min(SWITCH_INTERVAL_S, _BEFORE_S[-1]))
    try:
        yield
    finally:
        with _LOCK:
            sys.setswitchinterval(_BEFORE_S.pop())
