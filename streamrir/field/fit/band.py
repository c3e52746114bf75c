"""Fitting one band of one microphone: its modes, its prior, and the rounds of the regression."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.field.fit.modes import Modes, modes_along
from streamrir.field.fit.regression import NOISE_RANGE, BandRegression, Prior
from streamrir.field.fit.stretches import LEAD_TAPS, Kept, ModesAt, Stretch, stretches
from streamrir.field.scan import Scan
from streamrir.methods.subband import prior
from streamrir.motion.log import Log

TOP_FRACTION = 0.4  # of the band's rate above its middle, up to which the modes serve
LEVEL_FLOOR = 0.1  # of a band's power; the echo is first taken to have so much, however loud the noise
LOUDEST_BAND = 10.0  # times the typical band; where the feed is too weak to tell, the RIR is thought no louder
STRONG_FRACTION = 0.1  # of the feed's median band, in the bands that show what is typical
FIRST_NOISE = 0.05  # of a band's power
PRECURSOR_POWER = 0.03  # of the first tap's, a tap before it; they then fall as a sinc does
LEAST_RATIO = 0.02  # later taps are left out if the whole scan would lift none to this times its noise, ...
SPARE_TAPS = 4  # ... but for so many
MOST_ROUNDS = 5  # of learning the prior, ...
SETTLED = 1.6  # ... which go on while its noise or its level moves by this factor


class Guess(NamedTuple):
    """What a band hands on to the next."""

    decay: Array  # (loudspeakers, taps): the fraction of the power in each
    noise_power: float | None = None

    @classmethod
    def first(cls, scan: Scan) -> "Guess":
        later = prior.decay(scan.taps + prior.PRECURSORS, scan.bank.step_s, scan.decay_s)[prior.PRECURSORS :]
        earlier = later[0] * np.r_[PRECURSOR_POWER / np.arange(LEAD_TAPS - 1, 0, -1) ** 2, 1]
        decay = np.tile(np.r_[earlier, later], (scan.channels.loudspeakers, 1))
        return cls(decay / decay.sum())


class Band(NamedTuple):
    scan: Scan
    number: int
    mic: int

    @property
    def hertz(self) -> float:
        """Of its middle."""
        return self.number * self.scan.bank.design.core / self.scan.bank.step_s

    @property
    def wavenumber(self) -> float:
        travelling = 2 * np.pi * (self.hertz + TOP_FRACTION / self.scan.bank.step_s) / SOUND_SPEED_M_S
        return float(np.hypot(travelling, self.scan.near_field))

    @property
    def mic_power(self) -> float:
        return self.scan.mic_power(self.number, self.mic)

    @property
    def gain(self) -> float:
        """Takes its taps back to the recording's scale."""
        return float(np.sqrt(self.mic_power / self.scan.feed_power(self.number)))

    def modes(self, path_m: Array) -> Modes | None:
        """None if the region is too large for this band."""
        return modes_along(path_m, self.wavenumber)

    def prior(self, modes: int, guess: Guess | None = None) -> Prior:
        guess = guess or Guess.first(self.scan)
        noise = FIRST_NOISE if guess.noise_power is None else guess.noise_power / self.mic_power
        noise = float(np.clip(noise, *NOISE_RANGE))
        variances = guess.decay * min(max(1 - noise, LEVEL_FLOOR), self._most_level())
        variances *= self.scan.channels.loudspeakers
        is_heard = variances.max(axis=0) * len(self.scan.rows) / modes > LEAST_RATIO * noise
        return Prior(variances[:, : max(np.flatnonzero(is_heard).max(initial=0), LEAD_TAPS) + SPARE_TAPS], noise)

    def stretches(self, modes_at: ModesAt, prior: Prior) -> Kept[Stretch]:
        return stretches(self.scan, self.number, self.mic, modes_at, prior.variances.shape[1])

    def learned(self, modes_at: ModesAt, first: Prior, posterior_samples: int = 1) -> BandRegression:
        """Fitted with the gaps held out, and with the prior that this gives."""
        regression = BandRegression(self.stretches(modes_at, first), first, posterior_samples, seed=self.number)
        for _ in range(MOST_ROUNDS):
            before = regression.prior
            regression.solve(holds_out=True)
            regression.learn()
            after = regression.prior
            changes = after.noise / before.noise, after.variances.sum() / before.variances.sum()
            if np.abs(np.log(changes)).max() < np.log(SETTLED):
                break
        return regression

    def handed_on(self, guess: Guess, learned: Prior) -> Guess:
        """Half of what it learned, as each band's first taps are its own."""
        decay = guess.decay.copy()
        taps = learned.variances.shape[1]
        rescaled = learned.variances * (decay[:, :taps].sum() / learned.variances.sum())
        decay[:, :taps] = (decay[:, :taps] + rescaled) / 2
        return Guess(decay, learned.noise * self.mic_power)

    def _most_level(self) -> float:
        feed_powers = self.scan.powers[:, : self.scan.channels.loudspeakers].sum(axis=1)
        median = np.quantile(feed_powers, 0.5, weights=feed_powers, method="inverted_cdf")
        ratios = (self.scan.powers[:, self.scan.channels.loudspeakers + self.mic] + TINY) / (feed_powers + TINY)
        typical = np.quantile(np.sqrt(ratios[feed_powers >= STRONG_FRACTION * median]), 0.75)
        return float(LOUDEST_BAND * (typical / self.gain) ** 2)


def modes_by_time(modes: Modes, log: Log, covers: Callable[[Array], Array] | None = None) -> ModesAt:
    """At the times that the log covers, unless others are given."""
    return lambda times_s: np.where((covers or log.covers)(times_s)[:, None], modes.at(log.at(times_s)), np.nan)
