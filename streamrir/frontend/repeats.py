"""What two periods of a repeating feed show of the room: how fast it changes, and whether it has died away in one."""

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq

from streamrir.dsp.history import History
from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY
from streamrir.dsp.spectra import fade, power
from streamrir.frontend.period import Period

BANDS = 48
LOWEST_HZ = 40.0
FEWEST_BINS = 6
SPEEDS_M_S = np.r_[0, np.geomspace(0.001, 3, 200)]
LEAST_COHERENCE = 0.3  # in the best band; with less, noise hides whatever repeats
# A room's noise is loudest in the bass. It is tried as equal to the echo at these frequencies, and falling so steeply.
NOISE_CORNERS_HZ, NOISE_SLOPES = np.r_[0, np.geomspace(10, 3000, 12)], (1, 2)
PADDING = 8  # puts the bins near enough to the harmonics, whatever the period
DECONVOLUTION_FLOOR = 2e-5  # of the feed's mean power; in looped noise, about this fraction of the response is smeared
DECAY_EDGES = (0.3, 0.6, 0.9)  # fractions of the length between which the decay is judged
SLOWEST_DECAY = 0.8  # from the first of those stretches to the second
PLAIN_EVIDENCE = 5.0  # standard deviations


def speed_between(mic: History, period: Period, samplerate: int) -> float | None:
    """The speed at which a diffuse field would change as the mic's sound did from the last period to this one.

    Their coherence at frequency f is then sinc(2 f v T / c), times what the noise leaves of it.
    """
    size = round(period.samples)
    pair = mic.read(mic.end - 2 * size, mic.end).T.reshape(-1, 2, size).astype(float)
    pair = pair - pair.mean(axis=2, keepdims=True)
    edge = size // 16
    pair[..., :edge] *= fade(edge)
    pair[..., -edge:] *= fade(0, 0, edge)
    before, now = rfft(pair).transpose(1, 0, 2)
    phasors = np.exp(2j * np.pi * rfftfreq(size) * (period.samples - size))
    bins = np.geomspace(LOWEST_HZ / samplerate * size, size / 2, BANDS).astype(int)
    edges = np.unique(bins // FEWEST_BINS) * FEWEST_BINS
    terms = np.array([(phasors * now * before.conj()).real, (power(now) + power(before)) / 2]).sum(axis=1)
    products, powers = np.add.reduceat(terms, edges, axis=1)[:, :-1]
    coherences = products / (powers + TINY)
    weights = np.sqrt(powers)
    centres_hz = (edges[:-1] + edges[1:]) / 2 * samplerate / size
    noises = np.concatenate([(NOISE_CORNERS_HZ[:, None] / centres_hz) ** slope for slope in NOISE_SLOPES])
    motions = np.sinc(np.outer(SPEEDS_M_S, centres_hz) * (2 * size / samplerate / SOUND_SPEED_M_S))
    models = motions[:, None] / (1 + noises)  # (speeds, noises, bands)
    models *= np.clip(models @ (weights * coherences) / (models**2 @ weights + TINY), 0, 1)[..., None]
    errors = (coherences - models) ** 2 @ weights
    speed, noise = np.unravel_index(errors.argmin(), errors.shape)
    return float(SPEEDS_M_S[speed]) if models[speed, noise].max() > LEAST_COHERENCE else None


def folded_fraction(feed: History, mic: History, period: Period) -> float:
    """Of the response's energy, the part that comes later than a step and so folds back. Needs four periods.

    The response is found twice, and only the product of the two counts, so noise does not.
    """
    size, length = round(2 * period.samples), round(period.step)
    newest = [each.read(each.end - 2 * size, each.end)[:, 0] for each in (feed, mic)]
    pairs = np.array(newest, float).reshape(2, 2, size)
    feed_spectra, mic_spectra = rfft(pairs * np.hanning(size), round(PADDING * period.samples))[..., ::PADDING]
    feed_powers = power(feed_spectra)
    spectra = mic_spectra * feed_spectra.conj() / (feed_powers + DECONVOLUTION_FLOOR * feed_powers.mean() + TINY)
    steps = round(period.samples / period.step)
    products = irfft(spectra, steps * length).prod(axis=0).reshape(steps, length).sum(axis=0)
    _, early, late, _ = np.split(products, [round(fraction * length) for fraction in DECAY_EDGES])
    if late.sum() <= PLAIN_EVIDENCE * np.sqrt(late @ late):
        return 0.0
    decay = min(late.sum() / max(early.sum(), TINY), SLOWEST_DECAY)
    stretch = DECAY_EDGES[2] - DECAY_EDGES[1]
    return float(late.sum() * decay ** ((1 - DECAY_EDGES[1]) / stretch) / (1 - decay) / max(products.sum(), TINY))
