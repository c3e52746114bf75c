"""A tracker's error by octave. The tracker itself knows only a total, and its covariance misses two parts of that.

- The total lies over frequency as the residual's power over the feed's does, less the share of any predicted tail.
- A band that the feed leaves out keeps the variance 1 / (1 / prior + information), however narrow it is.
  Where the RIRs are louder in it than elsewhere, they are shrunk.
- Precursors are sound before tap 0, so they show in the residual before the feed has them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.fft import irfft, rfft

from streamrir.dsp.octaves import by_octave, edges_hz
from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import energies, equalise, fade, moving_average, power, row_medians
from streamrir.frontend.delay.aligner import AlignedBlock
from streamrir.methods.interface import Step
from streamrir.settings import Settings

HOP_BLOCKS = 8  # frames are twice as long, to resolve the lowest octave
BINS_A_BAND = 4  # 16 Hz
POWER_FORGETTING = 0.72  # a hop; about 0.4 s
RESOLVED_BANDS = 12  # by a covariance in short tiles; what is narrower does not show in its total
WORST_ERROR = 10.0  # times the RIRs' power, beyond which the residual says nothing more
UNUSED_EXPONENT = 0.3  # of a band's excess of feed, which such a covariance cannot make full use of, ...
LOUDEST = 300.0  # ... up to this excess; with more, the feed leaves out most bands
LEAST_KEPT_FRACTION = 0.25  # of the predicted sound, that is put down to the taps; less is a notch or a pause
NOISY_RATIO = 4.0  # over the usual residual, beyond which a band holds noise of its own, such as rumble
# A band is unheard as far as it is so many times less known than the best. At a cold start, all are still poor.
UNHEARD_RATIO = 30.0
NOTABLE_SURPLUS = 0.1  # shrinking by less, under 1 dB, is not worth two transforms in every block
LAST_FRACTION = 0.125  # of the taps, which show how loud the RIRs are where they are cut off

CROSS_FORGETTING = 0.9  # a hop; longer would blur a moving microphone's precursors
PRECURSOR_BLOCKS = 2  # that are looked at
PRECURSOR_RADIUS = 4  # bands on each side; so short a window resolves no finer
PRECURSOR_MARGIN = 8.0  # over their mean noise: 4 for chance, and 2 as the frames' window gathers noise about lag 0
REGULARISATION = 3e-3  # of the feed's mean power; the noise of an unheard band would leak into all others


@dataclass(frozen=True)
class _Frame:
    """What one frame shows of where the error lies."""

    samplerate: int
    powers: Array  # (3, mics, bands): of the feed, the residual and the mic
    levels: Array  # (mics, bands): of the RIRs
    unheard: Array  # (mics, octaves): the error in bands that the feed leaves out
    before: Array  # likewise, that of the precursors

    def octave_errors(self, error_energy: Array) -> Array:
        """(mics, octaves): the power of the whole error, given the tracker's own total."""
        return np.maximum(error_energy[:, None] * self._shares, self.unheard) + self.before

    @cached_property
    def _shares(self) -> Array:
        feed_powers, residual_powers, mic_powers = self.powers
        # The tail is predicted best in the bass, and takes its share of the error there.
        kept, explained = _resolved(np.array([self.levels * feed_powers, mic_powers - residual_powers]))
        kept_fractions = 1 / np.clip(explained / (kept + TINY), 1, 1 / LEAST_KEPT_FRACTION)
        parts = np.array([feed_powers, residual_powers, self.levels])
        resolved = kept_fractions * _shape(*_resolved(parts))
        return by_octave(kept_fractions * _shape(*parts), self.samplerate) / resolved.mean(axis=1, keepdims=True)


