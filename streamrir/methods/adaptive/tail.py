"""The late reverberation, as a partitioned frequency-domain Kalman filter with a diagonal covariance.

For each partition p and frequency, with feed spectra X, weights W, their variances P and the residual E:

    gain = P / (Σₚ |X|² P / 2 + |E|²) / 2        W += step · gain X* E        P *= 1 − gain |X|² / 2

The halves are there because only half of each overlap-save frame is observed.
"""

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.basics.machine.algebra import dot
from streamrir.basics.machine.compiled import compiled
from streamrir.basics.partitions import Partitions
from streamrir.basics.signals import TINY, Array, Channels
from streamrir.basics.spectra import delay_turns, power

DECAY_DB_S = 100.0  # the prior: a reverberation time of 0.6 s
COLD_SHARE = 0.03  # of the RIR's energy, as the first partition's variance when nothing is known
KNOWN_SHARE = 0.01  # of a measured tail's power, as its variance
SEED_SHARE = 0.015  # of the early part's last taps, so that a tail can grow from nothing
LARGEST_SHARE = 0.4  # of the RIR's energy; bounds the variance through a silence
RESIDUAL_MEMORY = 0.4  # a block; short, so that a talker slows the learning at once
SMOOTHING_REACH = 4  # bins on each side; evens out the notches, which move, when judging how loud the tail is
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

    def __init__(self, channels: Channels, taps: int, block: int, outputs: int, samplerate: int) -> None:
        (mics, loudspeakers), self._channels = channels, channels
        self._frame, self._block = 2 * block, block
        self._size = self._frame - outputs
        partitions = max(1, -(-taps // self._size))
        self._partitions = Partitions(partitions, self._size, outputs)
        self.taps, self.feed_span = self._partitions.taps, self._partitions.feed_span
        seconds = np.arange(partitions) * self._size / samplerate
        self._decay = np.tile(10 ** (-DECAY_DB_S * seconds / 10), loudspeakers)
        partitions *= loudspeakers  # one after another
        self._weights = np.zeros((mics, partitions, block + 1), np.complex64)
        self._variances: Array = np.zeros(self._weights.shape, np.float32)
        self._residual_power = np.zeros((mics, block + 1), np.float32)
        self._spectra = np.zeros((partitions, block + 1), np.complex64)
        self._trend = np.zeros_like(self._weights)
        self._renewal = np.full(mics, START_RENEWAL)
        self._drift = np.zeros(mics)  # samples a block

    @property
    def rirs(self) -> Array:
        return irfft(self._weights)[..., : self._size].reshape(*self._channels, -1)

    def replace(self, rirs: Array) -> None:
        """Take these taps, and keep the variances."""
        self._weights = self._partitions.of_responses(rirs)

    def move_toward(self, known: Array, trust: Array) -> None:
        """`trust` runs from 0 to 1 for each microphone. A known RIR that ends before the tail says nothing."""
        rirs = self.rirs
        rirs += trust * known.any(axis=2, keepdims=True) * (known - rirs)
        self.replace(rirs)

    def start_from(self, rirs: Array) -> None:
        self.replace(rirs)
        self._variances = (KNOWN_SHARE * power(self._weights)).astype(np.float32)

    def restart(self, which: Array, rir_energies: Array) -> None:
        self._weights[which] = self._drift[which] = self._trend[which] = self._variances[which] = 0
        self._renewal[which] = START_RENEWAL
        self.doubt(rir_energies * which)

    def doubt(self, rir_energies: Array) -> None:
        """Add the variances of a tail that is not known at all."""
        self._variances += np.outer(COLD_SHARE / self._channels.loudspeakers * rir_energies, self._decay)[:, :, None]

    def turn_around(self) -> None:
        self._drift *= -1

    def predict(self, feed: Array) -> Array:
        """The tail's sound, (mics, outputs), from `feed_span` samples of each feed that end where the tail begins."""
        self._spectra = self._partitions.of_feed(feed)
        return self._partitions.sound(self._spectra, self._weights)

    def learn(self, errors: Array, early: Array, rir_energies: Array) -> None:
        """Take the (2, mics, block) errors before and after the early part learned. Fit the latter, and age."""
        padded = np.zeros((*errors.shape[:2], self._frame), np.float32)
        padded[:, :, -self._block :] = errors
        state = self._weights, self._variances, self._trend, self._residual_power, self._renewal, self._drift
        _learn(*state, self._spectra, rfft(padded), early, rir_energies, self._decay, self._size)
        responses = irfft(self._weights)
        responses[..., self._size :] = 0
        self._weights = rfft(responses)


_STATE = "c8[:, ::1], f4[:, ::1], c8[:, ::1]"  # one microphone's W, P and trend


@compiled("f4(c8)")
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled(f"Tuple((c8[:, ::1], f8, f8))({_STATE}, c8[:, ::1], f4[::1], c8[::1], c8[::1])", allocates=True)
def _correct(
    weights: Array, variances: Array, trend: Array, spectra: Array, residual_power: Array, before: Array, after: Array
) -> tuple[Array, float, float]:
    """Update P. Returns the change of W, the evidence for a larger renewal, and the delay that the change amounts to.

    Clock drift delays the whole tail alike, and so shows as a phase slope in the change.
    """
    partitions, bins = weights.shape
    change = np.empty_like(weights)
    leads, pulls = np.zeros(bins, np.complex64), np.zeros(bins, np.complex64)
    shares, turns, stiffnesses = np.zeros(bins, np.float32), np.zeros(bins, np.float32), np.zeros(bins, np.float32)
    votes = squared_votes = turn = stiffness = 0.0
    for part in range(partitions):
        for at in range(bins):
            shares[at] += _power(spectra[part, at]) * variances[part, at]
            leads[at] += spectra[part, at] * trend[part, at]
    for at in range(bins):
        residual_power[at] += (1 - RESIDUAL_MEMORY) * (_power(before[at]) - residual_power[at])
        share = 1 / (shares[at] + 2 * residual_power[at] + TINY)
        shares[at], pulls[at] = share / 2, STEP_SIZE * share * after[at]
        vote = (leads[at].conjugate() * (share * after[at])).real
        votes, squared_votes = votes + vote, squared_votes + vote**2
    for part in range(partitions):
        for at in range(bins):
            step = spectra[part, at].conjugate() * pulls[at]
            change[part, at] = complex(variances[part, at] * step.real, variances[part, at] * step.imag)
            variances[part, at] *= np.float32(1) - _power(spectra[part, at]) * variances[part, at] * shares[at]
        for at in range(bins):
            turns[at] += (change[part, at].conjugate() * weights[part, at]).imag
            stiffnesses[at] += _power(weights[part, at]) + variances[part, at]
    for at in range(bins):
        radians = np.pi * at / (bins - 1)
        turn, stiffness = turn + radians * turns[at], stiffness + radians**2 * stiffnesses[at]
    # Half of each frame is padding, so neighbouring bins vote alike and count half.
    return change, votes / np.sqrt(2 * squared_votes + TINY), turn / (stiffness + TINY)


@compiled(f"void({_STATE}, c8[:, ::1], f8, f8, f8[::1], f8[::1])", allocates=True)
def _age(
    weights: Array,
    variances: Array,
    trend: Array,
    change: Array,
    renewal: float,
    drift: float,
    seeds: Array,
    largest: Array,
) -> None:
    """Add the change, then follow the drift, and renew a share of the tail."""
    (partitions, bins), reach = weights.shape, SMOOTHING_REACH
    renewed, loudness = np.zeros(bins, np.float32), np.zeros(bins + 2 * reach, np.float32)
    turns = delay_turns(bins, drift)
    for at in range(bins):
        renewed[at] = min(renewal * ((np.pi * at / (bins - 1)) ** 2 + LOWEST_FREQUENCY_SQUARED), MAX_RENEWAL)
        turns[at] *= 1 - renewed[at] / 2
    for part in range(partitions):
        for at in range(bins):
            loudness[reach + at] = _power(weights[part, at]) + variances[part, at]
            # What a larger renewal would have done: corrected more, by its square root, and faded more.
            faded = renewed[at] * weights[part, at]
            trend[part, at] = np.float32(TREND_MEMORY) * trend[part, at] + change[part, at] - faded
            weights[part, at] = (weights[part, at] + change[part, at]) * turns[at]
        for at in range(reach):
            loudness[reach - 1 - at] = loudness[reach + at]
            loudness[reach + bins + at] = loudness[reach + bins - 1 - at]
        seed, most = np.float32(seeds[part]), np.float32(largest[part])
        for at in range(bins):
            settled = seed
            for near in range(2 * reach + 1):
                settled += loudness[at + near] * np.float32(1 / (2 * reach + 1))
            variances[part, at] = min(variances[part, at] + renewed[at] * (settled - variances[part, at]), most)


@compiled(
    "void(c8[:, :, ::1], f4[:, :, ::1], c8[:, :, ::1], f4[:, ::1], f8[::1], f8[::1], "
    "c8[:, ::1], c8[:, :, ::1], f4[:, :, ::1], f8[::1], f8[::1], i8)",
    allocates=True,
)
def _learn(
    weights: Array,
    variances: Array,
    trends: Array,
    residual_powers: Array,
    renewals: Array,
    drifts: Array,
    spectra: Array,
    errors: Array,
    early: Array,
    rir_energies: Array,
    decay: Array,
    size: int,
) -> None:
    (mics, loudspeakers, taps), seeds, most = early.shape, np.empty(len(decay)), MAX_DRIFT * (spectra.shape[1] - 1)
    for mic in range(mics):
        change, evidence, lag = _correct(
            weights[mic], variances[mic], trends[mic], spectra, residual_powers[mic], errors[0, mic], errors[1, mic]
        )
        renewals[mic] = min(max(renewals[mic] * np.exp(RENEWAL_STEP * evidence), RENEWAL_RANGE[0]), RENEWAL_RANGE[1])
        drifts[mic] = min(max(drifts[mic] + DRIFT_STEP * lag, -most), most)
        for part in range(len(decay)):
            last_taps = early[mic, part * loudspeakers // len(decay), -taps // 8 :]
            seeds[part] = SEED_SHARE * size / len(last_taps) * dot(last_taps, last_taps) * decay[part]
        largest = LARGEST_SHARE * rir_energies[mic] * decay
        _age(weights[mic], variances[mic], trends[mic], change, renewals[mic], drifts[mic], seeds, largest)
