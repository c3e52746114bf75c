"""The one estimator of where the echo lies.

    audio ─ `lag_search`: to a block, within seconds ─ `frames`: the response there ─┬─ `onset_estimator`: its onset
                                                                                    └─ `steps` in the latency

Of several loudspeakers it reports the nearest, and remembers each through its pauses.
"""

from collections import deque
from collections.abc import Collection

import numpy as np

from streamrir.dsp.signals import Channels
from streamrir.frontend.delay.frames import Audio, Frames
from streamrir.frontend.delay.lag_search import CHUNK_BLOCKS, MOST_AHEAD_S, MOST_BEHIND_S, LagSearch
from streamrir.frontend.delay.onset_estimator import FRAMES, SCALES, SHARP_S, Onset, OnsetEstimator
from streamrir.frontend.delay.repeating_echo import first_heard_lag, nearest_lag, shortest_lag
from streamrir.frontend.delay.steps import SMALLEST_STEP_S, LatencyStep, Look, placed_step, suggested_step
from streamrir.frontend.period import Period, find_period
from streamrir.settings import block_frames

LOOK_BLOCKS = 16  # between looks at the onset
MOST_MOVED_S = 0.0011  # by the direct sound meanwhile, at 1.5 m/s
RARE_LOOK_BLOCKS = 128  # likewise for a canceller, whose foreground filter sees a step sooner, once the onset is known
EDGE_S = 0.3  # a first delay nearer than this to either end of the range moves the range
REMEMBERED_LOOKS = 8  # a weak direct sound does not show in each
LONGEST_UNNOTICED_S = 3.0  # a step is sought at most this far back
FIRST_REPEAT_S = 0.15  # of a feed's second period, which is enough to mislead the search
PERIOD_HOLDS_S = 2.0  # before it is sought again, as a call's feed may loop for only a while
LEAP_BLOCKS = 2  # the loudest part of an echo wanders this far by itself


