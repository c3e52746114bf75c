"""What happened to a recording, and when."""

from collections import deque
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SAME_EVENT_S = 0.25  # signs this close together are one event, as the syllables of a talker are
MOST_EVENTS = 4096  # the oldest are then forgotten, so that a stream's memory is bounded


class Event(NamedTuple):
    """Something that spoils the estimates for a while. A later release may know more kinds."""

    kind: str  # "dropout", "mute", "disturbance", "clipping", "distortion" or "jump"
    start_s: float  # on the mic signal's clock
    end_s: float  # likewise
    mic: int | None = None  # counted from 1; None if it concerns every microphone


class EventLog:
    """Joins the signs of each kind into events. They must come in the order of their times, kind by kind."""

    def __init__(self, samplerate: float, mics: int) -> None:
        self._samplerate = samplerate
        self._mics = mics
        self._ended: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._open: dict[tuple[str, int], Event] = {}  # by kind and microphone

    def add(self, kind: str, start: int, stop: int, mics: NDArray[np.bool_] | None = None) -> None:
        """Take a sign that lasts from one sample to another, on the microphones that are marked, or on all."""
        start_s, end_s = round(start / self._samplerate, 4), round(stop / self._samplerate, 4)
        for mic in range(1, self._mics + 1) if mics is None else (1 + np.flatnonzero(mics)).tolist():
            last = self._open.get((kind, mic))
            if last and start_s - last.end_s <= SAME_EVENT_S:
                self._open[kind, mic] = last._replace(end_s=max(end_s, last.end_s))
            else:
                self._ended += [last] if last else []
                self._open[kind, mic] = Event(kind, start_s, end_s, mic)

    def retract(self, mics: NDArray[np.bool_]) -> None:
        """The signs on these microphones have turned out to be none."""
        self._ended = deque((each for each in self._ended if each.mic and not mics[each.mic - 1]), MOST_EVENTS)
        self._open = {key: each for key, each in self._open.items() if not mics[key[1] - 1]}

    @property
    def events(self) -> list[Event]:
        """Earliest first. Those of one kind that overlap, and between them touch every microphone, are one."""
        found = []
        for _, of_kind in groupby(sorted([*self._ended.copy(), *self._open.copy().values()]), lambda each: each.kind):
            for group in _overlapping(list(of_kind)):
                is_common = len({each.mic for each in group}) == self._mics
                whole = Event(group[0].kind, group[0].start_s, max(each.end_s for each in group))
                found += [whole] if is_common else group
        return sorted(found, key=lambda each: each.start_s)


def described(event: Event) -> str:
    on_mic = f" on mic {event.mic}" if event.mic else ""
    return f"{event.kind}{on_mic} at {event.start_s:.2f} to {event.end_s:.2f} s"


def _overlapping(events: list[Event]) -> list[list[Event]]:
    groups = list[list[Event]]()
    end_s = -np.inf
    for event in events:
        if event.start_s > end_s:
            groups.append([])
        groups[-1].append(event)
        end_s = max(end_s, event.end_s)
    return groups


def describe_events(events: list[Event]) -> list[dict[str, Any]]:
    return [{key: value for key, value in each._asdict().items() if value is not None} for each in events]
