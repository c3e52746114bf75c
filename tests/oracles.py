"""Room-acoustic parameters by pyfar and pyrato."""

import warnings

import numpy as np
import pyfar
import pyrato


def pyrato_parameters(rir, rate, order=14):
    """EDT, T20, C50 and C80, each by octave from 63 Hz, counted from the first strong tap."""
    direct = int(np.argmax(np.abs(rir) > np.abs(rir).max() / 4))
    with warnings.catch_warnings(action="ignore"):  # of the octave that the Nyquist frequency cuts
        signal = pyfar.Signal(np.pad(rir, (0, rate // 4)), rate)
        bands = pyfar.dsp.filter.fractional_octave_bands(
            signal, 1, frequency_range=(63, min(rate / 2, 16000)), order=order
        )
        curves = pyrato.edc.schroeder_integration(bands).time.squeeze()
        curves[:, direct] = curves[:, 0]
        curves = pyfar.TimeData(curves[:, direct:] / curves[:, :1], bands.times[: bands.n_samples - direct])
        decays = [pyrato.parameters.reverberation_time_linear_regression(curves, name) for name in ("EDT", "T20")]
        return np.reshape([*decays, *(pyrato.parameters.clarity(curves, ms) for ms in (50, 80))], (4, -1))
