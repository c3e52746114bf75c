"""Cuts feed and mic into blocks, and keeps the direct sound near the start of the taps. Nothing else moves the delay.

Every decision is made at a fixed count of samples, so a replay repeats a live run exactly.
"""

from collections import deque
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from streamrir.dsp.history import History
from streamrir.dsp.signals import Array, Channels, whole_number
from streamrir.frontend.delay.echo_finder import EchoFinder
from streamrir.frontend.delay.frames import Audio
from streamrir.frontend.delay.lag_search import MOST_AHEAD_S, MOST_BEHIND_S
from streamrir.frontend.delay.onset_estimator import Onset
from streamrir.frontend.delay.route_fit import fit_route
from streamrir.frontend.delay.steps import LatencyStep
from streamrir.motion.route import Route
from streamrir.report.findings import Finding
from streamrir.settings import MAX_TAPS, Settings

MARGIN_S = 0.003  # before the direct sound, for the sinc's precursors, and a metre of approach
ONSET_REACH_S = 0.032  # how far the direct sound may precede the loudest reflection
HOLD_S = 4.0  # audio is held back this long for the delay to be found, so that none is wasted; in a file, always
LISTEN_S = 0.7  # of that, after the echo is first heard, for a weak direct sound to show
LONGEST_SPAN_S = 3.0  # of the feed that a tracker may ask for
MAX_DELAY_S, MAX_SETTLED_DELAY_S = 10.0, 60.0
MOST_MICS = 3  # that are listened to, as the cost grows with them
MOTION_S = 0.0015  # a smaller shift of the whole response may as well be motion
MOST_CHANGES = 16  # that wait to be taken


class AlignedBlock(NamedTuple):
    start: int  # its first mic sample
    valid: int  # how many of its samples are audio; fewer than all only at the end
    mic: Array  # (block, mics)
    delay: int  # in force from this block on
    slide: int  # by how many taps the RIR has just moved, because the delay changed
    first_found: bool  # the delay, and the route's fit, have just become known
    jumped_at: int | None  # the mic sample at which the latency stepped, if the delay has just followed that
    audio: Audio  # the last few seconds, to be read only

    @property
    def needs_slide(self) -> bool:
        """Whether an estimator must be told. After a jump the response stays put, but its feed has moved."""
        return bool(self.slide) or (self.jumped_at is not None and not self.first_found)

    def recent_feed(self, span: int, ahead: int = 0) -> Array:
        """Each loudspeaker's `span` samples of delayed feed that end with the block, and `ahead` more if they came."""
        stop = self.start + len(self.mic) - self.delay
        return np.ascontiguousarray(self.audio.feed.read(stop - span, stop + ahead).T)

    def recent_mic(self, span: int) -> Array:
        """Each microphone's `span` samples that end with the block."""
        stop = self.start + len(self.mic)
        return np.ascontiguousarray(self.audio.mic.read(stop - span, stop).T)


class SearchHints(NamedTuple):
    """What a canceller knows that can guide the search for the delay."""

    wants_guesses: bool = False  # until the delay is found, it will try each likely one out
    is_predicted: bool = False  # it predicts the echo just now, so that need not be sought elsewhere


class DelayChange(NamedTuple):
    time_s: float
    delay_samples: int
    cause: str  # "found", "jump" or "drift"; or a canceller's "guess"


class Timing(Enum):
    """What is done about the delay."""

    LINED_UP = auto()  # the signals are lined up, and nothing is looked for
    FIXED = auto()  # it stays as given; the search only serves the route and the diagnosis
    SETTLED = auto()  # it was found in the whole recording, and stays
    FOLLOWED = auto()  # it is found and followed, and audio is held back for that
    FORESEEN = auto()  # likewise with no hurry, as in a file, so the delay steps just where the latency did
    CAUSAL = auto()  # it is followed, but each block is given as soon as it is whole, so the mic cannot lead the feed

    @property
    def follows(self) -> bool:
        return self not in (Timing.LINED_UP, Timing.FIXED, Timing.SETTLED)


