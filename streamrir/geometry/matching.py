"""One channel's sources against its frames: their filters, what they leave, and how late each one really comes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import power
from streamrir.geometry.frames import SPREAD_S, Frames
from streamrir.geometry.scene import Channel, Scene

LOWEST_HZ = 75.0  # below it the lags are too few to hold a loudspeaker's ringing
FADING = 0.25  # of a band, at its top
# Between these a source's filter is a straight line. It may thus ring long in the bass, and briefly in the treble.
NODES_HZ = np.array([0, 1000, 3500, 8000, 14000, 24000])
RIDGE, COMMON_RIDGE = 0.015, 1e-4  # of a node's own precision, and of the mean; sources that overlap stay small
COLOUR_BINS, NOISE_BINS = 2.0, 3.0  # over which each is smoothed; the colour may ring for a few milliseconds
QUIET_WEIGHT = 0.05
MOST_RECENTRING_M = 0.02  # at a time, as a narrow band shows a filter's delay only roughly
FRAMES_AT_ONCE = 16  # whose waves stay in the cache
LEAST_EVIDENCE = 40.0  # log-likelihood that only this source can explain; chance gives about a quarter of it
# A source is the ghost of a stronger one if their waves are so alike, or a little alike and it is so much weaker.
# Ghosts explain a wrong path, and would keep it wrong.
ALIKE, A_LITTLE_ALIKE, MUCH_WEAKER = 0.6, 0.15, 0.01


class Match(NamedTuple):
    """The cost is the negative log-likelihood."""

    residual: Array  # (bins, frames), times its precision
    costs: Array  # (frames,)
    pulls: Array  # (frames, sources): by how much the cost falls for a metre more of lag
    precisions: Array  # likewise: its expected curvature, as if no two sources overlapped
    observed: Array  # likewise: the curvature that it has, which is about 0 for a source that is not there

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


class Band(NamedTuple):
    """The frames of one channel, up to some frequency."""

    frames: Frames
    channel: Channel
    top_hz: float

    @property
    def bins(self) -> slice:
        return slice(*np.searchsorted(self.frames.hertz, [LOWEST_HZ, self.top_hz]))

    @property
    def wavenumbers(self) -> Array:
        return self.frames.wavenumbers[self.bins]

    @property
    def spectra(self) -> Array:
        """H, (bins, frames)."""
        return np.asarray(self.frames.spectra[self.channel.mic, self.channel.loudspeaker, self.bins])

    @property
    def weights(self) -> Array:
        """(bins, frames), from 0 to 1."""
        ratios = self.frames.ratios[self.channel.mic, self.channel.loudspeaker, self.bins]
        return np.asarray(np.minimum(ratios / self.channel.usual_ratios[self.bins, None], 1), np.float32)

    @property
    def precisions(self) -> Array:
        """(bins,), of a frame whose weight is 1."""
        fade = np.clip((1 - self.frames.hertz[self.bins] / min(self.top_hz, self.frames.hertz[-1])) / FADING, 0, 1)
        return np.asarray(fade * self.channel.precisions[self.bins], np.float32)


def waves(scene: Scene, band: Band) -> Iterator[tuple[slice, Array]]:
    """Some frames, and each source's (bins, frames, sources) wave there without its spectrum.

    Motion within a frame blurs the treble of the sources that lie ahead and behind.
    """
    sources = band.channel.sources
    times_s = band.frames.times_s
    lengths_m = sources.lengths_m(scene.path_m)
    gains = (sources.ranges_m / (lengths_m - sources.lags_m + sources.ranges_m)).astype(np.float32)
    blurs_m = (np.gradient(lengths_m, times_s, axis=0) * SPREAD_S).astype(np.float32)
    lengths_m = (lengths_m + scene.slip.lags_m(times_s)[:, None]).astype(np.float32)
    wavenumbers = band.wavenumbers[:, None, None]
    for first in range(0, len(times_s), FRAMES_AT_ONCE):
        part = slice(first, first + FRAMES_AT_ONCE)
        sizes = gains[part] * np.exp(wavenumbers**2 / -2 * blurs_m[part] ** 2)
        phases = -wavenumbers * lengths_m[part]
        turned = np.empty(phases.shape, np.complex64)
        np.multiply(sizes, np.cos(phases), out=turned.real)
        np.multiply(sizes, np.sin(phases), out=turned.imag)
        yield part, turned


def matched(scene: Scene, band: Band) -> Match:
    spectra = band.channel.sources.spectra[:, band.bins].T
    wavenumbers = band.wavenumbers[:, None]
    precisions = band.weights * band.precisions[:, None]
    residual = band.spectra.copy()
    pulls, expected, surplus = np.zeros((3, residual.shape[1], spectra.shape[1]))
    for part, sounds in waves(scene, band):
        sounds *= spectra[:, None]
        residual[:, part] -= sounds @ np.ones(spectra.shape[1], np.complex64)
        slopes = 2 * wavenumbers * precisions[:, part]
        by_frame = sounds.transpose(1, 0, 2)
        left = (slopes * residual[:, part].conj()).T
        products = np.stack([left, left * band.wavenumbers], axis=1) @ by_frame
        pulls[part] = products[:, 0].imag
        surplus[part] = products[:, 1].real
        squares = (wavenumbers * slopes).T[:, None] @ np.square(by_frame.view(np.float32))
        expected[part] = squares[:, 0, ::2] + squares[:, 0, 1::2]
    costs = np.sum(power(residual) * precisions, axis=0, dtype=float)
    return Match(residual * precisions, costs, pulls, expected, expected + surplus)


class _Normal(NamedTuple):
    """The normal equations of the sources' spectra in each bin, without its precision."""

    grams: Array  # (bins, sources, sources)
    products: Array  # (bins, sources)

    def only(self, chosen: Array) -> "_Normal":
        return _Normal(self.grams[:, chosen][:, :, chosen], self.products[:, chosen])


