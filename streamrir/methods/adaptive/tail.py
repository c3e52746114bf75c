"""The late reverberation, as a partitioned frequency-domain Kalman filter with a diagonal covariance.

For each partition p and frequency, with feed spectra X, weights W, their variances P and the residual E:

    gain = P / (Σₚ |X|² P / 2 + |E|²) / 2        W += step · gain X* E        P *= 1 − gain |X|² / 2

The halves are there because only half of each overlap-save frame is observed.
"""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter1d

from streamrir.basics.signals import TINY, Array

DECAY_DB_S = 100.0  # the prior: a reverberation time of 0.6 s
COLD_SHARE = 0.03  # of the RIR's energy, as the first partition's variance when nothing is known
KNOWN_SHARE = 0.01  # of a measured tail's power, as its variance
SEED_SHARE = 0.015  # of the early part's last taps, so that a tail can grow from nothing
LARGEST_SHARE = 0.4  # of the RIR's energy; bounds the variance through a silence
RESIDUAL_MEMORY = 0.4  # a block; short, so that a talker slows the learning at once
SMOOTHING_BINS = 9  # evens out the notches, which move, when judging how loud the tail is
# The share of the tail that is renewed a block, at 1 rad/sample; high frequencies change fastest. Like the
# early part's Q, it rises while the errors point along the last corrections and falls while they oppose.
START_RENEWAL = 0.01
RENEWAL_RANGE = (3e-5, 0.3)
RENEWAL_STEP = 0.1  # in log renewal for each standard deviation of evidence
TREND_MEMORY = 0.8  # a block; about as long as a correction lasts
MAX_RENEWAL = 0.35  # at any frequency; more would fade the tail faster than it can be learned
LOWEST_FREQUENCY_SQUARED = 0.02  # (rad/sample)²; even the bass changes a little
STEP_SIZE = 2.2  # makes up for the half of each update that the partition's length cuts off
DRIFT_STEP = 0.3  # share of each block's common delay correction that goes into the drift
MAX_DRIFT = 1e-3  # clocks are at most a few hundred ppm apart


