"""The reverberation time, by maximum likelihood on a few seconds of the bass.

The bass rings longest, and changes least as the microphone moves.
"""

from functools import partial

import numpy as np

from streamrir.dsp.signals import Array
from streamrir.machine import on_both_cores
from streamrir.methods.evidence import evidence_update
from streamrir.methods.offline.gaussian_process import BandProcess
from streamrir.methods.offline.hyperparameters import FIRST_NOISE, strongest
from streamrir.methods.offline.kernel import DiffuseKernel
from streamrir.methods.offline.segment import Segment
from streamrir.methods.subband import prior
from streamrir.methods.subband.filter_bank import PRECURSORS, SHARP, FilterBank
from streamrir.settings import DEFAULT_DECAY_S, LONGEST_RIR_S

LONGEST_S, SHORTEST_S = 4.0, 1.0  # of the recording
BANDS = range(2, 14)  # 100 to 900 Hz
TEST_BANDS = 4  # of those
DECAYS_S = np.geomspace(DEFAULT_DECAY_S, LONGEST_RIR_S / prior.MODELLED_FRACTION, 7)
SPEEDS_M_S = np.geomspace(0.015, 1.2, 6)
EARLY_TAPS = 4  # of a band, after lag 0; the direct sound and first reflections follow no decay
FIRST_PASSES, PASSES = 5, 2  # until the levels have settled, any later fit would have the higher likelihood
DEAD_FRACTION = 1e-3  # with less after those, the room is dead, and any later fit only finds it deader
LEAST_GAIN = 8.0  # log-likelihood that a longer decay must gain


def reverberation_time_s(feed: Array, mic: Array, samplerate: int) -> float:
    """Of lined-up (loudspeakers, samples) and (samples,), and no less than the usual. Their loudest part is used."""
    bank = FilterBank(samplerate, SHARP)
    history = round(LONGEST_RIR_S * samplerate)
    frames = min(round(LONGEST_S * samplerate), len(mic))
    energies = np.r_[0, np.cumsum(np.square(feed, dtype=float).sum(axis=0))]
    first = int(np.argmax(energies[frames:] - energies[: len(energies) - frames]))
    feed = np.pad(feed, ((0, 0), (history, 0)))[:, first : first + history + frames]
    mic = mic[first : first + frames]
    if frames < SHORTEST_S * samplerate or not (feed.any() and mic.std()):
        return DEFAULT_DECAY_S
    if not first:  # what was played before the recording began is not known, so let that sound die first
        skipped = min(frames // 4, history)
        feed, mic = feed[:, skipped:], mic[skipped:]
    segment = Segment(feed, (mic - mic.mean())[None], bank, [])
    bands = [segment.band(at, 1) for at in BANDS]
    test_bands = [_TestBand(segment, BANDS[bands.index(each)], bank.step_s) for each in strongest(bands, TEST_BANDS)]
    ends_s = segment.times_s[[0, -1]]
    kernels = [DiffuseKernel(ends_s, speed_m_s * (ends_s - ends_s[0])) for speed_m_s in SPEEDS_M_S]
    by_band = on_both_cores(lambda test_band: [*map(test_band.band.fit, kernels)], test_bands)
    kernel = kernels[np.sum(by_band, axis=0).argmax()]

    found_s = DEFAULT_DECAY_S
    best = -np.inf
    for decay_s in DECAYS_S:
        passes = FIRST_PASSES if best == -np.inf else PASSES
        fit = partial(_TestBand.fit, kernel=kernel, decay_s=decay_s, passes=passes)
        log_likelihood = sum(on_both_cores(fit, test_bands))
        if not log_likelihood > best + LEAST_GAIN:
            break
        found_s = float(decay_s)
        best = log_likelihood
        if max(test_band.late_fraction for test_band in test_bands) < DEAD_FRACTION:
            break
    return found_s


class _TestBand:
    """One band, with as many taps as the decay that is being tried needs."""

    def __init__(self, segment: Segment, at: int, step_s: float) -> None:
        self._segment = segment
        self._at = at
        self._step_s = step_s
        self.band, decay = self._band_for(DECAYS_S[len(DECAYS_S) // 2])
        self.band.variances = decay.ravel()
        self.band.noise = FIRST_NOISE

    @property
    def late_fraction(self) -> float:
        variances = self.band.variances.reshape(self.band.loudspeakers, -1)
        return float(variances[:, PRECURSORS + EARLY_TAPS + 1 :].sum() / variances.sum())

    def fit(self, kernel: DiffuseKernel, decay_s: float, passes: int) -> float:
        """The log-likelihood once the noise, the early taps and the level of this decay have been fitted."""
        before = self.band.variances.reshape(self.band.loudspeakers, -1)
        early = PRECURSORS + EARLY_TAPS + 1
        noise = self.band.noise
        self.band, variances = self._band_for(decay_s)
        variances *= before[:, early:].sum() / variances[:, early:].sum()
        variances[:, :early] = before[:, :early]
        self.band.variances = variances.ravel()
        self.band.noise = noise
        is_late = np.tile(np.arange(variances.shape[1]) >= early, len(variances))
        for _ in range(passes):
            self.band.fit(kernel)
            evidence = self.band.evidence()
            energies, degrees_of_freedom = (np.where(is_late, each[is_late].sum(), each) for each in evidence)
            self.band.variances = self.band.variances * evidence_update(energies, degrees_of_freedom)
        return self.band.fit(kernel)

    def _band_for(self, decay_s: float) -> tuple[BandProcess, Array]:
        count = min(PRECURSORS + round(decay_s / self._step_s), self._segment.count)
        band = self._segment.band(self._at, count)
        return band, np.tile(prior.decay(count, self._step_s, decay_s) / band.loudspeakers, (band.loudspeakers, 1))
