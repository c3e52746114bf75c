"""How long the room rings: the reverberation time under which a few seconds of the bass are likeliest.

The bass rings longest, and changes least as the microphone moves.
"""

import numpy as np

from streamrir.basics.settings import LONGEST_RIR_S, USUAL_DECAY_S
from streamrir.basics.signals import TINY, Array
from streamrir.methods.smooth import prior
from streamrir.methods.smooth.bank import PRECURSORS, SHARP, Bank
from streamrir.methods.smooth.offline.likeliest import FIRST_NOISE, strongest
from streamrir.methods.smooth.offline.stretch import Stretch
from streamrir.methods.smooth.offline.subband import Band, Travel

HEARD_S, SHORTEST_S = 4.0, 1.0  # of the recording
BANDS, PROBES = range(2, 14), 4  # 100 to 900 Hz
DECAYS_S = np.geomspace(USUAL_DECAY_S, LONGEST_RIR_S / prior.MODELLED_SHARE, 7)
SPEEDS_M_S = np.geomspace(0.01, 1.3, 8)
EARLY_TAPS = 4  # of a band, after lag 0; the direct sound and first reflections follow no decay
FIRST_PASSES, PASSES = 6, 2  # until the levels have settled, any later fit would be the likelier
EVIDENCE = 8.0  # log-likelihood that a longer decay must gain
NO_KNOWN_RIRS = 1.0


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
    stretch = Stretch(feed, mic - mic.mean(), bank, [])
    probes = strongest([stretch.band(at) for at in BANDS], PROBES)
    decays = [np.tile(prior.decay(stretch.count, bank.step_s, each), len(feed)) / len(feed) for each in DECAYS_S]
    is_late = np.tile(np.arange(stretch.count) > PRECURSORS + EARLY_TAPS, len(feed))
    ends_s = stretch.times_s[[0, -1]]
    travels = [Travel(ends_s, speed_m_s * (ends_s - ends_s[0])) for speed_m_s in SPEEDS_M_S]
    for band in probes:
        band.variances, band.noise = decays[len(decays) // 2], FIRST_NOISE
    travel = max(travels, key=lambda each: sum(band.fit(each, NO_KNOWN_RIRS) for band in probes))

    for band in probes:
        _fit_levels(band, travel, decays[0], is_late, FIRST_PASSES)
    found_s, best = USUAL_DECAY_S, -np.inf
    for decay_s, decay in zip(DECAYS_S, decays, strict=True):
        likelihood = sum(_fit_levels(band, travel, decay, is_late, PASSES) for band in probes)
        if not likelihood > best + EVIDENCE:
            break
        found_s, best = float(decay_s), likelihood
    return found_s


def _fit_levels(band: Band, travel: Travel, decay: Array, is_late: Array, passes: int) -> float:
    """The log-likelihood once the noise, the early taps and the level of this decay have been fitted."""
    level = band.variances[is_late].sum() / decay[is_late].sum()
    band.variances = np.where(is_late, level * decay, band.variances)
    for _ in range(passes):
        band.fit(travel, NO_KNOWN_RIRS)
        used, allowed = (np.where(is_late, each[is_late].sum(), each) + TINY for each in band.refine())
        band.variances = band.variances * used / allowed
    return band.fit(travel, NO_KNOWN_RIRS)
