"""The delay rate that all parts of a response have in common, over a stretch of audio.

A mic clock that runs fast by ε delays everything alike. To first order, with h′ the slope of the RIR:

    y(t) = (x ∗ h)(t) − ε t (x ∗ h′)(t) + noise

The fit is by Gauss-Newton steps, with h eliminated by variable projection (Golub and Pereyra 1973). Moments with a
large residual count for less, which trims a rest to where it is one.

Motion can pass for drift, so two more things count as error. One is what the fit leaves of the reflections, which fast
motion smears. The other is how far their rates differ from the direct sound's and with time, as in slow motion they do.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from streamrir.dsp import conjugate_gradients
from streamrir.dsp.resampling import on_other_clock
from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power
from streamrir.motion.arrivals import onset
from streamrir.settings import MAX_CLOCK_PPM

LONGEST_RIR_S = 0.4  # the rest counts as noise
SAMPLES_A_TAP = 1.8  # at least
LEAST_FREE_FRACTION = 0.1  # of the samples must count beyond the taps, or else the taps fit whatever moves
WORST_ERROR_PPM = 2.0  # no figure is given with more
DIRECT_S = 0.0025  # after the onset
REFLECTED_PARTS = 8  # in fewer, the reflections' own rates average out
LEAST_REFLECTED = 0.01  # of the energy; with less, a move along the direct sound passes for drift
HOPELESS = 0.25  # of the reflections' sound, if it is left unexplained
PROGRESS = 0.7  # of that, which each step must get below while it is too much for a figure
UNEXPLAINED_PPM = 30.0  # the error that is added for all of it, as what is left may be motion
FEWEST_STEPS, MOST_STEPS, CG_STEPS = 2, 8, 20
RIDGE = 1e-4  # of the feed's mean power
# The mic's spectrum is flattened down to this fraction of its mean above the rumble; the rest may be noise.
FLATTENED_TO, RUMBLE_HZ = 0.1, 100.0
SMOOTHING_HZ = 40.0  # on each side, of that spectrum
SMOOTHING_S = 0.01  # likewise, of the residual's power
ALIASED_FRACTION = 0.08  # of the band, at its top, where no resampler is exact; as much again fades out
OUTLIER_RATIO = 1.5  # of the residual's median power
CHANCE = 2.0  # times its variance, by which a part's rate may differ before that counts


class Rate(NamedTuple):
    ppm: float
    error_ppm: float  # one standard deviation


def fit_rate(feed: Array, mic: Array, samplerate: int, first_ppm: float, is_still: bool) -> Rate | None:
    """`feed` is (loudspeakers, samples), ends with the mic, and begins `LONGEST_RIR_S` earlier."""
    taps = min(feed.shape[1] - len(mic), int(len(mic) / SAMPLES_A_TAP / len(feed)))
    size = next_fast_len(len(mic) + taps, real=True)
    edge = round(2 * SMOOTHING_S * samplerate)
    inside = np.pad(fade(edge, len(mic) - 4 * edge, edge), edge) * (moving_average(mic != 0, edge // 4) > 0.5)
    mic = mic - mic.mean(dtype=float)
    times = -1e-6 * (np.arange(len(mic)) - len(mic) / 2)  # the advance for each ppm
    flattening = _flattening(rfft(mic * inside, size), size / samplerate)
    feed_spectra = rfft(feed[:, -len(mic) - taps :], size) * flattening
    moments = inside
    ppm = first_ppm
    most_unexplained = HOPELESS
    for step in range(1, MOST_STEPS + 1):
        if (degrees_of_freedom := moments.sum() - taps * len(feed)) < LEAST_FREE_FRACTION * len(mic):
            return None
        steady = on_other_clock(np.pad(mic, (0, edge))[:, None], ppm, -ppm * times[0])[: len(mic), 0]
        regression = _Regression(feed_spectra, size, taps, moments)
        (rirs,), (residual,) = regression.fit(irfft(rfft(steady, size) * flattening, size)[None, : len(mic)])
        slopes = regression.sound(_slopes_by_part(rirs, samplerate))
        scale = 0 if is_still else moments.sum() / degrees_of_freedom
        if step > 1 and scale and not scale * _unexplained(residual * moments, slopes * moments) < most_unexplained:
            return None  # the rate is nearly right by now, so another step would not explain the rest
        effects = regression.fit(times * slopes.sum(axis=0, keepdims=True))[1]
        change, error = _common_rate(effects * moments, residual * moments, degrees_of_freedom)
        ppm = ppm + change
        residual = residual - change * effects[0]
        unexplained = scale and scale * _unexplained(residual * moments, slopes * moments)
        if not (abs(ppm) < MAX_CLOCK_PPM and unexplained < most_unexplained):
            return None
        most_unexplained = max(PROGRESS * unexplained, WORST_ERROR_PPM / UNEXPLAINED_PPM)
        if step == MOST_STEPS or (step >= FEWEST_STEPS and abs(change) < error / 2):
            break
        levels = moving_average(residual**2, edge // 2)
        moments = inside * np.minimum(OUTLIER_RATIO * np.median(levels) / (levels + TINY), 1)
    if not is_still and error + UNEXPLAINED_PPM * unexplained < WORST_ERROR_PPM:
        halves = np.array([np.minimum(times, 0), np.maximum(times, 0)])
        for parts in (halves * slopes.sum(axis=0), times * slopes):
            own_effects = regression.fit(parts)[1]
            error = max(error, _common_rate(own_effects * moments, residual * moments, degrees_of_freedom)[1])
    error += UNEXPLAINED_PPM * unexplained
    return Rate(ppm, error) if error < WORST_ERROR_PPM else None


def _flattening(spectrum: Array, bins_a_hertz: float) -> Array:
    powers = moving_average(power(spectrum), round(SMOOTHING_HZ * bins_a_hertz))
    edge = round(ALIASED_FRACTION * len(powers))
    passed = np.pad(fade(0, len(powers) - 2 * edge, edge), (0, edge))
    return passed / np.sqrt(powers + FLATTENED_TO * powers[round(RUMBLE_HZ * bins_a_hertz) :].mean() + TINY)


def _unexplained(residual: Array, slopes: Array) -> float:
    """The energy of the residual over that of the reflections' sound, each by its slope, as that shows a delay."""
    reflected = power(slopes[1:]).sum()
    return power(np.diff(residual)).sum() / reflected if reflected > LEAST_REFLECTED * power(slopes).sum() else np.inf


