"""The figures that a user without ground truth can judge an estimate by."""

import numpy as np

from streamrir.basics.metrics import ratio_db
from streamrir.basics.rumble import audible_energies
from streamrir.basics.signals import Array
from streamrir.methods.interface import Step
from streamrir.streaming.estimates import Estimate

ECHO_MEMORY = 0.94  # a block; echo reduction is taken over about a quarter of a second


class Health:
    def __init__(self, samplerate: int, mics: int) -> None:
        self._samplerate = samplerate
        self._powers = np.zeros((2, mics))  # of the mic and of the residual

    def estimate(self, step: Step, mic: Array, delay_samples: int) -> Estimate:
        """`mic` is the block that `step` belongs to, as (mics, block)."""
        # A DC offset or infrasound is no echo, and would hide it.
        self._powers = ECHO_MEMORY * self._powers + audible_energies(np.concatenate([mic, step.residual])).reshape(
            2, -1
        )
        uncertainty = ratio_db(step.error_energy, np.square(step.rirs, dtype=float).sum(axis=1) + step.error_energy)
        reduction = ratio_db(*self._powers)
        return Estimate(
            step.sample, self._samplerate, delay_samples, step.rirs, step.delay_rates, reduction, uncertainty
        )