def refitted(scene: Scene, band: Band, prunes: bool = False) -> Channel:
    """With the sources' filters, the colour and the noise. Pruning drops the ghosts, and those that explain little."""
    sources = band.channel.sources
    if not sources.size:
        return band.channel
    normal = _normal_equations(scene, band)
    while True:
        filters, evidence = _filters(normal, band)
        weights = band.precisions * power(band.channel.colour[band.bins])
        energies = weights @ (power(filters) * normal.grams.diagonal(axis1=1, axis2=2).real)
        is_kept = (evidence > LEAST_EVIDENCE) & ~_are_ghosts(np.tensordot(weights, normal.grams, 1), energies)
        is_kept[energies.argmax()] = True
        if not prunes or is_kept.all():
            break
        sources, normal = sources.only(is_kept), normal.only(is_kept)
    colour = _colour(normal, band, filters)
    spectra = np.zeros_like(sources.spectra)
    spectra[:, band.bins] = filters.T * colour[band.bins]
    later_m = _group_delays_m(filters, weights, band.wavenumbers)
    spectra *= np.exp(1j * np.outer(later_m, band.frames.wavenumbers))
    sources = sources._replace(lags_m=sources.lags_m + later_m, spectra=spectra, energies=energies)
    precisions = band.channel.precisions.copy()
    precisions[band.bins] = _precisions(normal, band, filters * colour[band.bins, None])
    return band.channel._replace(sources=sources, colour=colour, precisions=precisions)


def _normal_equations(scene: Scene, band: Band) -> _Normal:
    roots = np.sqrt(band.weights)
    heard = band.spectra * roots
    count = band.channel.sources.size
    grams = np.zeros((len(heard), count, count), np.complex64)
    products = np.zeros((len(heard), count), np.complex64)
    for part, own in waves(scene, band):
        own *= roots[:, part, None]
        conjugate = own.conj().mT
        grams += conjugate @ own
        products += (conjugate @ heard[:, part, None])[..., 0]
    return _Normal(grams, products)


