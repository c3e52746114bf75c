"""The whole echo path of one microphone, as a subband Kalman filter with a full covariance in each band.

Frames are two blocks long, so bands lie 31 Hz apart at any sample rate. In a band, with the feed's last frames
x (taps,), of one loudspeaker after another, the weights g and the error e:

    P += Q        C = P x*        S = xᵀ C + R        g += C e / S        P −= C Cᴴ / S

It is delayless, in the closed-loop form of Morgan and Thi (1995): the bands only say how to correct the path. They are
joined into one impulse response, and e comes from filtering the feed with that, so the approximations of the band model
set no floor and add no latency. `hyperparameters` has Q and R.
"""

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.cancel.linear.hyperparameters import (
    FEED_FORGETTING,
    POWER_RADIUS,
    RUMBLE_BANDS,
    TUNING,
    add_process_noise,
    drift_evidence,
    innovation_precisions,
    learned_decay,
    tune_renewal,
)
from streamrir.cancel.linear.recursion import (
    advance_sensitivities,
    correct_covariance,
    correct_weights,
    cross_covariance,
    delay,
    overlap_add,
    weighted_powers,
)
from streamrir.dsp.responses import decay_envelope, resized, slide
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power
from streamrir.methods.adaptive.tail import corrected_drift
from streamrir.methods.path_gain import PREDICTED_FRACTION, PathGain
from streamrir.settings import LONGEST_BLOCK_S

MOST_TAPS = 32  # half a second; the cost grows with the square
LEAD_FRACTION = 3 / 16  # of a block, before the first tap's centre: where the aligner puts the direct sound
RISE_FRACTION = 1 / 8  # over which the response fades in; a hard edge would leak a loud band into all others
FALL_FRACTION = 0.8  # over which a frame fades out; shorter weights the newest samples more, and leaks more
NEW_FRACTION = 0.85  # of a frame's information; frames overlap, so each tells less than it seems to
RESUMED_ERROR = 0.01  # of a resumed path's power, as its variance
# What was learned under a feed that is this many times quieter was fitted to noise, unless it predicted the mic.
ONSET_RATIO = 30.0
# At most this much of a block's common delay correction goes into the drift, and less if the block tells less than
# those before it, as in double talk.
DRIFT_STEP, DRIFT_FORGETTING = 0.1, 0.95


def frame_window(block: int) -> Array:
    fall = round(FALL_FRACTION * block)
    return fade(2 * block - fall, 0, fall)


class _ColdStart:
    """Until the filter first predicts the mic, what it has learned may have been fitted to a quiet line's noise."""

    def __init__(self) -> None:
        self.is_over = False
        self._loudest_feed = 0.0
        self._energies = np.zeros(2)  # of the mic and of the error

    def is_onset(self, feed: Array) -> bool:
        if self.is_over:
            return False
        level = float(power(feed)[:, RUMBLE_BANDS:].sum())
        is_onset = level > ONSET_RATIO * self._loudest_feed
        self._loudest_feed = max(level, self._loudest_feed)
        if is_onset:
            self._energies[:] = 0
        return is_onset

    def judge(self, mic_and_error_powers: Array) -> None:
        if not self.is_over:
            self._energies = FEED_FORGETTING * self._energies + mic_and_error_powers[:, RUMBLE_BANDS:].sum(axis=1)
            mic_energy, error_energy = self._energies
            self.is_over = bool(error_energy < PREDICTED_FRACTION * mic_energy)


