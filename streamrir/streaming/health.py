"""The figures that a user without ground truth can judge an estimate by."""

import numpy as np

from streamrir.dsp.metrics import ratio_db
from streamrir.dsp.rumble import audible_energies
from streamrir.dsp.signals import Array, Channels
from streamrir.dsp.spectra import energies
from streamrir.methods.interface import Step
from streamrir.streaming.estimates import Estimate

ECHO_FORGETTING = 0.94  # a block; the echo reduction, or ERLE, is taken over about a quarter of a second


class Health:
    def __init__(self, samplerate: int, channels: Channels) -> None:
        self._samplerate, self._channels = samplerate, channels
        self._powers = np.zeros(2 * channels.mics)  # of the mic and then of the residual

    def estimate(self, step: Step, mic: Array, delay_samples: int, least_error: Array | float) -> Estimate:
        """`mic` is the step's block, as (mics, block). The method cannot see `least_error`, a fraction of the RIRs."""
        # A DC offset or infrasound is no echo, and would hide it.
        self._powers = ECHO_FORGETTING * self._powers + audible_energies(np.concatenate([mic, step.residual]))
        mics, errors = len(mic), step.error_energy
        ratios = np.array([[self._powers[:mics], errors], [self._powers[mics:], energies(step.rirs) + errors]])
        reduction, uncertainty = ratio_db(*ratios)
        if isinstance(least_error, np.ndarray) or least_error:
            uncertainty = np.maximum(uncertainty, ratio_db(least_error))
        rirs, rates = (each.reshape(self._channels.rir_shape(-1)) for each in (step.rirs, step.delay_rates))
        return Estimate(step.sample, self._samplerate, delay_samples, rirs, rates, reduction, uncertainty)
