"""One sound field from all the passes of a scan.

A room that does not change has one RIR at each place. In each band of the `filter_bank`, with r(t) from a log:

    y(t) = Σ_τ g(r(t), τ) x(t − τ) + noise        g(r, τ) = Σ_m φ_m(r) g(m, τ)

This is the offline smoother's Gaussian process, with the distance between places for the distance travelled, and in
the space of its weights: `modes` has the φ, and `regression` the posterior of the g. Each `band` learns its
decay and its noise, starting from those of a band below. `placing` gives the path, and `images` the prior mean.

Its plain numpy twin is in `tests/field/test_regression.py`.
"""

import math
import threading
from collections.abc import Callable
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, fftfreq, next_fast_len

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import power
from streamrir.field.fit.band import Band, Guess, modes_by_time
from streamrir.field.fit.late_echo import late_powers
from streamrir.field.fit.modes import Modes
from streamrir.field.fit.regression import BandRegression
from streamrir.field.fit.stretches import LEAD_TAPS
from streamrir.field.images import Images
from streamrir.field.scan import Scan
from streamrir.field.spectra import BandSpectra, FieldSpectra
from streamrir.machine import on_both_cores
from streamrir.motion.log import Log

CHAINS = 2  # of bands, each of which takes every other one
SAMPLED_MODES = 24  # a band with fewer gets more posterior samples, as each then says less of its error
MOST_POSTERIOR_SAMPLES = 4
MOST_VALUES = 2**26  # of all bands' spectra: half a gigabyte, and twice that while they are joined
CHANCE = 2.0  # times a posterior sample's error in the gaps; if the mic's is more, the model is wrong and errors grow
KEPT_FRACTION = 0.32  # of a band's rate, on each side of its middle; its core has faded out by then
PROFILE_PLACES = 24  # along the path, at which the response's length is judged
FAINTEST = 1e-7  # of the energy, that may come after the last tap
SHORTEST_S = 0.01  # of the RIRs


class FieldFit(NamedTuple):
    spectra: FieldSpectra
    lead: int  # taps before lag 0
    held_out_energies: Array  # (2, mics): of the mic in the gaps, and of the error in predicting it
    top_hz: float | None  # up to which it was fitted, if the region is too large for more
    late_fractions: Array  # of the power that was fitted, at each lag beyond the model's, in the mic that has most


class _Fitted(NamedTuple):
    """One band of one microphone. Spectra are of its core."""

    spectra: Array  # (1 + posterior samples, modes, loudspeakers, bins): the estimate, and those samples' errors
    prior_powers: Array  # (bins,)
    held_out_energies: Array
    late_powers: Array


def _modes_by_band(scan: Scan, log: Log) -> list[Modes]:
    """Of as many bands as the region and the memory allow."""
    path_m = scan.path_m(log)
    modes = list[Modes]()
    values = 0
    while len(modes) < scan.bank.bands and (found := Band(scan, len(modes), 0).modes(path_m)):
        values += (1 + _posterior_samples(found)) * found.size * math.prod(scan.channels) * _bins(scan)
        if values > MOST_VALUES:
            break
        modes.append(found)
    return modes