class TrackerError:
    """Powers are those of frequency responses, summed over the loudspeakers. With a route, every band is known."""

    def __init__(self, settings: Settings, channels: Channels, has_route: bool) -> None:
        self._samplerate = settings.samplerate
        self._hop = HOP_BLOCKS * settings.block
        self._has_route = has_route
        self._shrinks = settings.method != "paper"
        self._gains: Array | None = None
        self._widths = np.diff(edges_hz(settings.samplerate)) / (settings.samplerate / 2)
        bands = self._hop // BINS_A_BAND + 1
        self._residuals = [np.zeros((channels.mics, settings.block), np.float32)] * HOP_BLOCKS
        self._mics = self._residuals.copy()
        self._powers = np.zeros((3, channels.mics, bands))  # of the feed, the residual and the mic, lately
        self._information = np.zeros((channels.mics, bands))  # so far
        self._precursors = _Precursors(channels, self._hop + 1)
        nothing = np.zeros((channels.mics, len(self._widths)))
        flat = np.ones_like(self._powers)
        self._frame = _Frame(self._samplerate, flat, flat[0], nothing, nothing)
        self._unheard_energy = self._before_energy = np.zeros(channels.mics)

    def follow(self, block: AlignedBlock, step: Step) -> tuple[Array, Callable[[], Array]]:
        """Take each block's step. Returns the (mics,) energy of its whole error, and a way to get that by octave."""
        self._residuals.append(step.residual)
        self._mics.append(block.mic.T)
        if len(self._residuals) == 2 * HOP_BLOCKS:
            self._frame = self._take_frame(block, step.rirs)
            self._unheard_energy = self._frame.unheard @ self._widths
            self._before_energy = self._frame.before @ self._widths
            del self._residuals[:HOP_BLOCKS], self._mics[:HOP_BLOCKS]
        total = np.maximum(step.error_energy, self._unheard_energy) + self._before_energy
        return total, partial(self._frame.octave_errors, step.error_energy)

    def without_unheard(self, rirs: Array) -> Array:
        """A tracker's noise builds up where nothing corrects it. The paper's filter is left as the paper has it."""
        return rirs if self._gains is None else equalise(rirs, self._gains).astype(np.float32)

    def _take_frame(self, block: AlignedBlock, rirs: Array) -> _Frame:
        window = fade(self._hop, 0, self._hop)
        feed = block.recent_feed(len(window))
        residual = np.concatenate(self._residuals, axis=1)
        mic = np.concatenate(self._mics, axis=1)
        spectra = rfft(np.concatenate([feed, residual, mic]) * window)
        feeds, residuals = spectra[: len(feed)], spectra[len(feed) : -len(mic)]
        before = by_octave(self._precursors.update(feeds, residuals), self._samplerate)

        newest = np.empty_like(self._powers)
        powers = _in_bands(power(spectra))
        newest[0] = powers[: len(feed)].mean(axis=0)
        newest[1:] = powers[len(feed) :].reshape(2, len(residual), -1)
        self._powers = POWER_FORGETTING * self._powers + newest
        levels = _levels(rirs, self._hop // BINS_A_BAND)

        unheard = np.zeros_like(before)
        if not self._has_route:
            feed_powers, residual_powers, _ = newest
            is_recorded = residual_powers.any(axis=1, keepdims=True)
            observations = is_recorded * self._hop / rirs[0].size  # for each tap
            self._information += observations * feed_powers / (residual_powers + TINY)
            unheard = self._weigh_unheard(rirs, levels)
        return _Frame(self._samplerate, self._powers, levels, unheard, before)

    def _weigh_unheard(self, rirs: Array, levels: Array) -> Array:
        """The room is taken to be as loud there as where the feed is, and whatever the RIRs hold there to be wrong."""
        feed_amplitudes = np.sqrt(self._powers[0, 0]) + TINY
        priors = levels @ feed_amplitudes[:, None] / feed_amplitudes.sum()
        unknown = 1 / (1 + priors * self._information)
        unknown = np.maximum(unknown - UNHEARD_RATIO * unknown.min(axis=1, keepdims=True), 0)
        surpluses = unknown * np.maximum(1 - priors / (_resolved(levels) + TINY), 0)
        self._gains = 1 - surpluses if self._shrinks and surpluses.max() > NOTABLE_SURPLUS else None
        kept = levels if self._gains is None else levels * self._gains**2
        unheard = unknown * (priors + kept)
        return by_octave(unheard + _leakage(unheard, rirs), self._samplerate)


def _resolved(powers: Array) -> Array:
    return moving_average(powers, powers.shape[-1] // (2 * RESOLVED_BANDS))


def _in_bands(powers: Array) -> Array:
    return moving_average(powers, BINS_A_BAND)[..., ::BINS_A_BAND]


def _levels(rirs: Array, steps: int) -> Array:
    """(mics, bands): the RIRs' power, in so many steps from 0 Hz to the Nyquist frequency."""
    finer = -(-rirs.shape[2] // (2 * steps))
    return power(rfft(rirs, finer * 2 * steps)[..., ::finer]).sum(axis=1)


def _shape(feed_powers: Array, residual_powers: Array, levels: Array) -> Array:
    """How the error lies over frequency, but for a factor."""
    loudness = np.maximum(feed_powers / (row_medians(feed_powers) + TINY), 1)
    usual_residuals = row_medians(residual_powers) * loudness
    noisiness = np.maximum(residual_powers / (NOISY_RATIO * usual_residuals + TINY), 1)
    visible = residual_powers / (feed_powers + TINY) * np.minimum(loudness, LOUDEST) ** UNUSED_EXPONENT
    visible /= np.sqrt(noisiness)  # a Kalman filter's error grows as the root of its noise
    worst = WORST_ERROR * np.maximum(levels, levels.mean(axis=1, keepdims=True))
    return np.minimum(visible, worst) + TINY


def _leakage(errors: Array, rirs: Array) -> Array:
    """An error that ends abruptly with the taps spreads to other bands, by the Fejér kernel."""
    taps = rirs.shape[2]
    last = rirs[..., -max(round(LAST_FRACTION * taps), 1) :]
    edges = energies(last) / (LAST_FRACTION * energies(rirs) + TINY)
    correlations = irfft(errors)
    leaked = rfft(correlations * _overlaps(correlations.shape[1], taps)).real
    return edges[:, None] * np.maximum(leaked - errors, 0)


@lru_cache(maxsize=8)
def _overlaps(size: int, taps: int) -> Array:
    """Of the taps with themselves, at each lag of a circular correlation."""
    lags = np.arange(size)
    return np.maximum(1 - np.minimum(lags, size - lags) / taps, 0)


class _Precursors:
    """The H₁ estimate from the feed to the residual, at the lags before 0."""

    def __init__(self, channels: Channels, bins: int) -> None:
        self._crosses = np.zeros((*channels, bins), complex)
        self._variances = np.zeros((*channels, bins))  # that those have by chance
        self._feed_powers = np.zeros((channels.loudspeakers, bins))

    def update(self, feeds: Array, residuals: Array) -> Array:
        """Take a frame's spectra. Returns the (mics, bands) power that stands out of the noise."""
        crosses = residuals[:, None] * feeds.conj().astype(complex)
        self._crosses = CROSS_FORGETTING * self._crosses + crosses
        self._variances = CROSS_FORGETTING**2 * self._variances + power(crosses)
        self._feed_powers = CROSS_FORGETTING * self._feed_powers + power(feeds)
        whitening = 1 / (self._feed_powers + REGULARISATION * self._feed_powers.mean() + TINY)
        responses = irfft(self._crosses * whitening)
        fraction = PRECURSOR_BLOCKS / (2 * HOP_BLOCKS)
        size = responses.shape[2]
        found = power(rfft(responses[..., -round(fraction * size) :], size // BINS_A_BAND))
        noise = fraction * _in_bands(self._variances * whitening**2)
        found, noise = moving_average(np.array([found, noise]).sum(axis=2), PRECURSOR_RADIUS)
        return np.where(found > PRECURSOR_MARGIN * noise, found - noise, 0)
