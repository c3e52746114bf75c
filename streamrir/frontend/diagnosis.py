"""What is wrong with a feed and mic pair, in words."""

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.dsp.spectra import energies
from streamrir.frontend.delay.aligner import Aligner
from streamrir.frontend.delay.onset_estimator import Onset
from streamrir.jit import compiled
from streamrir.jit.layouts import Double, Matrix, ReadOnly, Strided
from streamrir.settings import Settings

SAME_SIGNAL_CORRELATION = 0.99999  # allows for 16-bit rounding
KEPT_FRACTION = 0.02  # of the feed's energy, below which too little is left at the working rate
AFTER_DIRECT_S = 0.002  # that the direct sound itself takes


class PairCheck:
    """Watches the lined-up signals for the mistakes that would otherwise give a confident, empty result."""

    def __init__(self, loudspeakers: int, rates: tuple[int, int], samplerate: int) -> None:
        """`rates` are those of the feed and the mic, before the working `samplerate`."""
        self._feed_rate, self._mic_rate = rates
        self._samplerate = samplerate
        self._sums = np.zeros((3, loudspeakers))  # Σ x², Σ x y and Σ y², with the first mic as y
        self._given_energy = 0.0

    def add_given(self, feed: Array) -> None:
        """Take the feed at its own rate."""
        if self._samplerate < self._feed_rate and len(feed):
            self._given_energy += self._samplerate / self._feed_rate * float(energies(feed[None])[0])

    def add(self, feed: Array, mic: Array) -> None:
        _add_products(feed, mic, self._sums)

    def warnings(self, onset: Onset | None, lags: range | None) -> list[str]:
        """`lags` are those that the taps cover, if the delay is fixed."""
        samplerate = self._samplerate
        feed_energies, products, mic_energies = self._sums
        if not feed_energies.any():
            return ["The feed is silent (all zeros), so there is nothing to track; check the file and its channel."]
        if np.any(np.abs(products) > SAME_SIGNAL_CORRELATION * np.sqrt(feed_energies * mic_energies)):
            return ["Feed and mic are the same signal, so there is no room in it; was the same file given twice?"]
        if feed_energies.sum() < KEPT_FRACTION * self._given_energy:
            remedy = "Give --samplerate native." if self._mic_rate > samplerate else "Record at a higher rate."
            return [
                f"Nearly all of the feed lies above {samplerate / 2000:g} kHz, so the working rate of {samplerate} Hz "
                f"removed it. {remedy}"
            ]
        if onset is None:
            return [
                "No echo of the feed was found in the mic signal, so the result means little. Check that the two are "
                "not unrelated, that the mic holds more than hum or noise, and that the feed is no steady tone. If one "
                "recording began seconds before the other, give --delay."
            ]
        found = []
        if onset.lag + onset.blur < -1:
            found.append(
                f"The mic is {-1000 * onset.lag / samplerate:.1f} ms ahead of the feed. If its recording did not "
                "start late, feed and mic are swapped; give the feed first."
            )
        if lags and not lags.start - onset.blur <= onset.lag + 1 < lags.stop:
            found.append(
                f"The direct sound comes {onset.lag} samples after the feed, outside the {len(lags)} taps from the "
                f"delay of {lags.start}. Leave the delay on auto."
            )
        return found


@compiled
def _add_products(feed: ReadOnly[Strided[Matrix]], mic: ReadOnly[Strided[Matrix]], sums: Double[Matrix]) -> None:
    for frame in range(len(feed)):
        for channel in range(feed.shape[1]):
            played, heard = np.float64(feed[frame, channel]), np.float64(mic[frame, 0])
            sums[0, channel] += played * played
            sums[1, channel] += played * heard
            sums[2, channel] += heard * heard


def beyond_the_taps(aligner: Aligner, settings: Settings) -> list[str]:
    """A warning if one of several loudspeakers is too far away."""
    if not (aligner.onset and aligner.spread):
        return []
    furthest_tap = aligner.onset.lag + aligner.spread - aligner.delay
    needed = furthest_tap + round(AFTER_DIRECT_S * settings.samplerate)
    if needed <= settings.taps:
        return []
    return [
        f"The furthest loudspeaker's direct sound comes at tap {furthest_tap}, and there are {settings.taps} taps. "
        f"Give --taps {2 * needed} or so."
    ]
