"""A field's `images` from a survey, and a scan's audio without their sound."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.fft import irfft
from scipy.linalg import polar

from streamrir.dsp.signals import SOUND_SPEED_M_S, TINY, Array
from streamrir.dsp.spectra import fade, moving_average, power
from streamrir.field.images import Images
from streamrir.geometry.adjustment import Effort, Free, matches_of
from streamrir.geometry.frames import LAGS_S, Frames
from streamrir.geometry.locating import Located
from streamrir.geometry.matching import Band, refitted
from streamrir.geometry.reconstruction import TOP_HZ, grown, settled, widened
from streamrir.geometry.scene import Guide, evenly_along
from streamrir.geometry.take import Take
from streamrir.geometry.uncertainty import errors_of
from streamrir.methods.interface import Block
from streamrir.motion.log import Log

GROWING_ROUNDS, MOST_SOURCES = 4, 100  # the weaker ones do not help the path, but they do the RIRs
ROUNDS = 2  # of fitting the filters and the colour to the whole band
ON_SOURCES = Effort(Free.OTHERS, least_gain=30.0)
FILTER_S = (0.002, 0.001, 0.007)  # a filter rises, has its peak halfway through the flat part, and falls
HEARD = 10.0  # log-likelihood of all sources in a bin, at which they count half; chance gives about 1
HEARD_BINS = 2  # on each side, over which that is averaged
NYQUIST_FADE = 0.06  # of the band; there a delay between two samples is not defined
PATH_PLACES = 400
CHUNK_BLOCKS = 32


def images_of(located: Located, take: Take, log: Log) -> Images:
    """For a field along this path. Their lags count from the reader's lag 0."""
    scene, frames, _ = located.survey
    spanned = scene.spanned
    turn = polar(located.registration.matrix)[0]
    matrix = turn.T / (located.registration.scale if spanned == 3 else 1)
    shift_m = -located.registration.shift_m @ matrix
    path_m = log.at(frames.times_s) @ matrix + shift_m
    is_logged = log.covers(frames.times_s)

    scene = scene._replace(path_m=path_m, guide=Guide(path_m, is_logged), slip=scene.slip.fixed)
    frames = frames._replace(ratios=frames.ratios * is_logged)
    scene = settled(scene, frames, TOP_HZ, ON_SOURCES)
    for _ in range(GROWING_ROUNDS):
        scene = settled(grown(scene, frames, TOP_HZ, MOST_SOURCES), frames, TOP_HZ, ON_SOURCES)
    samples_m = errors_of(scene, frames, matches_of(scene, frames, TOP_HZ)).of_sources(scene)
    frames = Frames.of(take, frames.numbers, np.inf)
    frames = frames._replace(ratios=frames.ratios * is_logged)
    scene = widened(scene, frames)
    for _ in range(ROUNDS):
        scene = scene._replace(channels=[refitted(scene, Band(frames, each, np.inf)) for each in scene.channels])

    whole_m = log.at(np.arange(0, take.reader.recording.duration_s, frames.hop_s)) @ matrix + shift_m
    sources = [each.sources for each in scene.channels]
    places_m = np.concatenate([each.places_m for each in sources])
    peak = round((FILTER_S[0] + FILTER_S[1] / 2) * take.samplerate)
    return Images(
        matrix,
        shift_m,
        whole_m[evenly_along(whole_m, PATH_PLACES)],
        np.where(np.arange(3) < spanned, np.inf, np.abs(whole_m).max(axis=0)),
        places_m,
        _errors_m(places_m, np.concatenate(samples_m)),
        np.concatenate([each.lags_m for each in sources]) - (peak + take.lead) / take.samplerate * SOUND_SPEED_M_S,
        np.concatenate([_filters(Band(frames, each, np.inf), peak, take.samplerate) for each in scene.channels]),
        np.repeat([(each.mic, each.loudspeaker) for each in scene.channels], [each.size for each in sources], axis=0),
    )


def _errors_m(places_m: Array, samples_m: Array) -> Array:
    directions = places_m / np.linalg.norm(places_m, axis=1, keepdims=True)
    along = np.square(directions[:, None] @ samples_m).mean(axis=(1, 2))
    whole = np.square(samples_m).sum(axis=1).mean(axis=1)
    return np.sqrt(np.column_stack([np.abs(whole - along), along]))


def _filters(band: Band, peak: int, samplerate: int) -> Array:
    """Near zero where the feed or the echo was too weak to tell."""
    spectra = band.channel.sources.spectra
    evidence = np.zeros(spectra.shape[1])
    evidence[band.bins] = band.channel.precisions[band.bins] * band.weights.sum(axis=1)
    evidence = moving_average(evidence * power(spectra).sum(axis=0), HEARD_BINS)
    falling = max(round(NYQUIST_FADE * len(evidence)), 1)
    gains = evidence**2 / (evidence**2 + HEARD**2) * fade(0, len(evidence) - falling, falling)
    window = fade(*(round(each * samplerate) for each in FILTER_S))
    taps = np.roll(irfft(spectra * gains, round(LAGS_S * samplerate)), peak, axis=1)
    taps = taps[:, : len(window)] * window
    signs = (-1.0) ** np.arange(len(window))  # the window has brought back some of what the fade took
    return np.asarray(taps - np.outer(taps @ signs / window.sum(), signs * window), np.float32)


class Remainder:
    """Takes the images' sound out of the blocks that the take was read from."""

    def __init__(self, images: Images, take: Take, log: Log) -> None:
        self._images = images
        self._take = take
        self._log = log
        self._energies = np.full((2, take.reader.recording.channels.mics), TINY)

    @property
    def gains(self) -> Array:
        """(mics,): of the mic's energy over what is left of it, so far."""
        return np.asarray(self._energies[0] / self._energies[1])

    def of(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for number, block in enumerate(blocks):
            size = block.mic.shape[1]
            if number % CHUNK_BLOCKS == 0:
                sounds = np.split(self._sound(block.start, block.start + CHUNK_BLOCKS * size), CHUNK_BLOCKS, axis=1)
            left = np.where(block.mic.any(axis=1, keepdims=True), block.mic - sounds[number % CHUNK_BLOCKS], 0)
            if not block.weights:
                self._energies += power(np.array([block.mic, left])).sum(axis=2)
            yield block._replace(mic=left.astype(np.float32))

    def _sound(self, start: int, stop: int) -> Array:
        take = self._take
        reach = self._images.reach(take.samplerate)
        feed, mic = take.read(start - reach - take.lead, stop + reach - take.lead)
        times_s = np.arange(start, stop) * take.reader.clock.ratio / take.samplerate
        return self._images.sound(feed, self._log.at(times_s), mic.shape[1], take.samplerate)
