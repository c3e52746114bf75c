"""At which lag, within seconds either way and to about a block, does the mic signal hold the feed?

For each lag and bin, a chunk of frames gives a cross spectrum c. Unrelated sounds can be coherent for a moment, but
only an echo keeps its phase. So each chunk is compared with the leaky sum s of those before it:

    z = Σ Re(c s*) / √(½ Σ |c s*|²)        over the bins

By chance z has a mean of 0 and a variance of 1, whatever the spectra and levels. A lag's evidence is the leaky sum of
its z. This differential detector is our own. GCC-PHAT needs one sharp peak that holds still, which a walking microphone
in a live room does not give, and it counts empty bands as much as the few that hold a chime.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from streamrir.dsp.signals import TINY, Array, Channels
from streamrir.dsp.spectra import fade, row_medians
from streamrir.jit import compiled, empty, subroutine
from streamrir.jit.layouts import Complex, Double, Integer, Matrices, Matrix, ReadOnly, Vector
from streamrir.settings import block_frames

# The promised 2 s behind and 0.5 s ahead, each with room for an hour of drift at 200 ppm.
MOST_BEHIND_S, MOST_AHEAD_S = 2.8, 1.3
SEARCH_RATE_HZ = 16000  # higher rates are averaged down, which keeps the cost the same
CHUNK_BLOCKS = 4  # frames are two blocks long and one apart; at 1.5 m/s the phase holds this long up to 1 kHz
BAND_TOPS = (8, 32, 128)  # z is also taken up to 250 Hz, 1 kHz and 4 kHz, so that empty bins cannot drown the rest
LEVEL_FORGETTING = 0.92  # a chunk, of each bin's power
LEVEL_FLOOR = 0.1  # of the bins' mean level
PHASE_FORGETTING, EVIDENCE_FORGETTING = 0.65, 0.97  # a chunk: 0.15 s and 2 s
QUIET_FRACTION = 0.05  # of the largest variance; a lag at which little was played says little
FEWEST_LAGS = 9  # to judge what all lags have in common
THRESHOLD = 26.0  # 6.5 standard deviations; unrelated talkers reach about 20
LIKELY = 10.0  # enough for a guess, which something else must bear out, ...
LIKELY_BLOCKS = 32  # ... at a lag of up to 0.5 s
NEARLY_AS_MUCH = 0.7  # of the most evidence; a feed that repeats gives that at many lags
DOMINANCE = 2.0  # another lag gains on the echo's only while its z is over so many times as high


class _Pair(NamedTuple):
    """Spectra are (frames, real and imaginary, bins), in a ring."""

    feed: Matrices
    mic: Matrices
    frames: int  # so far
    sums: Matrices  # s, for each lag


class LagSearch:
    def __init__(self, samplerate: int, channels: Channels, *, look_ahead: bool) -> None:
        self._block = block_frames(samplerate)
        self._step = 2 ** int(np.log2(max(1, samplerate / SEARCH_RATE_HZ * 1.5)))
        ahead, behind = (round(each * samplerate / self._block) for each in (MOST_AHEAD_S * look_ahead, MOST_BEHIND_S))
        self._lags = np.arange(-ahead, behind + 1)
        bins = self._block // self._step
        self._tops = np.array([*(each for each in BAND_TOPS if each < bins), bins])
        self._spectra = np.zeros((sum(channels), (behind // CHUNK_BLOCKS + 2) * CHUNK_BLOCKS, 2, bins), np.float32)
        self._sums = np.zeros((*channels, len(self._lags), 2, bins), np.float32)
        self._powers = np.zeros((sum(channels), bins))
        self._chunks = 0
        self._evidence = np.zeros((len(self._tops), len(self._lags)))
        self._advantage = np.zeros(len(self._lags))  # over the echo's lag, by the CUSUM test (Page 1954)
        self._overlaps = np.zeros(len(self._lags))  # of the two spectrograms
        self._at: int | None = None
        self.guess: int | None = None  # a lag that is likely, while none is plain
        self.span = (CHUNK_BLOCKS + 1) * self._block

    @property
    def lag(self) -> int | None:
        """In samples, of the loudest part of the echo; None until it is plain."""
        return None if self._at is None else int(self._lags[self._at]) * self._block

    @property
    def candidate(self) -> int:
        """The lag at which the two spectrograms overlap most, which proves nothing."""
        return int(self._lags[_preferred(self._overlaps - self._overlaps.mean(), self._lags)]) * self._block

    def update(self, feed: Array, mic: Array, only_stores: bool = False) -> None:
        """Take the last `span` samples, as (loudspeakers, span) and (mics, span), once a chunk."""
        self._append(np.ascontiguousarray(np.concatenate([feed, mic])))
        if only_stores:
            return
        terms = np.zeros((2, len(self._tops), len(self._lags)), np.float32)
        for heard, by_loudspeaker in zip(self._spectra[len(feed) :], self._sums, strict=True):
            for played, sums in zip(self._spectra, by_loudspeaker, strict=False):  # one by one, so no polarity matters
                _add_terms(_Pair(played, heard, self._chunks * CHUNK_BLOCKS, sums), self._lags, self._tops, terms)
        products, variances = terms
        scores = products / np.sqrt(variances + QUIET_FRACTION * variances.max(axis=1, keepdims=True) + TINY)
        # A hum or a steady tone in both signals raises every lag alike.
        is_heard = np.abs(self._lags) < (self._chunks - 2) * CHUNK_BLOCKS
        if is_heard.sum() >= FEWEST_LAGS:
            scores -= np.maximum(row_medians(scores[:, is_heard]), 0) * is_heard
        self._evidence = EVIDENCE_FORGETTING * self._evidence + scores
        if self._at is None:
            self._overlaps = EVIDENCE_FORGETTING * self._overlaps + np.sqrt(variances[-1])
        self._choose((self._evidence - np.maximum(row_medians(self._evidence), 0)).max(axis=0), scores)

    def move_to(self, lag: int) -> None:
        """The echo is known to lie here."""
        self._at = int(np.abs(self._lags * self._block - lag).argmin())
        self._advantage[:] = self._evidence[:] = 0

    def _append(self, signals: Array) -> None:
        size = self._block // self._step
        first = self._chunks * CHUNK_BLOCKS % self._spectra.shape[1]
        frames = np.empty((len(signals), CHUNK_BLOCKS, 2 * size))
        _cut_frames(signals, fade(size, 0, size), self._step, frames)
        self._chunks += 1
        for own, powers, ring in zip(rfft(frames), self._powers, self._spectra, strict=True):
            _store_scaled(own, powers, self._chunks, ring[first : first + CHUNK_BLOCKS])

    def _choose(self, evidence: Array, scores: Array) -> None:
        if self._at is not None:
            near = slice(max(self._at - 1, 0), self._at + 2)
            own = DOMINANCE * max(scores[:, self._at].max(), 0)
            self._advantage = np.maximum(self._advantage + scores.max(axis=0) - own, 0) * EVIDENCE_FORGETTING
            margins = np.minimum(self._advantage, evidence)
            if margins.max() > THRESHOLD:
                self.move_to(self._block * self._lags[_preferred(margins, self._lags)])
            elif evidence[near].max() > THRESHOLD:
                self._at = near.start + int(evidence[near].argmax())
        elif evidence.max() > THRESHOLD:
            self._at = _preferred(evidence, self._lags)
        elif (usual := evidence * (self._lags <= LIKELY_BLOCKS)).max() > LIKELY:
            self.guess = int(self._lags[_preferred(usual, self._lags)]) * self._block


def _preferred(evidence: Array, lags: Array) -> int:
    """Of the peaks that are nearly the highest, the shortest lag that is not negative, if there is one."""
    padded = np.pad(evidence, 1)
    is_peak = (evidence >= np.maximum(padded[:-2], padded[2:])) & (evidence >= NEARLY_AS_MUCH * evidence.max())
    return int(np.argmax(is_peak & (lags >= -1)) if is_peak[lags >= -1].any() else evidence.argmax())


@compiled
def _cut_frames(signals: Matrix, window: ReadOnly[Vector], step: int, frames: Double[Matrices]) -> None:
    """Overlapping by half, and of the means of `step` samples."""
    for row in range(len(frames)):
        for frame in range(CHUNK_BLOCKS):
            samples = signals[row, frame * len(window) // 2 * step :]
            for at in range(len(window)):
                total = 0.0
                for each in range(step):
                    total += samples[at * step + each]
                frames[row, frame, at] = total / step * window[at]


@compiled(allocates=True)
def _store_scaled(spectra: Double[Complex[Matrix]], powers: Double[Vector], chunks: int, stored: Matrices) -> None:
    """Each bin is scaled by its recent level, and not its present one, as onsets tell the lag of a tone."""
    levels = empty(len(powers), np.float64)
    floor = TINY
    for at in range(len(powers)):
        powers[at] *= LEVEL_FORGETTING
        for value in spectra[:, 1 + at]:
            powers[at] += (value.real**2 + value.imag**2) / CHUNK_BLOCKS
        levels[at] = np.sqrt(powers[at] / (1 - LEVEL_FORGETTING**chunks))
        floor += LEVEL_FLOOR * levels[at] / len(levels)
    for frame in range(CHUNK_BLOCKS):
        for at in range(len(powers)):
            value = spectra[frame, 1 + at] * (1 / (levels[at] + floor))
            stored[frame, 0, at], stored[frame, 1, at] = value.real, value.imag


@subroutine
def _cross_spectrum(pair: _Pair, lag: int, real: Vector, imaginary: Vector) -> None:
    for at in range(len(real)):
        real[at] = imaginary[at] = 0
    for frame in range(pair.frames - CHUNK_BLOCKS, pair.frames):
        x = pair.feed[(frame - max(lag, 0)) % len(pair.mic)]
        y = pair.mic[(frame + min(lag, 0)) % len(pair.mic)]
        for at in range(len(real)):
            real[at] += y[0, at] * x[0, at] + y[1, at] * x[1, at]
            imaginary[at] += y[1, at] * x[0, at] - y[0, at] * x[1, at]


@subroutine
def _compare(real: Vector, imaginary: Vector, past_real: Vector, past_imaginary: Vector) -> tuple[float, float]:
    """Σ Re(c s*) and its variance by chance; and then s takes c in."""
    product = variance = np.float32(0)
    for at in range(len(real)):
        a, b, c, d = real[at], imaginary[at], past_real[at], past_imaginary[at]
        product = product + a * c + b * d
        variance = variance + (a * a + b * b) * (c * c + d * d)
        # The last term keeps a long silence from slowing this down with subnormal numbers.
        past_real[at] = np.float32(PHASE_FORGETTING) * c + a + np.float32(1e-9)
        past_imaginary[at] = np.float32(PHASE_FORGETTING) * d + b + np.float32(1e-9)
    return float(product), float(variance) / 2


@compiled(allocates=True)
def _add_terms(pair: _Pair, lags: Integer[Vector], tops: Integer[Vector], terms: Matrices) -> None:
    """To (z's numerator and its variance, tops, lags)."""
    real, imaginary = empty(tops[-1], np.float32), empty(tops[-1], np.float32)
    for at, lag in enumerate(lags):
        _cross_spectrum(pair, lag, real, imaginary)
        past_real = pair.sums[at, 0]
        past_imaginary = pair.sums[at, 1]
        first = 0
        for band, top in enumerate(tops):
            bins = slice(first, top)
            first = top
            product, variance = _compare(real[bins], imaginary[bins], past_real[bins], past_imaginary[bins])
            for wider in range(band, len(tops)):
                terms[0, wider, at] += product
                terms[1, wider, at] += variance