class SubbandFilter:
    def __init__(self, block: int, length: int, loudspeakers: int) -> None:
        """Models about `length` samples."""
        self._block = block
        self.lead = round(LEAD_FRACTION * block)
        taps = int(np.clip(-(-length // block), 2, MOST_TAPS))
        bands = block + 1
        self._by_loudspeaker = loudspeakers, taps, bands
        is_first = np.arange(taps) == 0
        decay = decay_envelope(LONGEST_BLOCK_S * np.arange(taps)) * (1 + is_first)
        usual_decay = np.tile(decay / decay.sum() / loudspeakers, loudspeakers)
        self._prior = usual_decay
        # Which frames make up the feed's power, and the power whose echo is surely in the newest frame.
        self._feed_weights = np.array([usual_decay, np.tile(is_first, loudspeakers) / loudspeakers])
        taps *= loudspeakers
        self._feed, self._weights, self._cross = np.zeros((3, taps, bands), np.complex64)  # x, g, C
        self._sensitivities = np.zeros((2, taps, bands), np.complex64)  # ψ, and its next term
        self._covariances = np.zeros((taps, taps, bands), np.float32)  # see `recursion`
        self._noise, self._renewal = np.zeros((2, bands))  # R and q
        self.misadjustment = np.zeros(bands)  # xᵀ C
        self._feed_levels = np.zeros(bands)  # amplitudes, lately; they weight the bands where those are pooled
        self.drift = 0.0  # samples a block
        self._drift_curvature = 0.0
        self._cold_start = _ColdStart()
        self._restart()

    @property
    def length(self) -> int:
        return self.lead + self._by_loudspeaker[1] * self._block

    @property
    def _variances(self) -> Array:
        """A view of P's diagonal."""
        taps, _, bands = self._covariances.shape
        return self._covariances.reshape(taps**2, bands)[:: taps + 1]

    @property
    def renewal(self) -> float:
        """q, as a geometric mean over the bands."""
        return float(np.exp(np.log(self._renewal) @ self._feed_levels / (self._feed_levels.sum() + TINY)))

    @property
    def response(self) -> Array:
        """(loudspeakers, length): each tap's bands make a piece of it, and the pieces are crossfaded."""
        response = overlap_add(irfft(self._weights.reshape(self._by_loudspeaker)), self.lead, fade(self._block))
        rise = round(RISE_FRACTION * self._block)
        response[:, :rise] *= fade(rise)
        return response

    def resume(self, response: Array) -> None:
        """Take this as the path, with little variance."""
        self._replace(response)
        powers = moving_average(power(self._weights), POWER_RADIUS)
        self._covariances[:] = 0
        self._variances[:] = RESUMED_ERROR * powers
        self._path_gain.expect(powers.sum(axis=0) / 2)  # the pieces overlap
        self._renewal[:] = TUNING.initial
        self._noise[:] = 0
        self._cold_start.is_over = True

    def slide(self, samples: int) -> None:
        """Move the path later. Correlations cannot follow it, and variances only while each tap keeps its piece."""
        self._replace(slide(self.response, samples))
        variances = self._variances.copy()
        if abs(samples) > self._block / 2:
            variances = np.outer(self._prior, self._path_gain.energies)
        self._covariances[:] = 0
        self._variances[:] = variances

    def recall(self, frames: Array) -> None:
        """Take the spectra of the feed's last frames anew, (loudspeakers, taps, bands) and newest first."""
        self._feed[:] = frames.reshape(self._feed.shape)

    def advance(self, feed: Array, blocks: int = 1) -> None:
        """Take the spectra of the feed's newest frame, `lead` samples late, and follow so many blocks' drift."""
        frames = self._feed.reshape(self._by_loudspeaker)
        frames[:, 1:] = frames[:, :-1]
        frames[:, 0] = feed
        delay(self._weights, blocks * self.drift)
        self.is_cold = False
        if self._cold_start.is_onset(feed):
            self._restart()

    def learn(self, spectra: Array) -> None:
        """Take the (2, bands) spectra of the newest frame of the mic, and of the mic less the sound of `response`."""
        mic, error = spectra
        powers = np.concatenate([weighted_powers(self._feed, self._feed_weights), power(spectra)])
        self._cold_start.judge(powers[2:])
        diverged, rises = self._path_gain.update(powers)
        if diverged.any():
            self._forget(diverged)
            error[diverged], powers[3, diverged] = mic[diverged], powers[2, diverged]
        gains = self._path_gain.energies
        tap_powers = power(self._weights)
        self._prior = learned_decay(tap_powers, gains, powers[1], self._feed_levels, self._feed_weights[0])
        renewed, sizes = add_process_noise(self._covariances, tap_powers, self._prior, self._renewal, gains, rises)
        self.misadjustment = explained = cross_covariance(self._covariances, self._feed, self._cross)
        precisions = innovation_precisions(powers[3:], explained, self._noise)
        solved = (error * precisions).astype(np.complex64)
        phases = correct_weights(self._weights, self._cross, solved)
        correct_covariance(self._covariances, self._cross, NEW_FRACTION * precisions)

        slope, curvature = drift_evidence(phases, sizes, explained * precisions, gains)
        self._drift_curvature = max(DRIFT_FORGETTING * self._drift_curvature + curvature, curvature / DRIFT_STEP)
        correction = slope / (self._drift_curvature + TINY)
        self.drift = corrected_drift(self.drift, correction, self._block)
        # The last frame shares its noise with this one, which is why its term of ψ waits a frame before it is scored.
        frame = self._feed, self._cross, renewed, solved, precisions
        tune_renewal(advance_sensitivities(*self._sensitivities, *frame, TUNING.forgetting), self._renewal)

    def _restart(self) -> None:
        self._forget(slice(None))
        self._path_gain = PathGain(len(self._noise), in_bands=True)
        self.drift = self._drift_curvature = 0.0
        self.is_cold = True  # it knew nothing before this block

    def _forget(self, bands: Array | slice) -> None:
        for state in (self._weights, self._covariances, self._sensitivities, self._noise):
            state[..., bands] = 0
        self._renewal[bands] = TUNING.initial

    def _replace(self, response: Array) -> None:
        padded = np.pad(resized(response, self.length), ((0, 0), (self._block - self.lead, 0)))
        blocks = padded.reshape(len(padded), -1, self._block)
        pieces = np.concatenate([blocks[:, 1:], blocks[:, :-1]], axis=2)
        self._weights[:] = rfft(pieces).reshape(self._weights.shape)
        self._sensitivities[:] = 0