def _posterior_samples(modes: Modes) -> int:
    return int(np.clip(SAMPLED_MODES // modes.size, 1, MOST_POSTERIOR_SAMPLES))


def _bins(scan: Scan) -> int:
    """Of a band's spectrum."""
    return 2 * int(next_fast_len((LEAD_TAPS + scan.taps + scan.bank.design.synthesis_reach) // 2 + 1, real=True))


def fit_field(scan: Scan, log: Log, images: Images | None, on_progress: Callable[[float], None]) -> FieldFit:
    """Of what the images leave. `on_progress` takes the fraction that is done."""
    mics = range(scan.channels.mics)
    modes = _modes_by_band(scan, log)
    size = _bins(scan)
    stopped = threading.Event()
    fitted = dict[tuple[int, int], _Fitted]()
    costs = [each.size for each in modes]

    def fit_chain(chain: tuple[int, int]) -> None:
        guess = Guess.first(scan)
        mic, first = chain
        for number in takewhile(lambda _: not stopped.is_set(), range(first, len(modes), CHAINS)):
            band = Band(scan, number, mic)
            posterior_samples = _posterior_samples(modes[number])
            first_prior = band.prior(costs[number], guess)
            regression = band.learned(modes_by_time(modes[number], log), first_prior, posterior_samples)
            heard, missed, expected = band.mic_power * regression.held_out_energies()
            regression.solve(holds_out=False)
            spectra, prior_powers = _spectra(band, regression, size)
            spectra[1:] *= np.sqrt(max(missed / (CHANCE * expected + TINY), 1))
            fitted[number, mic] = _Fitted(
                spectra, prior_powers, np.array([heard, missed]), late_powers(band, regression)
            )
            guess = band.handed_on(guess, regression.prior)
            on_progress(sum(costs[each] for each, _ in list(fitted)) / sum(costs) / len(mics))

    def fit_or_stop(chain: tuple[int, int]) -> None:
        try:
            fit_chain(chain)
        except BaseException:  # such as Ctrl-C, which would wait for the other core's whole chain
            stopped.set()
            raise

    on_both_cores(fit_or_stop, list(product(mics, range(CHAINS))))
    by_band = [[fitted[number, mic] for mic in mics] for number in range(len(modes))]
    return _assembled(scan, modes, by_band, log, images)


def _assembled(
    scan: Scan, modes: list[Modes], by_band: list[list[_Fitted]], log: Log, images: Images | None
) -> FieldFit:
    """The RIRs begin early enough for the place that is nearest to the loudspeaker, wherever that is.

    With images, that may be at the loudspeaker.
    """
    bank = scan.bank
    path_m = scan.path_m(log)
    size = _bins(scan)
    nearer_s = np.linalg.norm(path_m - path_m[0], axis=1).max() / SOUND_SPEED_M_S
    nearer_s = max(nearer_s, -images.earliest_s if images else 0)
    lead = min(int(np.ceil(nearer_s / bank.step_s * bank.step)), LEAD_TAPS * bank.step)
    bands = [_joined(scan, number, modes[number], by_band[number], lead) for number in range(len(modes))]
    rate = round(bank.step / bank.step_s)
    spectra = FieldSpectra(
        bands, size * bank.step, lead + scan.taps * bank.step, rate, images and images.later(lead / rate)
    )
    held_out = np.array([[each.held_out_energies for each in band] for band in by_band])
    held_out[0] /= 2  # the first band holds its own mirror image
    held_out = held_out.sum(axis=0).T
    top_hz = Band(scan, len(modes) - 1, 0).hertz if len(modes) < bank.bands else None
    spectra = spectra._replace(taps=_sounding_taps(spectra, path_m))
    return FieldFit(spectra, lead, held_out, top_hz, _late_fractions(by_band))


def _late_fractions(by_band: list[list[_Fitted]]) -> Array:
    """A band counts as far as the fit explains it, so that rumble does not outweigh the rest."""
    late = np.array([[each.late_powers for each in band] for band in by_band])
    heard, missed = np.array([[each.held_out_energies for each in band] for band in by_band]).transpose(2, 0, 1)
    weights = np.maximum(1 - (missed + TINY) / (heard + TINY), 0)[..., None] * late.any(axis=2, keepdims=True)
    fractions = np.sum(late * weights, axis=0) / (weights.sum(axis=0) + TINY)
    return np.asarray(fractions[np.argmax(fractions.max(axis=1, initial=0))])


def _spectra(band: Band, regression: BandRegression, size: int) -> tuple[Array, Array]:
    """The first two of `_Fitted`, with the bins in the order of `fftfreq`."""
    variances = regression.prior.variances
    gains = band.scan.bank.core_gains(fftfreq(size))
    taps = np.concatenate([regression.taps[None], regression.posterior_samples[1]])
    spectra = fft(taps.reshape(*taps.shape[:2], *variances.shape), size) * (band.gain * gains)
    return spectra.astype(np.complex64), band.gain**2 * variances.sum() * gains


def _joined(scan: Scan, number: int, modes: Modes, by_mic: list[_Fitted], lead: int) -> BandSpectra:
    """On the bins of the whole RIR, with lag 0 at tap `lead`."""
    size = _bins(scan)
    step = scan.bank.step
    middle = round(number * scan.bank.design.core * size)
    reach = int(KEPT_FRACTION * size)
    bins = np.arange(max(middle - reach, 0), min(middle + reach, size * step // 2) + 1)
    turns = LEAD_TAPS * (bins - middle) / size - lead * bins / (size * step)
    spectra = np.stack([each.spectra[..., bins - middle] for each in by_mic], axis=2) * np.exp(2j * np.pi * turns)
    spectra = spectra.astype(np.complex64, order="C")
    prior_powers = np.array([each.prior_powers[bins - middle] for each in by_mic])
    return BandSpectra(modes, int(bins[0]), spectra[0], spectra[1:], prior_powers)


def _sounding_taps(spectra: FieldSpectra, path_m: Array) -> int:
    """Up to where every channel's response has died away."""
    places_m = path_m[np.linspace(0, len(path_m) - 1, PROFILE_PLACES).astype(int)]
    powers = np.sum([power(spectra.rirs(each)).sum(axis=0) for each in np.split(places_m, 4)], axis=0)
    energies = np.cumsum(powers, axis=2)
    last = np.argmax(energies >= (1 - FAINTEST) * energies[..., -1:], axis=2).max()
    return max(int(last) + 1, round(SHORTEST_S * spectra.samplerate))
