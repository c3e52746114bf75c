"""Cuts feed and mic into blocks, and keeps the direct sound near the start of the taps.

Every decision is made at a fixed count of samples, so a replay repeats a live run exactly.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from statistics import median_low
from typing import NamedTuple

import numpy as np

from streamrir.alignment.finder import MOST_AHEAD_S, MOST_BEHIND_S, Sighting
from streamrir.alignment.probe import is_slow_sweep
from streamrir.alignment.route_fit import fit_route
from streamrir.alignment.search import Search
from streamrir.basics.history import History
from streamrir.basics.settings import MAX_TAPS, block_frames
from streamrir.basics.signals import Array, Channels, whole_number
from streamrir.motion.route import Route

HOP_BLOCKS = 16  # the delay is looked at about four times a second
MARGIN_S = 0.003  # room before the direct sound: the sinc's precursors, and a metre of approach
ONSET_REACH_S = 0.02  # how far the direct sound may precede the loudest reflection
HOLD_S = 4.0  # audio is held back this long for the delay to be found, so that none is wasted
LONGEST_SPAN_S = 3.0  # of the feed that a tracker may ask for
MAX_DELAY_S = 10.0
CONFIRM_HOPS = 2  # sightings must agree this far apart; two unrelated vowels can be alike in neighbouring hops
SHORT_S = 1.5  # a recording under this long may give only one sighting, which then has to do
ROUGH_S = 0.02  # how far off a sighting of a narrow or faint echo may be
STEADY_PROBES = 5  # the onset is the median of this many, so that one stray probe moves nothing
JUMP_S = 0.002  # about what a microphone at 0.9 m/s moves while the median catches up


class AlignedBlock(NamedTuple):
    start: int  # its first mic sample
    heard: int  # how many of its samples are real; fewer than all only at the end
    mic: Array  # (block, mics)
    delay: int  # in force from this block on
    slide: int  # by how many taps the RIR has just moved, because the delay changed
    first_found: bool  # the delay, and the route's fit, have just become known


class DelayChange(NamedTuple):
    time_s: float
    delay_samples: int
    cause: str  # "found", "jump" or "drift"


class Timing(Enum):
    """What is done about the delay."""

    TRUSTED = auto()  # the signals are lined up, and nothing is looked for
    FIXED = auto()  # it stays as given; the search only serves the route and the diagnosis
    FOLLOWED = auto()  # it is found and followed, and audio is held back for that
    CAUSAL = auto()  # likewise, but each block is given as soon as it is whole, so the mic cannot lead the feed


def check_delay(delay: object, samplerate: int, timing: Timing) -> int:
    most = round(MAX_DELAY_S * samplerate)
    return whole_number("delay", delay, 0 if timing is Timing.CAUSAL else -most, most)


class Aligner:
    def __init__(
        self,
        samplerate: int,
        taps: int,
        channels: Channels,
        route: Route | None = None,
        *,
        delay: int = 0,
        timing: Timing = Timing.FOLLOWED,
    ) -> None:
        searches, causal = timing is not Timing.TRUSTED, timing is Timing.CAUSAL
        follow = timing in (Timing.FOLLOWED, Timing.CAUSAL)
        self.delay = delay
        self.route = route
        self.onset_lag: int | None = None  # of the direct sound; None until the feed is heard in the mic
        self._changes: deque[DelayChange] = deque(maxlen=HOP_BLOCKS)  # bounded, as a canceller never takes them
        self.notes: list[str] = []
        self.warnings: list[str] = []

        self._samplerate, self._taps, self._block = samplerate, min(taps, MAX_TAPS), block_frames(samplerate)
        self._reach = min(round(ONSET_REACH_S * samplerate), self._taps // 2)
        self.follows, self._causal = follow, causal
        self._hold = round(HOLD_S * samplerate) if searches and not causal and (follow or route) else 0
        searched = abs(delay) + round((HOLD_S + MOST_BEHIND_S + MOST_AHEAD_S) * samplerate) * searches
        self._feed = History(searched + round(LONGEST_SPAN_S * samplerate), channels.loudspeakers)
        self._mic = History(searched + 2 * self._block, channels.mics)
        hop = HOP_BLOCKS * self._block
        self._search = Search(self._feed, self._mic, samplerate, hop, delay, not causal) if searches else None
        self._margin = min(round(MARGIN_S * samplerate), self._taps // 4)
        self._home = self._margin, self._margin  # the taps between which the direct sound is expected
        self._sightings: deque[Sighting] = deque(maxlen=STEADY_PROBES)
        self._previous: Sighting | None = None
        self._last_resort: Sighting | None = None
        self._agreed_since = 0  # the mic sample from which all sightings agree
        self._last_peak = 0  # for when there is no sharp sighting
        self._given, self._given_delay, self._just_found = 0, delay, False

    def push(self, feed: Array, mic: Array) -> Iterator[AlignedBlock]:
        """Take (frames, loudspeakers) and (frames, mics). Use each block before asking for the next."""
        taken = 0
        while taken < len(feed):
            count = min(self._block - self._mic.end % self._block, len(feed) - taken)
            self._feed.append(feed[taken : taken + count])
            self._mic.append(mic[taken : taken + count])
            taken += count
            if self._mic.end % self._block:
                return
            if (place := self._mic.end // self._block % HOP_BLOCKS) == HOP_BLOCKS - 1:
                self._listen()
            elif place == 0:
                self._look()
            held = self._hold if self.onset_lag is None else 0
            while self._given + self._block + max(held, -self.delay) <= self._mic.end:
                yield self._next_block()

    def finish(self, feed_beyond: Array | None = None) -> Iterator[AlignedBlock]:
        """A mic that leads the feed needs the feed from beyond its own end."""
        if self.onset_lag is None:
            self._listen()
            self._look()
        if self.onset_lag is None and self._previous and self._mic.end < SHORT_S * self._samplerate:
            self._settle(self._previous)
        if self.onset_lag is None and self._last_resort:
            self._settle(self._last_resort)
        if feed_beyond is not None:
            self._feed.append(feed_beyond[: max(0, -self.delay)])
        while self._given < self._mic.end:
            yield self._next_block()

    @property
    def spread(self) -> int:
        """Samples from the nearest loudspeaker's direct sound to the furthest's."""
        return self._search.spread if self._search else 0

    def take_changes(self) -> list[DelayChange]:
        """The changes of delay since the last call."""
        return [self._changes.popleft() for _ in range(len(self._changes))]

    def move_to(self, delay: int, cause: str) -> int:
        """Take this delay from the next block on, as the whole response is known to have moved with it.

        Returns the delay that is possible.
        """
        before = self.delay
        self._change(delay, cause)
        moved, self._given_delay = delay - before, self.delay
        self._move_sightings(moved)
        if self._search:
            self._search.forget()
        return self.delay

    def retime(self, times_s: Array) -> None:
        self.route = self.route and replace(self.route, times_s=times_s)

    def feed_for(self, block: AlignedBlock, span: int, ahead: int = 0) -> Array:
        """Each loudspeaker's `span` samples of delayed feed that end with the block, and `ahead` more if they came."""
        stop = block.start + self._block - block.delay
        return np.ascontiguousarray(self._feed.read(stop - span, stop + ahead).T)

    def _move_sightings(self, moved: int) -> None:
        if self.onset_lag is not None:
            self.onset_lag += moved
        self._sightings = deque((each.later(moved) for each in self._sightings), STEADY_PROBES)
        self._previous = None
        self._last_peak += moved

    def _next_block(self) -> AlignedBlock:
        start, stop = self._given, self._given + self._block
        heard = min(stop, self._mic.end) - start
        slide = self._given_delay - self.delay
        block = AlignedBlock(start, heard, self._mic.read(start, stop), self.delay, slide, self._just_found)
        self._given, self._given_delay, self._just_found = stop, self.delay, False
        return block

    def _listen(self) -> None:
        if self._search and (self.onset_lag is None or self.follows):
            self._search.listen(self._reach)

    def _look(self) -> None:
        if not self._search or (self.onset_lag is not None and not self.follows):
            return
        reach = self._reach
        expected = self._previous.onset if self.onset_lag is None and self._previous else self.onset_lag
        if not (seen := self._search.look(reach, expected)):
            return
        sighting, sharp, newly_nearer = seen
        if newly_nearer:
            self._move_sightings(-newly_nearer)
        if self._is_wandering(sighting):
            self._last_resort = sighting
            return
        if not sharp:  # it rests on seconds of sound, but is too rough to follow small moves by
            if self.onset_lag is None:
                self._settle(sighting)
            elif abs(moved := sighting.peak - self._rough_peak()) > ROUGH_S * self._samplerate:
                self._sightings.clear()
                self.onset_lag, self._last_peak = sighting
                self._change(sighting.onset - self._margin, "jump" if abs(moved) > 2 * reach else "drift")
            return

        previous, self._previous = self._previous, sighting
        if not previous or abs(previous.peak - sighting.peak) > reach:
            self._agreed_since = self._mic.end
        confirmed = self._mic.end - self._agreed_since >= CONFIRM_HOPS * HOP_BLOCKS * self._block
        steady = self._steady() if self._sightings else sighting
        if self.onset_lag is None:
            if confirmed:
                self._sightings.extend([self._settle(sighting)] * 2)
        elif not self._jumped(steady, sighting):
            self._sightings.append(sighting)
            self._keep_in_view(self._steady().onset)
        elif confirmed and previous and self._jumped(steady, previous):
            # The median lags behind a moving microphone, so measure from the last sighting that agrees with it.
            before = [each for each in self._sightings if abs(each.onset - steady.onset) <= JUMP_S * self._samplerate]
            self._change(self.delay + sighting.onset - before[-1].onset, "jump")
            self.onset_lag, self._sightings = sighting.onset, deque([sighting] * STEADY_PROBES, STEADY_PROBES)

    def _is_wandering(self, sighting: Sighting) -> bool:
        """A slow sweep is waited out until it is broad, unless a canceller cannot wait or it never will be."""
        assert self._search
        if self.onset_lag is not None and abs(sighting.onset - self.onset_lag) <= self._margin / 2:
            return False
        if not is_slow_sweep(self._feed, sighting.peak, self._samplerate):
            return False
        return self.onset_lag is not None or not (self._causal or self._search.period)

    def _rough_peak(self) -> int:
        return self._steady().peak if self._sightings else self._last_peak

    def _steady(self) -> Sighting:
        return Sighting(*map(median_low, zip(*self._sightings, strict=True)))

    def _jumped(self, before: Sighting, now: Sighting) -> bool:
        """A jump moves the onset and the loudest lag alike; fading reflections move only one of them."""
        onset_move, peak_move = now.onset - before.onset, now.peak - before.peak
        least = JUMP_S * self._samplerate
        if abs(onset_move) > 2 * ONSET_REACH_S * self._samplerate:
            return True
        return abs(peak_move) > least and abs(onset_move - peak_move) <= least / 2

    def _settle(self, sighting: Sighting) -> Sighting:
        assert self._search
        sighting = self._search.first_repeat(sighting)
        self.onset_lag, self._just_found = sighting.onset, True
        self._last_peak = sighting.peak
        suits = 2 * self._margin / 3 <= self.onset_lag - self.delay <= min(2 * self._margin, self._taps / 4)
        delay = self.delay if suits or not self.follows else self.onset_lag - self._margin
        if self.route:
            given = None if self.follows else self.delay
            room = range(self._margin // 2, self._taps // 3)
            start = max(0, self._mic.end - round(HOLD_S * self._samplerate))
            fitted = fit_route(self.route, self._feed, self._mic, start, self.onset_lag, given, room)
            self.route, delay = fitted.route, fitted.delay
            self._home = fitted.onsets.min(), fitted.onsets.max()
            self.notes += fitted.notes
            self.warnings += fitted.warnings
        self._change(delay, "found")
        return sighting

    def _keep_in_view(self, onset_lag: int) -> None:
        sudden = len(self._sightings) > 1 and abs(onset_lag - (self.onset_lag or 0)) > JUMP_S * self._samplerate
        self.onset_lag = onset_lag
        tap, (earliest, latest) = onset_lag - self.delay, self._home
        if (
            not earliest - self._margin / 2
            <= tap
            <= min(latest + self._taps / 4, max(self._taps - self._margin - self.spread, 2 * self._margin))
        ):
            home = int(np.clip(tap, earliest, min(latest, self._taps // 2)))
            self._change(onset_lag - home, "jump" if sudden else "drift")

    def _change(self, delay: int, cause: str) -> None:
        delay = max(delay, 0) if self._causal else delay
        if delay != self.delay or cause == "found":
            self.delay = int(delay)
            self._changes.append(DelayChange(self._given / self._samplerate, self.delay, cause))