def _filters(normal: _Normal, band: Band) -> tuple[Array, Array]:
    """The (bins, sources) aₛ by least squares, and by how much the cost would rise without each source."""
    hertz = band.frames.hertz[band.bins]
    hats = np.transpose([np.interp(hertz, NODES_HZ, each) for each in np.eye(len(NODES_HZ))])
    hats = hats[:, hats.any(axis=0)]
    colour = band.channel.colour[band.bins]
    count, nodes = normal.products.shape[1], hats.shape[1]
    pairs = np.einsum("f,fa,fb->abf", band.precisions * power(colour), hats, hats)
    gram = np.tensordot(pairs, normal.grams, 1).transpose(2, 0, 3, 1).reshape(count * nodes, -1)
    products = (normal.products.T * (band.precisions * colour.conj())) @ hats
    ridge = RIDGE * gram.diagonal().real + COMMON_RIDGE * gram.diagonal().real.mean() + TINY
    covariance = np.linalg.inv(gram + np.diag(ridge))
    values = (covariance @ products.ravel()).reshape(count, nodes)
    own_covariances = np.einsum("sasb->sab", covariance.reshape(count, nodes, count, nodes))
    evidence = np.vecdot(values, np.linalg.solve(own_covariances, values[..., None])[..., 0]).real
    return hats @ values.T, evidence


def _are_ghosts(gram: Array, energies: Array) -> Array:
    sizes = np.sqrt(gram.diagonal().real) + TINY
    likenesses = np.abs(gram) / np.outer(sizes, sizes)
    ratios = energies[:, None] / (energies + TINY)
    np.fill_diagonal(likenesses, 0)
    is_copy = (likenesses > ALIKE) & (ratios < 1)
    is_sidelobe = (likenesses > A_LITTLE_ALIKE) & (ratios < MUCH_WEAKER)
    return np.asarray(np.any(is_copy | is_sidelobe, axis=1))


def _explained(normal: _Normal, spectra: Array) -> tuple[Array, Array]:
    """In each bin: the product of the sources' sound with the frames, and with itself."""
    return np.vecdot(spectra, normal.products), np.vecdot(spectra, (normal.grams @ spectra[..., None])[..., 0]).real


def _colour(normal: _Normal, band: Band, filters: Array) -> Array:
    colour = band.channel.colour.copy()
    products, energies = _explained(normal, filters * colour[band.bins, None])
    sums = gaussian_filter1d([products, energies] * band.precisions, COLOUR_BINS, mode="nearest")
    colour[band.bins] *= (sums[0] + TINY) / (sums[1] + TINY)
    return colour


def _precisions(normal: _Normal, band: Band, spectra: Array) -> Array:
    """Of what these spectra leave, which includes the sources that are yet to be found."""
    products, energies = _explained(normal, spectra)
    left = np.sum(power(band.spectra) * band.weights, axis=1) - 2 * products.real + energies
    return frame_precisions(left, band.weights)


def frame_precisions(energies: Array, weights: Array) -> Array:
    """From each bin's weighted energy in all frames. One of low weight is nearly silent, and no sign of less noise."""
    counts = np.minimum(weights / QUIET_WEIGHT, 1).sum(axis=1)
    return np.asarray(gaussian_filter1d(counts, NOISE_BINS) / (gaussian_filter1d(energies, NOISE_BINS) + TINY))


def _group_delays_m(filters: Array, weights: Array, wavenumbers: Array) -> Array:
    turns = np.angle(weights[1:] @ (filters[1:] * filters[:-1].conj()))
    return np.asarray(np.clip(-turns / (wavenumbers[1] - wavenumbers[0]), -MOST_RECENTRING_M, MOST_RECENTRING_M))
