"""The whole echo path of one microphone, as a Kalman filter with a full covariance in each narrow band.

Frames are two blocks long, so bands lie 31 Hz apart at any sample rate. In a band, with the feed's last frames
x (taps,), of one loudspeaker after another, the weights g and the error e:

    P += Q        C = P x*        S = xᵀ C + R        g += C e / S        P −= C Cᴴ / S

The bands only say how to correct the path. They are joined into one impulse response, and e comes from filtering
the feed with that, so the approximations of the band model set no floor and add no latency.

Q is a share q of the path's own power. q climbs the likelihood: it rises while the errors point along what a
larger q would have added to g, which is carried along as ψ.
"""

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.basics.signals import Array
from streamrir.basics.spectra import fade, power, smoothed
from streamrir.basics.taps import fitted, slide
from streamrir.methods.echo.loops import carry, correct, delay, downdate, join, predict, weighted_powers
from streamrir.methods.echo.tuning import POWER_REACH, START_RENEWAL, drift_step, heed_votes, renew, weigh_errors
from streamrir.methods.level import Level

MOST_TAPS = 32  # half a second; the cost grows with the square
LEAD_SHARE = 3 / 16  # of a block, before the first tap's centre: where the aligner puts the direct sound
RISE_SHARE = 1 / 8  # over which the response fades in; a hard edge would leak a loud band into all others
FALL_SHARE = 7 / 8  # over which a frame fades out; shorter heeds the newest samples more, and leaks more
DECAY_DB_A_TAP = 1.6  # the prior: a reverberation time of 0.6 s
NEW_SHARE = 0.7  # of a frame's information; frames overlap, so each tells less than it seems to

LEVEL_REACH = 2  # bands on each side over which levels are pooled
LEVEL_POOLING = 1e-6  # a band with less than this share of the mean evidence takes the common level
KNOWN_DOUBT = 0.01  # of a resumed path's power
MOVED_DOUBT = 0.3  # of the prior, when the path has moved by whole taps
SENSITIVITY_MEMORY = 0.8  # a block
MAX_DRIFT = 1e-3  # clocks are at most a few hundred ppm apart


def frame_window(block: int) -> Array:
    fall = round(FALL_SHARE * block)
    return fade(2 * block - fall, 0, fall)


class BandFilter:
    def __init__(self, block: int, length: int, loudspeakers: int) -> None:
        """Models about `length` samples."""
        self._block, self.lead = block, round(LEAD_SHARE * block)
        taps = int(np.clip(-(-length // block), 2, MOST_TAPS))
        self.length = self.lead + taps * block
        self._prior = 10 ** (-DECAY_DB_A_TAP * np.arange(taps) / 10) * (1 + (np.arange(taps) == 0))
        self._prior = np.tile(self._prior / self._prior.sum() / loudspeakers, loudspeakers)
        bands, self._apart = block + 1, (loudspeakers, taps, block + 1)
        # Which frames make up the feed's power, and the power whose echo is surely in the newest frame.
        self._feed_shares = np.array([self._prior, np.tile(np.arange(taps) == 0, loudspeakers) / loudspeakers])
        taps *= loudspeakers
        self._crossfade = fade(block).copy()
        self._feed, self._weights, self._cross = np.zeros((3, taps, bands), np.complex64)  # x, g, C
        self._sensitivities, self._newest_pull = np.zeros((2, taps, bands), np.complex64)  # ψ, and its next term
        self._covariances = np.zeros((taps, taps, bands), np.float32)  # see `loops`
        self._variances = self._covariances.reshape(taps**2, bands)[:: taps + 1]
        self._noise = np.zeros(bands)  # R
        self._renewal = np.full(bands, START_RENEWAL)
        self._level = Level(bands, pooling=LEVEL_POOLING)
        self.drift = 0.0  # samples a block

    @property
    def response(self) -> Array:
        """(loudspeakers, length): each tap's bands make a piece of it, and the pieces are crossfaded."""
        response = join(irfft(self._weights.reshape(self._apart)), self.lead, self._crossfade)
        rise = round(RISE_SHARE * self._block)
        response[:, :rise] *= fade(rise)
        return response

    def resume(self, response: Array) -> None:
        """Take this as the path, with little doubt."""
        self._replace(response)
        powers = smoothed(power(self._weights), POWER_REACH)
        self._covariances[:], self._variances[:] = 0, KNOWN_DOUBT * powers
        self._level.expect(powers.sum(axis=0) / 2)  # the pieces overlap
        self._renewal[:], self._noise[:] = START_RENEWAL, 0

    def slide(self, samples: int) -> None:
        """Move the path later. Correlations cannot follow it, and variances only while each tap keeps its piece."""
        self._replace(slide(self.response, samples))
        variances = self._variances.copy()
        if abs(samples) > self._block / 2:
            variances = MOVED_DOUBT * np.outer(self._prior, self._level.energies)
        self._covariances[:], self._variances[:] = 0, variances

    def recall(self, frames: Array) -> None:
        """Take the spectra of the feed's last frames anew, (loudspeakers, taps, bands) and newest first."""
        self._feed[:] = frames.reshape(self._feed.shape)

    def advance(self, feed: Array) -> None:
        """Take the spectra of the feed's newest frame, `lead` samples late, and follow the drift."""
        frames = self._feed.reshape(self._apart)
        frames[:, 1:], frames[:, 0] = frames[:, :-1], feed
        delay(self._weights, self.drift)

    def learn(self, heard: Array) -> None:
        """Take the (2, bands) spectra of the newest frame of the mic, and of the mic less the sound of `response`."""
        error, powers = heard[1], np.concatenate([weighted_powers(self._feed, self._feed_shares), power(heard)])
        lost, rise = self._level.observe(smoothed(powers, LEVEL_REACH))
        if lost.any():
            for state in (self._weights, self._covariances, self._sensitivities, self._newest_pull, self._noise):
                state[..., lost] = 0
            self._renewal[lost], error[lost], powers[3, lost] = START_RENEWAL, heard[0, lost], powers[2, lost]
        levels = self._level.energies
        renewed, sizes = renew(self._covariances, power(self._weights), self._prior, self._renewal, levels, rise)
        explained = predict(self._covariances, self._feed, self._cross)
        inverses = weigh_errors(powers[3:], explained, self._noise)
        pulls = (error * inverses).astype(np.complex64)
        turns = correct(self._weights, self._cross, pulls)
        downdate(self._covariances, self._cross, NEW_SHARE * inverses)

        most = MAX_DRIFT * self._block
        self.drift = min(max(self.drift + drift_step(turns, sizes, explained * inverses, levels), -most), most)
        # The last frame shares its noise with this one, which is why its term of ψ waits a frame before it votes.
        carried = self._sensitivities, self._newest_pull
        heed_votes(
            carry(*carried, self._feed, self._cross, renewed, pulls, inverses, SENSITIVITY_MEMORY), self._renewal
        )

    def _replace(self, response: Array) -> None:
        padded = np.pad(fitted(response, self.length), ((0, 0), (self._block - self.lead, 0)))
        blocks = padded.reshape(len(padded), -1, self._block)
        self._weights[:] = rfft(np.concatenate([blocks[:, 1:], blocks[:, :-1]], axis=2)).reshape(self._weights.shape)
        self._sensitivities[:] = self._newest_pull[:] = 0