class Tail:
    """Models `partitions × size` taps. `predict` gives `outputs` samples, and `learn` uses the last `block`."""

    def __init__(self, mics: int, taps: int, block: int, outputs: int, samplerate: int) -> None:
        self._frame, self._block, self._outputs = 2 * block, block, outputs
        self._size = self._frame - outputs
        partitions = max(1, -(-taps // self._size))
        self.taps = partitions * self._size
        self.feed_span = self.taps + outputs
        seconds = np.arange(partitions)[:, None] * self._size / samplerate
        self._decay = (10 ** (-DECAY_DB_S * seconds / 10)).astype(np.float32)
        self._radians = np.linspace(0, np.pi, block + 1, dtype=np.float32)
        self._weights = np.zeros((mics, partitions, block + 1), np.complex64)
        self._variances: Array = np.zeros(self._weights.shape, np.float32)
        self._residual_power = np.zeros((mics, 1, block + 1), np.float32)
        self._spectra = np.zeros((partitions, block + 1), np.complex64)
        self._trend = np.zeros_like(self._weights)
        self._renewal = np.full((mics, 1, 1), START_RENEWAL, np.float32)
        self._drift = np.zeros((mics, 1, 1), np.float32)  # samples a block

    @property
    def rirs(self) -> Array:
        return irfft(self._weights)[..., : self._size].reshape(len(self._weights), -1)

    def replace(self, rirs: Array) -> None:
        """Take these taps, and keep the variances."""
        self._weights = rfft(rirs.reshape(len(rirs), -1, self._size), self._frame)

    def move_toward(self, known: Array, trust: Array) -> None:
        """`trust` runs from 0 to 1 for each microphone. A known RIR that ends before the tail says nothing."""
        rirs = self.rirs
        rirs += trust * known.any(axis=1, keepdims=True) * (known - rirs)
        self.replace(rirs)

    def start_from(self, rirs: Array) -> None:
        self.replace(rirs)
        self._variances = KNOWN_SHARE * _power(self._weights)

    def restart(self, which: Array, rir_energies: Array) -> None:
        self._weights[which] = self._drift[which] = self._trend[which] = self._variances[which] = 0
        self._renewal[which] = START_RENEWAL
        self.doubt(rir_energies * which)

    def doubt(self, rir_energies: Array) -> None:
        """Add the variances of a tail that is not known at all."""
        self._variances += COLD_SHARE * rir_energies[:, None, None] * self._decay

    def turn_around(self) -> None:
        self._drift *= -1

    def predict(self, feed: Array) -> Array:
        """The tail's sound, (mics, outputs), from `feed_span` samples that end where the tail begins."""
        step = feed.itemsize
        frames = np.ndarray(
            (len(self._spectra), self._frame),
            feed.dtype,
            np.ascontiguousarray(feed),
            (len(feed) - self._frame) * step,
            (-self._size * step, step),
        )
        self._spectra = rfft(frames)
        return irfft((self._spectra * self._weights).sum(axis=1))[:, -self._outputs :]

    def learn(self, errors: Array, unexplained: Array, early: Array, rir_energies: Array) -> None:
        """Fit what the early part left `unexplained` of the block's `errors`, then let the weights age."""
        padded = np.zeros((2, len(errors), 1, self._frame), np.float32)
        padded[:, :, 0, -self._block :] = errors, unexplained
        before, after = rfft(padded)
        self._residual_power += (1 - RESIDUAL_MEMORY) * (_power(before) - self._residual_power)
        excited = _power(self._spectra) * self._variances
        share = 1 / (excited.sum(axis=1, keepdims=True) + 2 * self._residual_power + TINY)
        change = self._variances * (self._spectra.conj() * (STEP_SIZE * share * after))
        self._variances *= 1 - excited * (share / 2)
        self._learn_renewal(share * after)

        renewed = np.minimum(self._renewal * (self._radians**2 + LOWEST_FREQUENCY_SQUARED), MAX_RENEWAL)
        # What a larger renewal would have done: corrected more, by its square root, and faded more.
        self._trend = TREND_MEMORY * self._trend + change - renewed * self._weights
        power = _power(self._weights)
        turn = np.exp(-1j * self._learn_drift(change, power) * self._radians) * (1 - renewed / 2)
        responses = irfft((self._weights + change) * turn)
        responses[..., self._size :] = 0
        self._weights = rfft(responses)

        last_taps = early[:, -early.shape[1] // 8 :]
        seed = (
            SEED_SHARE
            * self._size
            * (np.vecdot(last_taps, last_taps) / last_taps.shape[1])[:, None, None]
            * self._decay
        )
        settled = np.maximum(uniform_filter1d(power + self._variances, SMOOTHING_BINS), 0) + seed
        self._variances += renewed * (settled - self._variances)
        largest = (LARGEST_SHARE * rir_energies[:, None, None] * self._decay).astype(np.float32)
        np.minimum(self._variances, largest, out=self._variances)

    def _learn_renewal(self, weighted_errors: Array) -> None:
        lead = (self._spectra * self._trend).sum(axis=1, keepdims=True)
        votes = (lead.conj() * weighted_errors).real.astype(float)
        # Half of each frame is padding, so neighbouring bins vote alike and count half.
        evidence = votes.sum(axis=2) / np.sqrt(2 * np.vecdot(votes, votes) + TINY)
        self._renewal *= np.exp(RENEWAL_STEP * evidence)[:, :, None]
        np.clip(self._renewal, *RENEWAL_RANGE, out=self._renewal)

    def _learn_drift(self, change: Array, power: Array) -> Array:
        """Clock drift delays the whole tail alike, and shows as a phase slope in the corrections."""
        phase_turn = np.vecdot(change.mT, self._weights.mT).imag @ self._radians
        stiffness = (power + self._variances).sum(axis=1) @ self._radians**2
        self._drift += DRIFT_STEP * (phase_turn / (stiffness + TINY))[:, None, None]
        return np.clip(self._drift, -MAX_DRIFT * self._block, MAX_DRIFT * self._block, out=self._drift)


def _power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2
