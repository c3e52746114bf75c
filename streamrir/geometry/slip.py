"""What the clocks add to every lag alike: a steady drift, and a step at each jump that was measured a little wrong.

One sample at 16 kHz is 2 cm of sound, and a drift of 1 ppm is 7 mm in 20 s. So a path needs both better than the front
end knows them. Where the path comes back to a place, they show as a turn of the phase between two RIRs.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.fft import fft

from streamrir.dsp.signals import SOUND_SPEED_M_S, Array
from streamrir.dsp.spectra import power
from streamrir.frontend.plan import Jump, Plan
from streamrir.frontend.steady import SteadyReader

DRIFT_M_S = 2e-3  # about 5 ppm, that the rests or the sketch may have left
STEP_M = 0.02  # likewise, of a step
KNOWN = 1e-8  # the spread of either, if it is not to move
LEAST_PPM = 1e-3  # a drift that is held fixed still moves by less than this
MOST_PPM, PPM_CYCLES = 300.0, 0.05  # of a drift that is sought, in steps of so much of the top frequency's cycle
TIME_STEP_S = 0.05  # within which such a drift turns no phase by much
PLAIN_DRIFT = 1.1  # times the coherence, that taking it out must gain
TRIED_STEPS_M = np.arange(-0.7, 0.7, 0.002)  # as far as the microphone may move while a jump is measured


class Pairs(NamedTuple):
    """Of moments, the earlier first."""

    times_s: Array  # (2, pairs)
    coherences: Array  # (bins, pairs), complex
    hertz: Array  # (bins,)
    counts: Array  # (bins,): of the values that each coherence is from


class Slip(NamedTuple):
    values: Array  # the drift in metres a second, and then each step in metres
    spreads: Array  # of each, beforehand
    jumps_s: Array

    @classmethod
    def none(cls, reader: SteadyReader) -> Self:
        spreads = np.r_[KNOWN if reader.clock.is_given else DRIFT_M_S, np.full(len(reader.jumps), STEP_M)]
        return cls(np.zeros(len(spreads)), spreads, np.array([each.time_s for each in reader.jumps]))

    @property
    def fixed(self) -> Self:
        return self._replace(spreads=np.full(len(self.spreads), KNOWN))

    def basis(self, times_s: Array) -> Array:
        """(times, values)."""
        return np.column_stack([times_s, times_s[:, None] >= self.jumps_s])

    def lags_m(self, times_s: Array) -> Array:
        return np.asarray(self.basis(times_s) @ self.values)

    def fitted(self, pairs: Pairs) -> Self:
        """The drift comes from pairs with no jump between them, and each step from those with that one only."""
        spans = (self.basis(pairs.times_s[1]) - self.basis(pairs.times_s[0])).T
        jumps = spans[1:].sum(axis=0)
        sharpened = pairs.coherences * power(pairs.coherences) * pairs.counts[:, None]  # near pairs count most
        values = np.zeros(len(spans))
        if self.spreads[0] > KNOWN and not jumps.all():
            values[0] = _drift_m_s(sharpened[:, jumps == 0], pairs.hertz, spans[0, jumps == 0])
        wavenumbers = 2 * np.pi * pairs.hertz / SOUND_SPEED_M_S
        for at in range(1, len(values)):
            is_across = (spans[at] > 0) & (spans[at + 1 :].sum(axis=0) == 0)
            sums = np.vecdot(np.exp(1j * np.outer(wavenumbers, values @ spans[:, is_across])), sharpened[:, is_across])
            scores = (np.exp(-1j * np.outer(TRIED_STEPS_M, wavenumbers)) @ sums).real
            values[at] = TRIED_STEPS_M[scores.argmax()] * is_across.any()
        return self._replace(values=values)

    def steadied(self, pairs: Pairs) -> Array:
        """Their coherences without it."""
        later_m = self.lags_m(pairs.times_s[1]) - self.lags_m(pairs.times_s[0])
        return np.asarray(pairs.coherences * np.exp(-2j * np.pi * np.outer(pairs.hertz, later_m) / SOUND_SPEED_M_S))

    def taken_out(self, plan: Plan, jumps: list[Jump]) -> Plan:
        """From a reading that had these jumps. They move by whole samples."""
        steps = self._whole_steps(plan.settings.samplerate).tolist()
        if any(steps):
            mended = (each._replace(samples=each.samples + more) for each, more in zip(jumps, steps, strict=True))
            plan = replace(plan, jumps=tuple(mended))
        if abs(more_ppm := 1e6 * float(self.values[0]) / SOUND_SPEED_M_S) > LEAST_PPM:
            plan = replace(plan, clock=plan.clock.faster(more_ppm))
        return plan

    def left_over(self, samplerate: int) -> Self:
        """Once it is taken out. Audio that was resampled may have jumped by a part of a sample."""
        steps_m = self.values[1:] - self._whole_steps(samplerate) / samplerate * SOUND_SPEED_M_S
        return self._replace(values=np.r_[0, steps_m])

    def _whole_steps(self, samplerate: int) -> Array:
        return np.asarray(np.round(self.values[1:] / SOUND_SPEED_M_S * samplerate), int)


def _drift_m_s(coherences: Array, hertz: Array, apart_s: Array) -> float:
    step_ppm = 1e6 * PPM_CYCLES / (hertz[-1] * max(apart_s.max(), 1))
    tried_ppm = step_ppm * np.arange(-(MOST_PPM // step_ppm), MOST_PPM // step_ppm + 1)
    slots = np.round(apart_s / TIME_STEP_S).astype(int)
    size = 16 * (slots.max() + 1)
    scores = np.zeros(len(tried_ppm))
    for frequency, of_pairs in zip(hertz, coherences, strict=True):
        by_slot = np.zeros(size, complex)
        np.add.at(by_slot, slots, of_pairs)
        scores += fft(by_slot).real[np.round(1e-6 * tried_ppm * frequency * TIME_STEP_S * size).astype(int)]
    is_plain = scores.max() > PLAIN_DRIFT * scores[len(scores) // 2]
    return float(1e-6 * tried_ppm[scores.argmax()] * SOUND_SPEED_M_S) if is_plain else 0.0
