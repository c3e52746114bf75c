"""Looks for the feed in the mic signal once a hop: quickly where the echo is broad, and patiently where it is not."""

from statistics import median_low
from typing import NamedTuple

import numpy as np

from streamrir.alignment.coherence import CoherenceFinder
from streamrir.alignment.finder import MOST_AHEAD_S, MOST_BEHIND_S, DelayFinder, Sighting
from streamrir.alignment.period import Period, find_period, lag_from_onset
from streamrir.alignment.probe import SPREAD_S, probe_long, probe_onsets
from streamrir.basics.history import History
from streamrir.basics.signals import Array

SPARE_S = 0.3  # a first delay nearer than this to either end of the range moves the range
PATIENT_AFTER_HOPS = 8  # without a sharp sighting


class Seen(NamedTuple):
    sighting: Sighting
    is_sharp: bool
    newly_nearer: int = 0  # samples by which it came sooner because a nearer loudspeaker had begun


class Search:
    """Of several loudspeakers it reports the nearest, and remembers that one through its pauses."""

    def __init__(self, feed: History, mic: History, samplerate: int, hop: int, delay: int, look_ahead: bool) -> None:
        self._feed, self._mic, self._samplerate = feed, mic, samplerate
        in_range = SPARE_S - MOST_AHEAD_S <= delay / samplerate <= MOST_BEHIND_S - SPARE_S
        self._origin = 0 if in_range else delay - round((MOST_BEHIND_S - MOST_AHEAD_S) / 2 * samplerate)
        ahead, behind = round(MOST_AHEAD_S * samplerate) * look_ahead, round(MOST_BEHIND_S * samplerate)
        self._lags = range(self._origin - ahead, self._origin + behind)
        self._quick = DelayFinder(samplerate, hop, feed.shape[0], look_ahead=look_ahead)
        self._patient = CoherenceFinder(samplerate, hop, look_ahead=look_ahead)
        self._hops_unseen = PATIENT_AFTER_HOPS
        self._rough: Sighting | None = None
        self._loudspeakers: dict[int, Sighting] = {}
        self._period: tuple[int, Period | None] = 0, None  # with the feed's end when it was sought

    @property
    def period(self) -> Period | None:
        """Of the newest feed, if it repeats."""
        if self._period[0] != self._feed.end:
            self._period = self._feed.end, find_period(self._feed, self._samplerate)
        return self._period[1]

    @property
    def spread(self) -> int:
        """Samples from the nearest loudspeaker's direct sound to the furthest's."""
        return int(np.ptp([each.onset for each in self._loudspeakers.values()] or [0]))

    def listen(self, reach: int) -> None:
        """The first half of the work, a block before `look` so that neither holds a live stream up."""
        feed, mic = self._newest(self._patient.span)
        self._patient.hear(feed[np.vecdot(feed, feed).argmax()], mic)
        self._rough = self._quick.update(*self._newest(self._quick.span), reach)

    def look(self, reach: int, expected: int | None) -> Seen | None:
        """A sharp sighting's onset is at most `reach` before its peak.

        If the feed repeats, it is the one nearest to the `expected` lag.
        """
        if self._rough:
            self._hops_unseen = 0
            self._patient.forget()
            return self._probe(self._nearest_repeat(self._rough.later(self._origin), expected, reach), reach)
        self._hops_unseen += 1
        if self._hops_unseen > PATIENT_AFTER_HOPS and (lag := self._patient.search()) is not None:
            sighting = Sighting(*probe_long(self._feed, self._mic, lag + self._origin, self._samplerate))
            return Seen(self._nearest_repeat(sighting, expected, reach), False)
        return None

    def first_repeat(self, sighting: Sighting) -> Sighting:
        """If the feed repeats, only the moment at which its sound began can tell which lag is the true one."""
        if not (period := self.period):
            return sighting
        lag = lag_from_onset(self._feed, self._mic, sighting.onset, period.step, self._lags, self._samplerate)
        if lag != sighting.onset:
            self._loudspeakers.clear()
        return sighting.later(lag - sighting.onset)

    def forget(self) -> None:
        """The delay is known to have changed."""
        self._rough = None
        self._quick.forget()
        self._patient.forget()

    def _nearest_repeat(self, sighting: Sighting, expected: int | None, reach: int) -> Sighting:
        if expected is None or -reach <= sighting.onset - expected <= reach + self.spread:
            return sighting
        if not (period := self.period):
            return sighting
        return sighting.later(round(round((expected - sighting.onset) / period.step) * period.step))

    def _probe(self, rough: Sighting, reach: int) -> Seen | None:
        probed = probe_onsets(self._feed, self._mic, rough.peak, reach, self._samplerate)
        seen = {loudspeaker: Sighting(*lags) for loudspeaker, lags in probed.items()}
        known = self._loudspeakers
        if not seen:  # and the correlation cannot say which loudspeaker it has found
            near = [abs(each.peak - rough.peak) < SPREAD_S * self._samplerate for each in known.values()]
            return None if len(known) > 1 and any(near) else Seen(rough, True)
        moves = [each.onset - known[loudspeaker].onset for loudspeaker, each in seen.items() if loudspeaker in known]
        before, known = known, {name: each.later(median_low(moves or [0])) for name, each in known.items()} | seen
        near_enough = 2 * SPREAD_S * self._samplerate
        self._loudspeakers = {name: each for name, each in known.items() if abs(each.peak - rough.peak) < near_enough}
        nearest = min(self._loudspeakers.values())
        earlier = [each for name, each in self._loudspeakers.items() if name in before]
        return Seen(nearest, True, min(earlier, default=nearest).onset - nearest.onset)

    def _newest(self, span: int) -> tuple[Array, Array]:
        feed_end, mic_end = self._mic.end - max(self._origin, 0), self._mic.end + min(self._origin, 0)
        return self._feed.read(feed_end - span, feed_end).T, self._mic.read(mic_end - span, mic_end).sum(axis=1)
