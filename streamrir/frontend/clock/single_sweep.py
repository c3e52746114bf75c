"""One sweep plays each frequency at one moment, so drift only disperses its response, as a crossover does too.

The sound cannot tell those apart. But if some drift would make the response sharper, the user should hear of it.
Sharpness is the sum of the envelope's fourth power, as in minimum-entropy deconvolution (Wiggins 1978).
"""

import numpy as np
from scipy.fft import ifft, irfft, next_fast_len, rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import moving_average, power
from streamrir.dsp.sweeps import SingleSweep
from streamrir.report.findings import SweepMayDrift
from streamrir.settings import Settings

VIEW_S = 0.128  # of the response, around its start
TRIED_PPM = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(50)) * 10  # to 500, and finest near 0
REGULARISATION = 1e-3  # of the feed's mean power
HARMFUL_FRACTION = 0.003  # of the energy; noise alone suggests less


def possible_drift(signals: Array, settings: Settings) -> SweepMayDrift | None:
    """Of the feed and the mic, lined up, as (2, whole blocks)."""
    (feed, mic), samplerate = signals, settings.samplerate
    check = SingleSweep(settings.block, samplerate)
    check.update(feed[None], 0)
    if not (check.is_found and mic.any()):
        return None
    size, view = 2 * next_fast_len(len(feed), real=True), 2 * next_fast_len(round(VIEW_S * samplerate / 2), real=True)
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