class Placing(NamedTuple):
    """How the echo lies in the taps, in samples."""

    margin: int  # before the nearest loudspeaker's direct sound
    spread: int = 0  # from that to the furthest's

    @classmethod
    def usual(cls, settings: Settings) -> Self:
        return cls(min(round(MARGIN_S * settings.samplerate), settings.taps // 4))


class Start(NamedTuple):
    """What is known of the delay before the first sample."""

    delay: int
    timing: Timing
    placing: Placing | None = None  # by default the usual


class _Move(NamedTuple):
    sample: int  # from the block that is nearest to it on
    delay: int
    cause: str
    step: int = 0  # samples of it that the response has moved too


def check_delay(delay: object, samplerate: int, timing: Timing) -> int:
    most = round((MAX_SETTLED_DELAY_S if timing is Timing.SETTLED else MAX_DELAY_S) * samplerate)
    return whole_number("delay", delay, 0 if timing is Timing.CAUSAL else -most, most)


def onset_reach(samplerate: int, taps: int) -> int:
    """Samples before the loudest arrival in which the direct sound is sought. Both must fit in the taps."""
    return min(round(ONSET_REACH_S * samplerate), 3 * taps // 4)


def heard_mics(mics: int) -> Array:
    """Those in which the echo is sought."""
    return np.unique(np.linspace(0, mics - 1, MOST_MICS).astype(int))


class Aligner:
    """`add` audio until it `has_block`, and take that block before adding more."""

    def __init__(self, settings: Settings, channels: Channels, route: Route | None, start: Start) -> None:
        delay, timing, placing = start
        self.delay = delay
        self.route = route
        self.timing = timing
        self.findings: list[Finding] = []
        self.is_settled = timing is Timing.SETTLED  # the echo was heard, and the delay and the route fitted to it
        self.has_ended = False
        self._samplerate = rate = settings.samplerate
        self._taps = min(settings.taps, MAX_TAPS)
        self._block = settings.block

        searches = timing not in (Timing.LINED_UP, Timing.SETTLED)
        searched = abs(delay) + (round((HOLD_S + MOST_BEHIND_S + MOST_AHEAD_S) * rate) if searches else 0)
        feed = History(searched + round(LONGEST_SPAN_S * rate), channels.loudspeakers)
        self._audio = Audio(feed, History(searched + 2 * self._block, channels.mics), rate)
        self._heard_mics = heard_mics(channels.mics)
        self._heard = History(searched + self._block, len(self._heard_mics))
        reach = onset_reach(rate, self._taps)
        looks_ahead = timing is not Timing.CAUSAL
        self._finder = EchoFinder(Audio(feed, self._heard, rate), reach, delay, looks_ahead) if searches else None

        self._placing = placing or Placing.usual(settings)
        self._home = self._margin, self._margin  # the taps between which the direct sound is expected
        self._moves: deque[_Move] = deque()  # for blocks that are still held back
        if self.is_settled:
            self._moves.append(_Move(0, delay, "found"))
        self._early_steps: list[LatencyStep] = []  # from before the delay is settled
        self._changes: deque[DelayChange] = deque(maxlen=MOST_CHANGES)
        self._given = 0  # samples, as blocks
        self._jumped_at: int | None = None

    @property
    def onset(self) -> Onset | None:
        """Of the nearest loudspeaker's direct sound; None until the feed is heard in the mic."""
        if self.timing is Timing.SETTLED:
            return Onset(self.delay + self._margin, 0)
        return self._finder.onset if self._finder else None

    @property
    def spread(self) -> int:
        """Samples from the nearest loudspeaker's direct sound to the furthest's."""
        return self._finder.spread if self._finder else self._placing.spread

    @property
    def frames_wanted(self) -> int:
        """Up to the end of the block that is coming in."""
        return self._block - self._audio.mic.end % self._block

    @property
    def has_block(self) -> bool:
        received = self._audio.mic.end
        if self.has_ended:
            return self._given < received
        spare = received - received % self._block - self._given - self._block  # whole blocks after the next one
        return spare >= 0 and spare >= max(self._held_frames, -self._planned_delay)

    def add(self, feed: Array, mic: Array, hints: SearchHints) -> None:
        """Take (frames, loudspeakers) and (frames, mics), of at most `frames_wanted`."""
        self._audio.feed.append(feed)
        self._audio.mic.append(mic)
        received = self._audio.mic.end
        if received % self._block == 0 and self._finder and (self.timing.follows or not self.is_settled):
            self._heard.append(self._audio.mic.read(self._heard.end, received)[:, self._heard_mics])
            self._listen(self._finder, hints)

    def end(self, feed_beyond: Array) -> None:
        """No more audio will come. A mic that leads the feed needs the feed from beyond its own end."""
        if self._finder and self.onset and not self.is_settled:
            self._settle(self._finder)
        self._audio.feed.append(feed_beyond[: max(0, -self._planned_delay)])
        self.has_ended = True

    def take_block(self) -> AlignedBlock:
        start = self._given
        stop = start + self._block
        slide = 0
        is_first = False
        while self._moves and self._moves[0].sample < start + self._block // 2:
            move = self._moves.popleft()
            before = self.delay
            self._change(move)
            is_on_time = move.sample >= start - self._block  # or else the method has since learned the moved response
            slide += before + (move.step if is_on_time else 0) - self.delay
            is_first |= move.cause == "found"
        valid = min(stop, self._audio.mic.end) - start
        mic = self._audio.mic.read(start, stop)
        block = AlignedBlock(start, valid, mic, self.delay, slide, is_first, self._jumped_at, self._audio)
        self._given = stop
        self._jumped_at = None
        return block

    def take_changes(self) -> list[DelayChange]:
        """The changes of delay since the last call."""
        return [self._changes.popleft() for _ in range(len(self._changes))]

    def take_match(self, lag: float, earlier_delay: int, since: int) -> int:
        """A response from an earlier delay has fitted at this lag since a mic sample. Returns the delay for it."""
        least = MOTION_S * self._samplerate
        if self._finder and self.timing.follows and abs(lag - self.delay) > least:
            has_jumped = abs(lag - earlier_delay) > least
            finder_is_past_it = self.timing is Timing.FORESEEN or self._finder.stepped_at > since
            if has_jumped and not finder_is_past_it:
                self._finder.take_step(LatencyStep(since, round(lag - earlier_delay)))
            self._change(_Move(since, round(lag), "jump" if has_jumped else "drift"))
        return self.delay

    def retime(self, times_s: Array) -> None:
        self.route = self.route and replace(self.route, times_s=times_s)

    @property
    def _margin(self) -> int:
        return self._placing.margin

    @property
    def _held_frames(self) -> int:
        has_use = self.timing is Timing.FOLLOWED or (self.timing is Timing.FIXED and self.route)
        is_waiting = has_use and not self.is_settled
        return round(HOLD_S * self._samplerate) if is_waiting or self.timing is Timing.FORESEEN else 0

    @property
    def _planned_delay(self) -> int:
        return self._allowed(self._moves[-1].delay) if self._moves else self.delay

    def _allowed(self, delay: int) -> int:
        return max(delay, 0) if self.timing is Timing.CAUSAL else delay

    def _listen(self, finder: EchoFinder, hints: SearchHints) -> None:
        step = finder.listen(hints.is_predicted)
        if finder.found_at is None and hints.wants_guesses and (lag := finder.new_guess()) is not None:
            self._moves.append(_Move(self._given, lag - self._margin, "guess"))
        if finder.found_at is None or not finder.has_looked:
            return
        if not self.is_settled:
            if step and step.is_plain and self.timing.follows:  # any other may only mend a wrong first guess
                self._early_steps.append(step)
            if self._has_heard_enough(finder):
                self._settle(finder)
        elif step:
            while self._moves and self._moves[-1].cause == "drift" and self._moves[-1].sample > step.sample:
                self._moves.pop()
            self._follow(step)
        else:
            self._keep_in_view(finder)

    def _follow(self, step: LatencyStep) -> None:
        self._moves.append(_Move(step.sample, self._planned_delay + step.samples, "jump", step.samples))

    def _has_heard_enough(self, finder: EchoFinder) -> bool:
        """A slow sweep is waited out until it is broad, and a mic that leads until the feed is seen not to repeat."""
        assert finder.onset and finder.found_at is not None
        heard_s = (self._audio.mic.end - finder.found_at) / self._samplerate
        is_plain = finder.is_sharp and finder.onset.lag > -self._margin
        return self.timing is Timing.CAUSAL or heard_s >= (LISTEN_S if is_plain else HOLD_S - 2 * LISTEN_S)

    def _settle(self, finder: EchoFinder) -> None:
        finder.choose_repeat()
        assert finder.onset
        lag, blur = finder.onset
        suits = 2 * self._margin / 3 - blur <= lag - self.delay <= min(2 * self._margin, self._taps / 4)
        delay = self.delay if suits or not self.timing.follows else lag - self._margin
        if self.route:
            given = None if self.timing.follows else self.delay
            onset_taps = range(self._margin // 2, self._taps // 3)
            start = max(0, self._audio.mic.end - round(HOLD_S * self._samplerate))
            fitted = fit_route(self.route, self._audio.feed, self._audio.mic, start, lag, given, onset_taps)
            self.route, delay = fitted.route, fitted.delay
            self._home = fitted.onsets.min(), fitted.onsets.max()
            self.findings += fitted.findings
        self.is_settled = True
        held = [each for each in self._early_steps if each.sample > self._given]
        self._moves.append(_Move(self._given, delay - sum(each.samples for each in held), "found"))
        for step in held:
            self._follow(step)

    def _keep_in_view(self, finder: EchoFinder) -> None:
        assert finder.onset
        lag, blur = finder.onset
        earliest, latest = self._home
        tap = lag - self._planned_delay
        most = min(latest + self._taps / 4, max(self._taps - self._margin - finder.spread, 2 * self._margin))
        if not earliest - self._margin / 2 - blur <= tap <= most:
            home = int(np.clip(tap, earliest, min(latest, self._taps // 2)))
            move = _Move(self._audio.mic.end - self._block, lag - home, "drift")
            if self._moves and tap < -self._margin:  # no move is so sudden: a weak direct sound was there all along
                move = self._moves.pop()._replace(delay=move.delay)
            self._moves.append(move)

    def _change(self, move: _Move) -> None:
        delay = self._allowed(move.delay)
        if delay != self.delay or move.cause == "found":
            self.delay = int(delay)
            self._jumped_at = move.sample if move.cause == "jump" else self._jumped_at
            self._changes.append(DelayChange(self._given / self._samplerate, self.delay, move.cause))
