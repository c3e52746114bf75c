"""Measures the drift between the two clocks wherever the microphone rests, as the lined-up audio goes by."""

import numpy as np

from streamrir.dsp.history import History
from streamrir.dsp.signals import Array, Channels
from streamrir.frontend.clock.rate_fit import LONGEST_RIR_S, Rate, fit_rate
from streamrir.frontend.clock.rests import Rest, find_rests
from streamrir.frontend.delay.aligner import AlignedBlock

STRETCH_S, OVERLAP_S = 6.0, 1.2  # searched for rests at once
LEAST_ERROR_PPM = 0.1  # a rig that is said to rest still creeps by this much: 0.03 mm/s
ENOUGH_PPM = 0.3  # a twentieth of a sample in 10 s at 16 kHz
PLAIN = 3.0  # standard deviations from no drift at all
BETTER_LIKENESS = 1.05  # after so many failures, a rest is tried only if it looks so much better than they did, ...
FREE_TRIES = 3  # ... which bounds the cost of a long take that never rests


class ClockMeter:
    def __init__(self, samplerate: int, channels: Channels, is_still: bool) -> None:
        self._samplerate = samplerate
        self._is_still = is_still
        self._stretch = round(STRETCH_S * samplerate)
        self._past = round(LONGEST_RIR_S * samplerate)
        self._feed = History(2 * self._stretch + self._past, channels.loudspeakers)
        self._mic = History(2 * self._stretch, channels.mics)
        self._start = 0
        self._rates = list[Rate]()
        self._failed = list[float]()
        self.rate: Rate | None = None  # 0 unless drift is plain, and None if the sound does not tell
        self.is_done = False  # more audio would add little

    def update(self, feed: Array, block: AlignedBlock) -> None:
        """Take a block and its (loudspeakers, block) feed."""
        if self.is_done:
            return
        if block.slide or block.jumped_at is not None:
            self.measure()
        self._feed.append(feed.T)
        self._mic.append(block.mic)
        if self._mic.end >= self._start + self._stretch:
            self.measure()
            self._start -= round(OVERLAP_S * self._samplerate)

    def measure(self) -> None:
        """Use the audio so far, as it ends here or the delay is about to change."""
        start = self._start
        self._start = self._mic.end
        feed = self._feed.read(start - self._past, self._mic.end).T
        mics = self._mic.read(start, self._mic.end)
        if self.is_done or not (feed.any() and mics.any()):
            return
        mic = mics[:, np.abs(np.diff(mics, axis=0)).sum(axis=0).argmax()]
        taken: list[Rest] = []
        for rest in find_rests(feed[:, self._past :], mic, self._samplerate):
            is_hopeless = len(self._failed) >= FREE_TRIES and rest.likeness < BETTER_LIKENESS * max(self._failed)
            if self.is_done or is_hopeless:
                return
            if not rest.is_apart_from(taken):
                continue
            own = feed[:, rest.start : rest.stop + self._past], mic[rest.start : rest.stop]
            if rate := fit_rate(*own, self._samplerate, rest.ppm, self._is_still):
                self._take(rate)
                taken.append(rest)
            else:
                self._failed.append(rest.likeness)

    def _take(self, rate: Rate) -> None:
        self._rates.append(rate)
        ppms, errors = np.transpose(self._rates)
        weights = np.maximum(errors, LEAST_ERROR_PPM) ** -2
        ppm, error = float(weights @ ppms / weights.sum()), float(weights.sum() ** -0.5)
        self.rate = Rate(ppm if abs(ppm) > PLAIN * error else 0.0, error)
        self.is_done = error <= ENOUGH_PPM or len(self._rates) > FREE_TRIES
