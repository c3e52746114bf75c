"""The adaptive tracker's measurement update, from which the rates, Q and R learn as well.

Each microphone's correction Δh, and its sensitivities ψ (to Q's weights) and U (to the rates), are rows of
one matrix, and go through the same Kalman gain. All of it is in the balanced scale that P has.
"""

import numpy as np

from streamrir.basics.signals import TINY, Array
from streamrir.methods.adaptive.measurement_noise import MeasurementNoise
from streamrir.methods.adaptive.process_noise import SHAPES, ProcessNoise
from streamrir.methods.adaptive.rates import RateLearner
from streamrir.methods.kalman import Covariance, inverse_root

CORRECTION, WEIGHTS, RATES = 0, slice(1, 1 + SHAPES), slice(1 + SHAPES, None)  # a microphone's rows
# A block that pins down this many degrees of freedom counts half in tuning Q; a pause counts nothing.
HALF_INFORMATIVE = 1.0


class Update:
    def __init__(
        self,
        covariance: Covariance,
        rates: RateLearner,
        process_noise: ProcessNoise,
        noise: MeasurementNoise,
        chunk: int,
    ) -> None:
        self._covariance, self._rates, self._process_noise, self._noise = covariance, rates, process_noise, noise
        self._chunk = chunk

    def __call__(self, rows: Array, errors: Array) -> Array:
        """Take whitened regressors (observations, taps) and errors (mics, observations); return Δh (mics, taps)."""
        balance = self._noise.balance[:, None]
        by_weight, by_rate = self._process_noise.sensitivities, balance * self._rates.sensitivities
        states = np.concatenate([np.zeros_like(by_weight[:, :1]), by_weight, by_rate], axis=1)
        whitened, roots = self._filter(states, rows, errors)

        # The rows of `whitened` are w, −L⁻¹ X ψ and −Mᵀ.
        rate_change = self._rates.correct(-whitened[:, RATES], whitened[:, CORRECTION], states[:, RATES] / balance)
        corrections = states[:, CORRECTION] + (rate_change @ states[:, RATES])[:, 0]
        innovations = whitened[:, CORRECTION] + (rate_change @ whitened[:, RATES])[:, 0]

        solved = self._tune_noises(innovations, -whitened[:, WEIGHTS], roots)
        self._process_noise.remember(corrections, solved @ rows, states[:, WEIGHTS])
        return corrections / self._noise.balance

    def _filter(self, states: Array, rows: Array, errors: Array) -> tuple[Array, list[tuple[Array, float]]]:
        """Update `states` and P in place. Returns the whitened errors of every row, and each chunk's L⁻¹ and R."""
        mics, per_mic, taps = states.shape
        flat, whitened, roots = states.reshape(-1, taps), [], []
        for first in range(0, len(rows), self._chunk):
            chunk = rows[first : first + self._chunk]
            cross = self._covariance.times(chunk)
            predicted = cross @ chunk.T
            misses = -(flat @ chunk.T)
            own = misses[::per_mic] = misses[::per_mic] + errors[:, first : first + self._chunk]
            noise = self._noise.variance(float(np.vdot(own, own)) / own.size, float(predicted.trace()) / len(chunk))
            whiten, noise = inverse_root(predicted, noise)
            gains = whiten @ cross
            whitened.append(misses @ whiten.T)
            flat += whitened[-1] @ gains
            self._covariance.downdate(gains)
            roots.append((whiten, noise))
        return np.concatenate(whitened, axis=1).reshape(mics, per_mic, -1), roots

    def _tune_noises(self, innovations: Array, leads: Array, roots: list[tuple[Array, float]]) -> Array:
        """Split the innovations' energy and degrees of freedom between the noise and the state. Returns S⁻¹ e."""
        mics, observations = innovations.shape
        solved, noise_energy, noise_freedom = [], 0.0, TINY
        for index, (whiten, noise) in enumerate(roots):
            solved.append(innovations[:, index * self._chunk : (index + 1) * self._chunk] @ whiten)
            noise_energy += noise * float(np.vdot(solved[-1], solved[-1])) / mics
            noise_freedom += noise * float(np.vdot(whiten.T, whiten.T))
        self._noise.learn(sum(noise for _, noise in roots) / len(roots) * noise_energy / noise_freedom)

        energy, freedom = float(np.vdot(innovations, innovations)) / mics, max(observations - noise_freedom, 0)
        agreement = np.vecdot(leads, innovations[:, None]).sum(axis=0)
        spread = np.sqrt(np.vecdot(leads, leads).sum(axis=0) * max(1, energy / observations) + TINY)
        self._process_noise.weigh(
            agreement / spread, (energy - noise_energy + 1) / (freedom + 1), freedom / (freedom + HALF_INFORMATIVE)
        )
        return np.concatenate(solved, axis=1)