class EchoFinder:
    def __init__(self, audio: Audio, reach: int, delay: int, look_ahead: bool) -> None:
        """The search is around `delay`. The onset is at most `reach` samples before the loudest arrival."""
        self._audio = audio
        self._reach = reach
        feed, mic, samplerate = audio
        in_range = EDGE_S - MOST_AHEAD_S <= delay / samplerate <= MOST_BEHIND_S - EDGE_S
        self._origin = 0 if in_range else delay - round((MOST_BEHIND_S - MOST_AHEAD_S) / 2 * samplerate)
        ahead = round(MOST_AHEAD_S * samplerate) * look_ahead
        behind = round(MOST_BEHIND_S * samplerate)
        self._lags = range(self._origin - ahead, self._origin + behind)
        self._block = block_frames(samplerate)
        self._search = LagSearch(samplerate, Channels(*mic.shape, *feed.shape), look_ahead=look_ahead)
        self._onsets = [deque[Onset](maxlen=REMEMBERED_LOOKS) for _ in range(feed.shape[0])]
        self._looks = deque[Look](maxlen=2)  # the older was over before the newest frames began
        self._is_causal = not look_ahead
        self._suspected = 0  # a step that the last look suggested
        self._lag = self._looked_at = 0  # of the last look
        self._silent_chunks = len(self._lags)  # of the feed, which has been silent for ever
        self._guess: int | None = None  # the search's last that was looked at
        self._period: float | None = None  # samples after which the feed repeated, ...
        self._period_at = 0  # ... when that was last asked
        self.found_at: int | None = None  # the mic sample
        self.stepped_at = 0  # likewise, of the last step

    @property
    def onset(self) -> Onset | None:
        """None until the feed is heard in the mic."""
        if self.found_at is None:
            return None
        return min(self._each_onset(), default=Onset(self._lag - self._block, 2 * self._block))

    @property
    def is_sharp(self) -> bool:
        return bool(self.onset and self.onset.blur <= SHARP_S * self._audio.samplerate)

    @property
    def has_looked(self) -> bool:
        """Whether the newest block has changed what is known."""
        return self._looked_at == self._audio.mic.end

    @property
    def spread(self) -> int:
        """Samples from the nearest loudspeaker's direct sound to the furthest's."""
        return int(np.ptp([each.lag for each in self._each_onset()] or [0]))

    def listen(self, is_predicted: bool = False) -> LatencyStep | None:
        """Call after each block. Returns any step in the latency that has just been noticed."""
        now = self._audio.mic.end
        if (place := now // self._block % CHUNK_BLOCKS) == CHUNK_BLOCKS - 1:  # the two take turns, for a stream's sake
            feed, mic = self._audio.lined_up(self._origin, self._search.span, now + min(self._origin, 0))
            self._silent_chunks = 0 if feed.any() else self._silent_chunks + 1
            if not self._is_silent:
                self._search.update(feed, mic, is_predicted)
        elif self._is_silent:
            return None
        elif self._search.lag is None:
            if now // self._block % LOOK_BLOCKS == LOOK_BLOCKS - 2:
                self._try_candidate()
        elif place == 0:
            lag = self._search.lag + self._origin
            if self.found_at is None:
                self.found_at = now
                self._lag = lag
            else:
                lag = self._as_the_feed_allows(lag)
            if now == self.found_at or self._is_due(now - self._looked_at) or self._is_leap(lag - self._lag):
                return self._look(lag)
        return None

    def new_guess(self) -> int | None:
        """The lag of a likely onset, if that is far from the last. Call after `listen`, until the echo is found."""
        guess = self._search.guess
        if guess is None or (self._guess is not None and abs(guess - self._guess) <= self._block):
            return None
        self._guess = guess
        lag = guess + self._origin
        return min(filter(None, self._look_at(lag)[1]), default=Onset(lag - self._block, 0)).lag

    def take_step(self, step: LatencyStep) -> None:
        """The latency is known to have changed."""
        if len(self._looks) > 1 and self._looks[-1].response.stop > step.sample:
            self._looks.pop()  # it may show the step already, and if moved again would suggest a step back
        self._move(step.samples)
        self.stepped_at = step.sample

    def choose_repeat(self) -> None:
        """If the feed repeats, only the moment at which its sound began can tell which lag is the true one."""
        if not (period := self._find_period()):
            return
        if (lag := nearest_lag(self._audio, period.step, self._lag)) != self._lag:
            self._start_at(lag)  # the search was misled, as by a sweep that met a hum
        assert self.onset
        # Loudspeakers that play one loop in turn fit each other's echoes, whether or not they are exactly so far apart.
        turn = period.samples / len(self._onsets)
        is_late = self.onset.lag > self._lag + self._block // 2  # after the loudest part, as under a narrow band
        begins = self._lag if is_late else self.onset.lag
        self._move(first_heard_lag(self._audio, turn, begins, self._lags) - begins)

    @property
    def _is_silent(self) -> bool:
        """At every lag. A canceller's feed may stay so for long."""
        return self._is_causal and (self._silent_chunks - 1) * CHUNK_BLOCKS * self._block > len(self._lags)

    def _is_due(self, samples: int) -> bool:
        is_rare = self._is_causal and samples < RARE_LOOK_BLOCKS * self._block
        return samples >= LOOK_BLOCKS * self._block and not (is_rare and self._is_steady)

    @property
    def _is_steady(self) -> bool:
        """Not while the frames reach back to before the echo was found: a stream's latency often steps as it starts."""
        known_for = self._audio.mic.end - max(self.found_at or 0, self.stepped_at)
        return known_for > FRAMES * self._audio.hop and not self._suspected and self.is_sharp

    def _is_leap(self, samples: int) -> bool:
        return abs(samples) > LEAP_BLOCKS * self._block

    def _start_at(self, lag: int) -> None:
        self._looks.clear()
        for recent in self._onsets:
            recent.clear()
        self._lag = lag
        self._search.move_to(lag - self._origin)
        self._look(lag)

    def _find_period(self) -> Period | None:
        feed, _, samplerate = self._audio
        period = find_period(feed, samplerate) or find_period(feed, samplerate, FIRST_REPEAT_S)
        self._period = period and period.step
        self._period_at = self._audio.mic.end
        return period

    def _as_the_feed_allows(self, searched: int) -> int:
        """Under a feed that repeats, a leap of the search is only a reason to look, and its creeping means nothing."""
        if self._is_leap(searched - self._lag) and (period := self._find_period()):
            lag = nearest_lag(self._audio, period.step, self._lag)
            self._search.move_to(lag - self._origin)
            return lag
        if self._period and self._audio.mic.end > self._period_at + PERIOD_HOLDS_S * self._audio.samplerate:
            self._find_period()
        if self._period and self._looks and self.onset:
            return self.onset.lag + self._block // 2
        return searched

    def _within_a_period(self, samples: int) -> int:
        """The least that a feed which repeats cannot tell from so many."""
        return samples - round(round(samples / self._period) * self._period) if self._period else samples

    def _try_candidate(self) -> None:
        """A quick sweep is in no band for two chunks, so the search cannot see it keep its phase."""
        candidate = self._search.candidate
        if any(each.shows_sweep for each in self._onset_estimators(candidate + self._origin)[1]):
            self._search.move_to(candidate)
        elif not self._is_causal and (period := find_period(self._audio.feed, self._audio.samplerate)):
            lag = shortest_lag(self._audio, period.step)
            if lag is not None:
                self._search.move_to(lag - self._origin)

    def _onset_estimators(self, lag: int) -> tuple[Frames, list[OnsetEstimator]]:
        centre = lag - self._block // 2  # the direct sound comes before the loudest part
        now = self._audio.mic.end
        count = int(np.clip((now - self.stepped_at) // self._audio.hop, SCALES[-1][0], FRAMES))
        frames = self._audio.frames(centre, count, now + min(centre, 0), range(self.stepped_at, now))
        return frames, [OnsetEstimator(frames, each, self._audio.samplerate) for each in range(len(self._onsets))]

    def _look_at(self, lag: int) -> tuple[Look, list[Onset | None]]:
        frames, estimators = self._onset_estimators(lag)
        scales = np.max([each.powers for each in estimators], axis=0)
        newest = -1 if scales[-1].any() else -2
        response = frames.newest(SCALES[newest][0] // 2)
        has_sound = response.spectra.any()  # or else the feed has just ended, and its last click shows false arrivals
        look = Look(scales[newest] * has_sound, response, scales.max(axis=0))
        return look, [each.onset(self._reach) for each in estimators]

    def _look(self, lag: int) -> LatencyStep | None:
        self._looked_at = self._audio.mic.end
        look, onsets = self._look_at(lag)
        if step := self._step_to(look, lag - self._lag):
            self.take_step(step)
        elif not self._suspected:
            self._lag = lag
            if look.newest.any():
                self._looks.append(look)
            for recent, onset in zip(self._onsets, onsets, strict=True):
                if onset:
                    recent.append(onset._replace(lag=lag + self._within_a_period(onset.lag - lag)))
        return step

    def _step_to(self, look: Look, moved: int) -> LatencyStep | None:
        """A step counts if it is plain. One unlike motion also does if two looks suggest it, or the search leapt."""
        rate = self._audio.samplerate
        leap = moved * self._is_leap(moved)
        stop = look.response.stop
        suspected = self._suspected
        self._suspected = 0
        if not self._looks:
            return LatencyStep(stop, leap) if leap else None
        before = self._looks[0]
        samples, is_unlike_motion = suggested_step(before, look, rate) if look.newest.any() else (leap, True)
        samples = self._within_a_period(samples)
        if abs(samples) <= SMALLEST_STEP_S * rate:
            return None
        first = before.response.stop - SCALES[-2][0] * self._audio.hop
        start = min(max(first, self.stepped_at, stop - round(LONGEST_UNNOTICED_S * rate)), stop - 1)
        step = placed_step(self._audio, before.response, look.response, start, samples)
        is_repeated = suspected and abs(samples - suspected) <= SMALLEST_STEP_S * rate
        if step.is_plain or (is_unlike_motion and (leap or is_repeated)):
            return step
        self._suspected = samples if is_unlike_motion else 0
        return None

    def _move(self, samples: int) -> None:
        if samples:
            self._lag += samples
            self._search.move_to(self._lag - self._origin)
            for at, look in enumerate(list(self._looks)):
                self._looks[at] = look._replace(response=look.response._replace(lag=look.response.lag + samples))
            for at, recent in enumerate(self._onsets):
                self._onsets[at] = deque((Onset(lag + samples, blur) for lag, blur in recent), REMEMBERED_LOOKS)

    def _each_onset(self) -> list[Onset]:
        """For each loudspeaker that was heard."""
        return [_borne_out(recent, self._audio.samplerate) for recent in self._onsets if recent]


def _borne_out(onsets: Collection[Onset], samplerate: int) -> Onset:
    """The earliest that is sharp and agrees with another, or that most agree with; or else the sharpest.

    A change of speed can show a ghost just before the direct sound. So none counts as further ahead of the next than
    the microphone can have moved.
    """
    near = SHARP_S * samplerate
    for onset in sorted(onsets):
        agreeing = sorted(each.lag for each in onsets if abs(each.lag - onset.lag) <= near)
        if len(agreeing) > (1 if onset.blur <= near else max(len(onsets) / 2, 1)):
            return onset._replace(lag=max(onset.lag, agreeing[1] - round(MOST_MOVED_S * samplerate)))
    return min(onsets, key=lambda each: each.blur)
