"""Looks for the feed in the mic signal once a hop: quickly where the echo is broad, and patiently where it is not."""

from streamrir.alignment.coherence import CoherenceFinder
from streamrir.alignment.finder import MOST_AHEAD_S, MOST_BEHIND_S, DelayFinder, Sighting
from streamrir.alignment.probe import probe_long, probe_onset
from streamrir.basics.history import History
from streamrir.basics.signals import Array

SPARE_S = 0.3  # a first delay nearer than this to either end of the range moves the range
PATIENT_AFTER_HOPS = 8  # without a sharp sighting


class Search:
    def __init__(self, feed: History, mic: History, samplerate: int, hop: int, delay: int, look_ahead: bool) -> None:
        self._feed, self._mic, self._samplerate = feed, mic, samplerate
        in_range = SPARE_S - MOST_AHEAD_S <= delay / samplerate <= MOST_BEHIND_S - SPARE_S
        self._origin = 0 if in_range else delay - round((MOST_BEHIND_S - MOST_AHEAD_S) / 2 * samplerate)
        self._quick = DelayFinder(samplerate, hop, look_ahead=look_ahead)
        self._patient = CoherenceFinder(samplerate, hop, look_ahead=look_ahead)
        self._hops_unseen = PATIENT_AFTER_HOPS

    def look(self, reach: int) -> tuple[Sighting, bool] | None:
        """A sighting, and whether it is sharp. Its onset is at most `reach` before its peak if so."""
        self._patient.hear(*self._newest(self._patient.span))
        if sighting := self._quick.update(*self._newest(self._quick.span), reach):
            self._hops_unseen = 0
            self._patient.forget()
            onset, peak = (lag + self._origin for lag in sighting)
            probed = probe_onset(self._feed, self._mic, peak, reach, self._samplerate)
            return Sighting(onset if probed is None else probed, peak), True
        self._hops_unseen += 1
        if self._hops_unseen > PATIENT_AFTER_HOPS and (lag := self._patient.search()) is not None:
            return Sighting(*probe_long(self._feed, self._mic, lag + self._origin, self._samplerate)), False
        return None

    def forget(self) -> None:
        """The delay is known to have changed."""
        self._quick.forget()
        self._patient.forget()

    def _newest(self, span: int) -> tuple[Array, Array]:
        feed_end, mic_end = self._mic.end - max(self._origin, 0), self._mic.end + min(self._origin, 0)
        return self._feed.read(feed_end - span, feed_end), self._mic.read(mic_end - span, mic_end).sum(axis=1)
