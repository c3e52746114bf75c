"""How long the room rings: the reverberation time under which a few seconds of the bass are likeliest.

The bass rings longest, and changes least as the microphone moves.
"""

from functools import partial

import numpy as np

from streamrir.basics.machine.cores import on_both_cores
from streamrir.basics.settings import LONGEST_RIR_S, USUAL_DECAY_S
from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS, SHARP, Bank
from streamrir.methods.smooth.offline.likeliest import FIRST_NOISE, strongest
from streamrir.methods.smooth.offline.stretch import Stretch
from streamrir.methods.smooth.offline.subband import Band
from streamrir.methods.smooth.offline.travel import Travel

HEARD_S, SHORTEST_S = 4.0, 1.0  # of the recording
BANDS, PROBES = range(2, 14), 4  # 100 to 900 Hz
DECAYS_S = np.geomspace(USUAL_DECAY_S, LONGEST_RIR_S / prior.MODELLED_SHARE, 7)
SPEEDS_M_S = np.geomspace(0.015, 1.2, 6)
EARLY_TAPS = 4  # of a band, after lag 0; the direct sound and first reflections follow no decay
FIRST_PASSES, PASSES = 5, 2  # until the levels have settled, any later fit would be the likelier
DEAD_SHARE = 1e-3  # with less after those, the room is dead, and any later fit only finds it deader
EVIDENCE = 8.0  # log-likelihood that a longer decay must gain


def reverberation_time_s(feed: Array, mic: Array, samplerate: int) -> float:
    """Of lined-up (loudspeakers, samples) and (samples,), and no less than the usual. Their loudest part is used."""
    bank, history = Bank(samplerate, SHARP), round(LONGEST_RIR_S * samplerate)
    frames = min(round(HEARD_S * samplerate), len(mic))
    energies = np.r_[0, np.cumsum(np.square(feed, dtype=float).sum(axis=0))]
    first = int(np.argmax(energies[frames:] - energies[: len(energies) - frames]))
    feed, mic = np.pad(feed, ((0, 0), (history, 0)))[:, first : first + history + frames], mic[first : first + frames]
    if frames < SHORTEST_S * samplerate or not (feed.any() and mic.std()):
        return USUAL_DECAY_S
    if not first:  # what was played before the recording began is not known, so let that sound die first
        skipped = min(frames // 4, history)
        feed, mic = feed[:, skipped:], mic[skipped:]
    stretch = Stretch(feed, (mic - mic.mean())[None], bank, [])
    bands = [stretch.band(at, 1) for at in BANDS]
    probes = [_Probe(stretch, BANDS[bands.index(each)], bank.step_s) for each in strongest(bands, PROBES)]
    ends_s = stretch.times_s[[0, -1]]
    travels = [Travel(ends_s, speed_m_s * (ends_s - ends_s[0])) for speed_m_s in SPEEDS_M_S]
    travel = travels[np.sum(on_both_cores(lambda probe: [*map(probe.band.fit, travels)], probes), axis=0).argmax()]

    found_s, best = USUAL_DECAY_S, -np.inf
    for decay_s in DECAYS_S:
        passes = FIRST_PASSES if best == -np.inf else PASSES
        likelihood = sum(on_both_cores(partial(_Probe.fit, travel=travel, decay_s=decay_s, passes=passes), probes))
        if not likelihood > best + EVIDENCE:
            break
        found_s, best = float(decay_s), likelihood
        if max(probe.late_share for probe in probes) < DEAD_SHARE:
            break
    return found_s


class _Probe:
    """One band, with as many taps as the decay that is being tried needs."""

    def __init__(self, stretch: Stretch, at: int, step_s: float) -> None:
        self._stretch, self._at, self._step_s = stretch, at, step_s
        self.band, decay = self._band_for(DECAYS_S[len(DECAYS_S) // 2])
        self.band.variances, self.band.noise = decay.ravel(), FIRST_NOISE

    @property
    def late_share(self) -> float:
        variances = self.band.variances.reshape(self.band.loudspeakers, -1)
        return float(variances[:, PRECURSORS + EARLY_TAPS + 1 :].sum() / variances.sum())

    def fit(self, travel: Travel, decay_s: float, passes: int) -> float:
        """The log-likelihood once the noise, the early taps and the level of this decay have been fitted."""
        before, early = self.band.variances.reshape(self.band.loudspeakers, -1), PRECURSORS + EARLY_TAPS + 1
        noise, (self.band, variances) = self.band.noise, self._band_for(decay_s)
        variances *= before[:, early:].sum() / variances[:, early:].sum()
        variances[:, :early] = before[:, :early]
        self.band.variances, self.band.noise = variances.ravel(), noise
        is_late = np.tile(np.arange(variances.shape[1]) >= early, len(variances))
        for _ in range(passes):
            self.band.fit(travel)
            used, allowed = (np.where(is_late, each[is_late].sum(), each) + TINY for each in self.band.refine())
            self.band.variances = self.band.variances * used / allowed
        return self.band.fit(travel)

    def _band_for(self, decay_s: float) -> tuple[Band, Array]:
        count = min(PRECURSORS + round(decay_s / self._step_s), self._stretch.count)
        band = self._stretch.band(self._at, count)
        return band, np.tile(prior.decay(count, self._step_s, decay_s) / band.loudspeakers, (band.loudspeakers, 1))
