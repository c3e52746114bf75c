"""Whether a single sweep may have been recorded on a clock of its own.

It plays each frequency at one moment, so drift only disperses its response, as a crossover does too. The sound cannot
tell those apart. But if some drift would make the response much sharper, the user should hear of it. Sharpness is the
sum of the envelope's fourth power, as in minimum-entropy deconvolution (Wiggins 1978).
"""

import numpy as np
from scipy.fft import ifft, next_fast_len, rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.report.findings import SweepMayDrift

VIEW_S = 0.16  # of the response, from its start
TRIED_PPM = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(50)) * 10  # to 500, and finest near 0
PLAINLY_SHARPER = 1.5  # real loudspeakers' own dispersion gave up to 1.44


def possible_drift(feed: Array, rirs: Array, samplerate: int) -> SweepMayDrift | None:
    """Of the (loudspeakers, samples) feed and one microphone's RIRs. It goes by the loudspeaker that plays most."""
    loudspeaker = power(feed).sum(axis=1).argmax()
    view = 2 * next_fast_len(round(VIEW_S * samplerate / 2), real=True)
    spectrum = rfft(rirs[loudspeaker, :view], view)
    if not spectrum.any():
        return None
    weights = power(spectrum) / power(spectrum).sum()
    turns = 2 * np.pi * np.arange(len(spectrum)) / view
    played_at = _group_delays(feed[loudspeaker], view)
    phases = 1e-6 * turns * (played_at - np.average(played_at, weights=weights * turns**2))  # a ppm, less a plain delay
    sharpness = np.array([np.sum(power(ifft(spectrum * np.exp(1j * ppm * phases), view)) ** 2) for ppm in TRIED_PPM])
    ppm = float(TRIED_PPM[sharpness.argmax()])
    if sharpness.max() < PLAINLY_SHARPER * sharpness[len(TRIED_PPM) // 2]:
        return None
    return SweepMayDrift(ppm, float(min(weights @ power(np.exp(1j * ppm * phases) - 1), 1)))


def _group_delays(signal: Array, size: int) -> Array:
    """The sample at which it plays each bin of a transform of this size."""
    oversampling = next_fast_len(len(signal) // size + 1, real=True)
    spectrum, timed = rfft(np.array([signal, signal * np.arange(len(signal))], float), size * oversampling)
    moments = np.array([(timed * spectrum.conj()).real, power(spectrum)])
    firsts, energies = np.add.reduceat(moments, np.arange(0, len(spectrum), oversampling), axis=1)
    return np.asarray(firsts / (energies + TINY))
