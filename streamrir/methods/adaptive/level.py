"""How large the RIR should be, judged from signal levels alone, and whether the estimate is lost."""

import numpy as np

from streamrir.basics.signals import TINY, Array

LEVEL_MEMORY = 0.996  # a block; 4 s, to see across the pauses of speech
ENERGY_RANGE = (1e-20, 1e20)  # keeps float32 clear of its limits when one signal is all but silent
# An estimate whose residual is this many times louder than the mic is worse than none. An unrelated
# RIR gives 2 and is mended by tracking; what was fitted to the noise under a silent feed gives far more.
LOST_RATIO = 3.0
LOST_MEMORY = 0.65  # a block; enough that one unlucky block of double talk does not count
LOST_AT_ONCE_RATIO = 100.0  # in a single block, as when the gain is turned far down
# When the feed stops in a quiet room, even a good model's leftovers outweigh the mic. So neither counts
# unless the feed is near its recent peak, which is held about as long as the tail lasts.
FEED_ON_SHARE, PEAK_MEMORY = 0.5, 0.9
# An estimate is also lost if it predicts under half of the mic as the feed comes in 20 dB above all before it.
PREDICTED_RATIO, ONSET_RATIO = 0.5, 100.0
LATE_ECHO_MARGIN = 10.0  # at an onset, one block underrates the RIR, as the echo is still on its way


class Level:
    def __init__(self, mics: int) -> None:
        self.rir_energies = np.zeros(mics)  # about |h|²; the scale that makes the tracker independent of level
        self._cross, self._feed = np.zeros(mics), 0.0
        self._error_power, self._mic_power = np.zeros(mics), np.zeros(mics)
        self._recent_peak = 0.0  # of the feed's power
        self._learned_at = np.zeros(mics)  # the loudest feed power that the estimate is known to hold for

    def expect(self, rir_energies: Array) -> None:
        """Start from known RIRs."""
        self.rir_energies = rir_energies.astype(float)
        self._learned_at[:] = np.inf

    def observe(self, feed: Array, mic: Array, errors: Array) -> Array:
        """Take a block, and say for each microphone whether its estimate is lost."""
        feed_power = float(feed @ feed) / len(feed)
        mic_power = np.vecdot(mic, mic).astype(float) / mic.shape[1]
        # A regression of mic power on feed power, so that loud passages count and pauses do not.
        self._cross = LEVEL_MEMORY * self._cross + feed_power * mic_power
        self._feed = LEVEL_MEMORY * self._feed + feed_power**2
        self.rir_energies = np.clip(self._cross / (self._feed + TINY**2), *ENERGY_RANGE)

        self._mic_power = LOST_MEMORY * self._mic_power + mic_power
        error_power = np.vecdot(errors, errors) / mic.shape[1]
        self._error_power = LOST_MEMORY * self._error_power + error_power
        lost = (self._error_power > LOST_RATIO * self._mic_power) | (error_power > LOST_AT_ONCE_RATIO * mic_power)
        newest = feed[-mic.shape[1] :]
        newest_power = float(newest @ newest) / len(newest)
        self._recent_peak = max(PEAK_MEMORY * self._recent_peak, newest_power)
        lost &= newest_power >= FEED_ON_SHARE * self._recent_peak
        predicted = self._error_power < PREDICTED_RATIO * self._mic_power
        lost |= ~predicted & (feed_power > ONSET_RATIO * self._learned_at)
        self._learned_at = np.where(lost | predicted, np.maximum(self._learned_at, feed_power), self._learned_at)
        if lost.any():  # the levels of the past are then in doubt too
            self._error_power[lost] = self._mic_power[lost] = mic_power[lost]
            now = np.clip(mic_power / (feed_power + TINY), *ENERGY_RANGE)
            self.rir_energies = np.where(lost, np.minimum(now * LATE_ECHO_MARGIN, self.rir_energies), self.rir_energies)
            self._cross, self._feed = self.rir_energies * feed_power**2, feed_power**2
        return lost
