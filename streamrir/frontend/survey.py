"""A first fit of a response, as if it were still: where it begins, what comes before that, and how long it lasts."""

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.history import History
from streamrir.dsp.octaves import by_octave
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.frontend.delay.aligner import ONSET_REACH_S, Placing, onset_reach
from streamrir.frontend.period import find_period
from streamrir.frontend.whole import Whole
from streamrir.machine import one_blas_thread
from streamrir.methods.subband.prior import MODELLED_FRACTION
from streamrir.methods.time_invariant.convolution import LEAD_FRAMES, Convolution, Grid
from streamrir.methods.time_invariant.regression import deconvolved, longest_length
from streamrir.methods.time_invariant.response import Response
from streamrir.motion.arrivals import onset
from streamrir.settings import DEFAULT_DECAY_S, LONGEST_RIRS_S, Settings

MOST_PASSES = 2  # of the regression; this fit need not be the best
PEAK_VIEW_S = 0.1  # after the delay, in which each loudspeaker's loudest arrival is sought
NOISE_PEAKS = 6.0  # standard deviations, which the envelope of noise does not reach
MARGINS_S = (0.006, 0.012, 0.024, 0.048)  # that are tried after the usual one
MOST_MARGIN = 0.25  # of the taps
JUDGED_S = 0.25  # of the taps at most, by whose error a margin is judged
NEGLIGIBLE_CUT = 1e-5  # of an octave's energy
DECAYED = 1e-6  # of that of its loudest frame
HEARD_RATIO = 3.0  # over its error, for an octave of a frame, or of what is cut off, to count as sound
JUDGED_OCTAVES = slice(1, None)  # the lowest has too few bins


class Survey:
    """The delay lies at the direct sound, or at a louder reflection just after it."""

    def __init__(self, whole: Whole, delay: int) -> None:
        self._samplerate = rate = whole.samplerate
        self._delay = delay
        loudspeakers = len(whole.feed)
        length = min(int(LONGEST_RIRS_S * rate / loudspeakers), longest_length(whole.mics.shape[1], loudspeakers))
        grid = Grid.covering(rate, length, _distinct_length(whole, delay))
        convolution = Convolution(whole.feed, delay, whole.mics.shape[1], grid)
        with one_blas_thread():
            self._responses = [deconvolved(convolution, mic, MOST_PASSES).response for mic in whole.mics]
        self._loudest = max(self._responses, key=lambda each: power(each.cells).sum())

    @property
    def loudest_rirs(self) -> Array:
        """(loudspeakers, taps) of that microphone, from a little before the direct sound."""
        reach = round(ONSET_REACH_S * self._samplerate)
        return self._loudest.taps(range(-reach, self._loudest.grid.lags))

    @property
    def decay_s(self) -> float:
        """A reverberation time for which all is modelled that stands out of the noise, and no less than the usual."""
        response = self._loudest
        cells = np.array([power(response.cells), response.variances]).sum(axis=1)[:, LEAD_FRAMES:]
        energies, errors = by_octave(cells, self._samplerate)[..., JUDGED_OCTAVES]
        is_heard = energies > np.maximum(HEARD_RATIO * errors, DECAYED * energies.max(axis=0))
        frames = np.flatnonzero(is_heard.any(axis=1))
        before_gaps = frames[np.diff(frames, append=np.inf) > LEAD_FRAMES]
        heard_s = (next(iter(before_gaps), 0) + LEAD_FRAMES) * response.grid.hop / self._samplerate
        return max(float(heard_s) / MODELLED_FRACTION, DEFAULT_DECAY_S)

    def placing(self, settings: Settings, gain: float = 1.0) -> tuple[int, Placing] | None:
        """The lag of the first direct sound, and how to place that in the taps. None if no sound stands out.

        The final fit will have `gain` times less error than this one.
        """
        reach = onset_reach(self._samplerate, settings.taps)
        onsets = np.min([_onsets(each, reach) for each in self._responses], axis=0)
        onsets = onsets[np.isfinite(onsets)].astype(int)
        if not len(onsets):
            return None
        first = int(onsets.min())
        most = int(MOST_MARGIN * settings.taps)
        longer = (min(round(each * self._samplerate), most) for each in MARGINS_S)
        margins = [Placing.usual(settings).margin, *longer]
        taps = min(settings.taps, round(JUDGED_S * self._samplerate))
        enough = (each for each in margins if not self._cuts_off(range(first - each, first - each + taps), gain))
        return self._delay + first, Placing(next(enough, margins[-1]), int(np.ptp(onsets)))

    def _cuts_off(self, kept: range, gain: float) -> bool:
        """Whether the sound before these taps is plainly more than their error, in any octave."""
        within, before = by_octave(np.array(self._loudest.errors(kept)), self._samplerate)
        spectra = rfft(self._loudest.taps(kept), max(len(kept), round(JUDGED_S * self._samplerate)))
        levels = by_octave(power(spectra).sum(axis=0), self._samplerate)
        harmless = np.maximum(HEARD_RATIO * within / gain, NEGLIGIBLE_CUT * levels)
        return bool(np.any((before > harmless)[JUDGED_OCTAVES]))


def _onsets(response: Response, reach: int) -> Array:
    """The tap of each loudspeaker's direct sound, at most `reach` before its peak. Infinite if it was not heard."""
    grid = response.grid
    view = range(-grid.lead, round(PEAK_VIEW_S * grid.samplerate))
    # What is not known and came out as zero is no noise.
    noises = response.variances * (1 - response.variances / (response.prior + TINY))
    noise_heights = NOISE_PEAKS * np.sqrt(noises[:, : LEAD_FRAMES + 2].mean(axis=2).max(axis=1))
    onsets = np.full(len(noises), np.inf)
    for at, (rir, noise_height) in enumerate(zip(response.taps(view), noise_heights, strict=True)):
        peak = int(np.abs(rir).argmax())
        if abs(rir[peak]) > noise_height:
            first = max(peak - reach, 0)
            onsets[at] = view.start + first + onset(rir[first:], noise_height)
    return onsets


def _distinct_length(whole: Whole, delay: int) -> int | None:
    """Of each loudspeaker's response, if the feed repeats."""
    played = whole.feed[:, : max(min(whole.sounding.stop, whole.mics.shape[1] - delay), 1)]
    history = History(played.shape[1], len(played))
    history.append(played.T)
    period = find_period(history, whole.samplerate)
    return period and round(period.samples / len(played))
