"""What is known of the mic's clock before a run."""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, irfft, next_fast_len, rfft

from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import moving_average, power
from streamrir.dsp.sweeps import SingleSweep
from streamrir.frontend.clock.meter import ClockMeter
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.report.errors import InputError
from streamrir.report.findings import ClocksDrift, ClocksUnknown, Finding, SweepMayDrift
from streamrir.settings import MAX_CLOCK_PPM, Settings

AUTO = "auto"
LONGEST_SWEEP_S = 60.0
VIEW_S = 0.128  # of the response, around its start
TRIED_PPM = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(50)) * 10  # to 500, and finest near 0
REGULARISATION = 1e-3  # of the feed's mean power
HARMFUL_FRACTION = 0.003  # of the energy; noise alone suggests less


class Clock(NamedTuple):
    ppm: float | None = None  # by which it runs fast, which is taken out; None if that is not known
    findings: tuple[Finding, ...] = ()
    is_watched: bool = False  # it is measured during the run, for a warning

    @property
    def ratio(self) -> float:
        """Of its samples to the feed's."""
        return 1 + 1e-6 * (self.ppm or 0)

    @property
    def error_fraction(self) -> float:
        """Of the RIRs' energy, that no method can know of. Within one octave it is little more than a delay."""
        return max((each.error_fraction for each in self.findings if isinstance(each, SweepMayDrift)), default=0.0)


def given_clock(ppm: object) -> Clock | None:
    """None if it is to be measured."""
    if isinstance(ppm, str) and ppm.lower() == AUTO:
        return None
    if isinstance(ppm, bool) or not isinstance(ppm, Real) or not abs(float(ppm)) <= MAX_CLOCK_PPM:
        most = f"{MAX_CLOCK_PPM:g}"
        raise InputError(f"The clock's drift must be auto or a number of ppm from -{most} to {most}, not {ppm!r}.")
    return Clock(float(ppm))


def measured_clock(blocks: Iterable[AlignedBlock], settings: Settings, channels: Channels) -> Clock:
    """From as many lined-up blocks as it takes."""
    meter = ClockMeter(settings.samplerate, channels, settings.is_still)
    kept = []
    for block in blocks:
        feed = block.recent_feed(len(block.mic))
        meter.update(feed, block)
        if meter.is_done:
            break
        if settings.is_still and block.start < LONGEST_SWEEP_S * settings.samplerate:
            kept.append([feed.sum(axis=0), block.mic[:, 0]])
    meter.measure()
    if rate := meter.rate:
        return Clock(rate.ppm, ((ClocksDrift(rate.ppm, is_taken_out=True),) if rate.ppm else ()))
    suspected = possible_drift(np.concatenate(kept, axis=1), settings) if kept else None
    return Clock(None, (suspected or ClocksUnknown(),))


def possible_drift(signals: Array, settings: Settings) -> SweepMayDrift | None:
    """Of a single sweep, from the feed and the mic, lined up, as (2, whole blocks).

    It plays each frequency at one moment, so drift only disperses its response, as a crossover does too. The sound
    cannot tell those apart. But if some drift would make the response sharper, the user should hear of it. Sharpness is
    the sum of the envelope's fourth power, as in minimum-entropy deconvolution (Wiggins 1978).
    """
    feed, mic = signals
    samplerate = settings.samplerate
    check = SingleSweep(settings.block, samplerate)
    check.update(feed[None], 0)
    if not (check.is_found and mic.any()):
        return None
    size = 2 * next_fast_len(len(feed), real=True)
    view = 2 * next_fast_len(round(VIEW_S * samplerate / 2), real=True)
    of_feed, of_mic, timed = rfft(np.array([feed, mic, feed * np.arange(len(feed))], float), size)
    response = irfft(of_mic * of_feed.conj() / (power(of_feed) + REGULARISATION * power(of_feed).mean()))
    spectrum = rfft(np.roll(response, view // 4)[:view])
    moments = moving_average(np.array([(timed * of_feed.conj()).real, power(of_feed)]), size // view)
    played_at = (moments[0] / (moments[1] + TINY))[np.arange(len(spectrum)) * size // view]
    weights = power(spectrum) / power(spectrum).sum()
    turns = 2 * np.pi * np.arange(len(spectrum)) / view
    phases = 1e-6 * turns * (played_at - np.average(played_at, weights=weights * turns**2))  # a ppm, less a plain delay
    sharpness = np.sum(power(ifft(spectrum * np.exp(1j * np.outer(TRIED_PPM, phases)), view)) ** 2, axis=1)
    ppm = float(TRIED_PPM[sharpness.argmax()])
    error_fraction = float(min(weights @ np.abs(np.exp(1j * ppm * phases) - 1) ** 2, 1))
    return SweepMayDrift(ppm, error_fraction) if error_fraction > HARMFUL_FRACTION else None