class _Regression:
    """Weighted least squares for RIRs, by conjugate gradients with a circulant preconditioner (Strang 1986)."""

    def __init__(self, feed_spectra: Array, size: int, taps: int, moments: Array) -> None:
        self._size = size
        self._taps = taps
        self._weights = np.square(moments, dtype=np.float32)
        self._spectra = (feed_spectra / np.sqrt(power(feed_spectra).mean() + TINY)).astype(np.complex64)
        self._inverse = (1 / (moving_average(power(self._spectra), size // taps) + RIDGE)).astype(np.float32)

    def sound(self, rirs: Array) -> Array:
        """(n, samples) from (n, loudspeakers, taps)."""
        whole = irfft((rfft(rirs, self._size) * self._spectra).sum(axis=1), self._size)
        return whole[:, self._taps : self._taps + len(self._weights)]

    def fit(self, signals: Array) -> tuple[Array, Array]:
        """The RIRs that best explain each of (n, samples), and what they leave."""
        scales = np.sqrt(np.mean(signals**2, axis=1, keepdims=True)) + TINY
        targets = self._correlate((signals / scales).astype(np.float32))
        system = conjugate_gradients.System(self._normal_matrix, self._preconditioner, is_batch=True)
        rirs = system.solve(targets, CG_STEPS)
        return rirs * scales[..., None], signals - self.sound(rirs) * scales

    def _normal_matrix(self, rirs: Array) -> Array:
        return self._correlate(self.sound(rirs)) + np.float32(RIDGE) * rirs

    def _preconditioner(self, rirs: Array) -> Array:
        return irfft(rfft(rirs, self._size) * self._inverse, self._size)[..., : self._taps]

    def _correlate(self, signals: Array) -> Array:
        spectra = rfft(np.pad(signals * self._weights, ((0, 0), (self._taps, 0))), self._size)
        return irfft(spectra[:, None] * self._spectra.conj(), self._size)[..., : self._taps]


def _slopes_by_part(rirs: Array, samplerate: int) -> Array:
    """h′ as (parts, loudspeakers, taps): the direct sound, and then stretches of the reflections with equal energy."""
    taps = rirs.shape[1]
    slopes = irfft(rfft(rirs, 2 * taps) * 2j * np.pi * rfftfreq(2 * taps))[:, :taps]
    is_reflected = np.arange(taps) > np.array([[onset(each)] for each in slopes]) + DIRECT_S * samplerate
    reflected = np.cumsum(np.sum(power(slopes) * is_reflected, axis=0)) + TINY
    part = np.ceil(REFLECTED_PARTS * (reflected / reflected[-1])) * is_reflected
    return slopes * (part == np.arange(REFLECTED_PARTS + 1)[:, None, None])


def _common_rate(effects: Array, residual: Array, degrees_of_freedom: float) -> tuple[float, float]:
    """The rate that fits all effects best, and its error: from the noise, and from how far their own rates differ."""
    gram = effects @ effects.T + TINY * np.eye(len(effects))
    products = effects @ residual
    common = products.sum() / gram.sum()
    covariance = np.linalg.pinv(gram)
    noise = residual @ residual / degrees_of_freedom
    excess = np.mean((covariance @ products - common) ** 2 - CHANCE * noise * covariance.diagonal())
    return float(common), float(np.sqrt(noise / gram.sum() + max(excess, 0)))
