"""The image sources of a field: its prior mean, which holds at full bandwidth and well away from the path.

Their sound is taken out of the scan, the modes are fitted to the rest, and an RIR is the sum of the two. Away from the
path each source is its own posterior mean: it fades as its phase grows uncertain, and what it loses counts as error.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.ndimage import map_coordinates
from scipy.spatial.distance import cdist
from scipy.special import j0

from streamrir.dsp.signals import SOUND_SPEED_M_S, Array, Channels
from streamrir.dsp.spectra import power

NEAREST_M = 0.03  # to a source; no loudspeaker is a point from nearer
VALID_RADIANS = 1.0  # seen from a source, over which its directivity and its wall may change it wholly
OVERSAMPLING = 4  # a cubic spline then errs by under −65 dB
SPARE_TAPS = 64  # in which a delay between two samples rings out


class Images(NamedTuple):
    """docs/formats.md has each as `images_` and its name. Places are in axes of their own, in metres of sound."""

    matrix: Array  # (3, 3): a field's place, times this ...
    shift_m: Array  # ... and plus this, is in those axes
    path_m: Array  # (places, 3), evenly spaced along it
    thickness_m: Array  # (3,): the path's reach along each axis that it does not span; infinite for the others
    places_m: Array  # (sources, 3)
    errors_m: Array  # (sources, 2): of those, across the line of sight and along it
    lags_m: Array  # of each filter's first tap, at the origin
    filters: Array  # (sources, taps), at the origin
    channels: Array  # (sources, 2): the microphone and the loudspeaker, from 0

    def later(self, seconds: float) -> "Images":
        return self._replace(lags_m=self.lags_m + seconds * SOUND_SPEED_M_S)

    @property
    def earliest_s(self) -> float:
        """Of any filter's first tap, at any place."""
        return float(np.min(self.lags_m - np.linalg.norm(self.places_m, axis=1)) / SOUND_SPEED_M_S)

    def rirs_and_errors(self, places_m: Array, channels: Channels, taps: int, samplerate: int) -> tuple[Array, Array]:
        """(places, mics, loudspeakers, taps), and the (places, mics, bins) power of their error, up to Nyquist."""
        places_m = places_m @ self.matrix + self.shift_m
        within_m = places_m.clip(-self.thickness_m, self.thickness_m)
        aside_m = np.linalg.norm(places_m - within_m, axis=1)
        distances_m = np.hypot(cdist(within_m, self.places_m), aside_m[:, None]).clip(NEAREST_M)
        gains, lags = self._gains_and_lags(distances_m, samplerate)
        length = self.filters.shape[1]
        gains *= (lags > -length) & (lags < taps)
        size = next_fast_len(int(lags[gains > 0].max(initial=0)) + 2 * length + SPARE_TAPS, real=True)
        spectra = rfft(self.filters, size)
        radians = (2 * np.pi * rfftfreq(size)).astype(np.float32)
        numbers = np.ravel_multi_index(tuple(self.channels.T), channels)
        routing = (np.arange(channels.mics * channels.loudspeakers)[:, None] == numbers).astype(np.float32)
        rirs = np.zeros((len(places_m), len(routing), max(size, taps)), np.float32)
        errors = np.zeros((len(places_m), len(routing), len(radians)))
        for at, place_m in enumerate(within_m):
            known = self._known(place_m, aside_m[at], distances_m[at], radians * samplerate / SOUND_SPEED_M_S)
            sounds = spectra * gains[at, :, None].astype(np.float32)
            phases = np.outer(lags[at].astype(np.float32), radians)
            delayed = sounds * known * (np.cos(phases) - 1j * np.sin(phases))
            rirs[at, :, : size - length] = irfft(routing @ delayed, size)[:, : size - length]
            errors[at] = routing @ (power(sounds) * (1 - known**2))
        shape = len(places_m), *channels, -1
        return rirs[..., :taps].reshape(shape), errors.reshape(shape).sum(axis=2)

    def sound(self, feed: Array, places_m: Array, mics: int, samplerate: int) -> Array:
        """(mics, samples) along the path. The (samples, loudspeakers) feed goes on `reach` beyond them at each end."""
        distances_m = cdist(places_m @ self.matrix + self.shift_m, self.places_m).clip(NEAREST_M)
        gains, lags = self._gains_and_lags(distances_m, samplerate)
        samples = np.arange(len(places_m)) + (len(feed) - len(places_m)) // 2
        size = next_fast_len(len(feed), real=True)
        spline_gains = OVERSAMPLING / np.sinc(rfftfreq(size) / OVERSAMPLING) ** 4
        feeds = rfft(feed.T, size) * spline_gains.astype(np.float32)
        sounds = np.zeros((mics, len(places_m)))
        for at, (mic, loudspeaker) in enumerate(self.channels):
            filtered = irfft(feeds[loudspeaker] * rfft(self.filters[at], size), OVERSAMPLING * size)
            heard = map_coordinates(filtered, [OVERSAMPLING * (samples - lags[:, at])], prefilter=False)
            sounds[mic] += gains[:, at] * heard
        return sounds

    def reach(self, samplerate: int) -> int:
        """Samples of feed around a moment that its sound depends on, anywhere near the path."""
        longest_m = np.abs(self.lags_m).max() + 2 * np.linalg.norm(self.path_m, axis=1).max()
        return int(longest_m / SOUND_SPEED_M_S * samplerate) + self.filters.shape[1] + SPARE_TAPS

    def _gains_and_lags(self, distances_m: Array, samplerate: int) -> tuple[Array, Array]:
        """The lags are in samples."""
        ranges_m = np.linalg.norm(self.places_m, axis=1)
        return ranges_m / distances_m, (distances_m - ranges_m + self.lags_m) * (samplerate / SOUND_SPEED_M_S)

    def _known(self, place_m: Array, aside_m: float, distances_m: Array, wavenumbers: Array) -> Array:
        """(sources, bins): the mean of each one's wave, over what is not known of it. On the path it is 1."""
        from_path_m = cdist(self.path_m, self.places_m).clip(NEAREST_M)
        apart_m = np.hypot(np.linalg.norm(self.path_m - place_m, axis=1), aside_m)[:, None]
        # The chord between the two directions from the source, by the law of cosines.
        chords = np.sqrt(np.maximum(apart_m**2 - (from_path_m - distances_m) ** 2, 0) / (from_path_m * distances_m))
        spacing_m = np.linalg.norm(np.diff(self.path_m, axis=0), axis=1).max()
        angles = np.maximum(chords - spacing_m / from_path_m, 0).min(axis=0)
        across_m, along_m = self.errors_m.T
        lag_variances = (across_m * angles) ** 2 / 2 + (along_m * angles**2 / 2) ** 2
        nearer = np.maximum(1 / distances_m - 1 / np.maximum(from_path_m.min(axis=0) - spacing_m, NEAREST_M), 0)
        lag_variances += (across_m**2 * nearer / 2) ** 2
        gain_variances = (angles / VALID_RADIANS) ** 2 + (along_m * nearer) ** 2
        known = np.exp(-(np.outer(lag_variances, wavenumbers**2) + gain_variances[:, None]) / 2)
        # Beside a plane a source may lie on either side, and beside a line anywhere on a circle.
        is_unspanned = np.isfinite(self.thickness_m)
        phases = np.outer(np.linalg.norm(self.places_m[:, is_unspanned], axis=1) * aside_m / distances_m, wavenumbers)
        return np.asarray(known * (j0(phases) if is_unspanned.sum() == 2 else np.cos(phases)), np.float32)
