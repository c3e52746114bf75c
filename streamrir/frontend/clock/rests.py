"""Where in some seconds of audio does the microphone seem to rest?

Each half of a stretch gives a complex coherence with the feed. At rest the two are alike, once the clocks' drift has
been allowed for by a common delay. This only ranks the stretches: `rate_fit` tells rest from slow motion.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.dsp.signals import TINY, Array
from streamrir.dsp.spectra import fade, power
from streamrir.settings import MAX_CLOCK_PPM

HOP_S = 0.064  # frames are twice as long
HALF_HOPS = (4, 8, 16, 32)  # stretches of 0.6 to 4 s; a repeated sweep needs two periods
LENGTH_BONUS = 1.05  # for each doubling, as a longer rest tells far more
QUIET_FRACTION = 0.05  # of a bin's mean power; a half with less says little of that bin
FINE = 4  # places to a sample at which the common delay is tried
ASKED_S = 1.0  # of rest, at the start of a take
MOST_RESTS = 2  # one before a move, and one after


class Rest(NamedTuple):
    likeness: float  # of its halves, from 0 to about 1
    start: int
    stop: int
    ppm: float  # roughly

    def is_apart_from(self, others: list["Rest"]) -> bool:
        return all(self.stop <= each.start or each.stop <= self.start for each in others)


def find_rests(feed: Array, mic: Array, samplerate: int) -> list[Rest]:
    """The likeliest first, of (loudspeakers, samples) and (samples,) that are lined up."""
    hop = next_fast_len(round(HOP_S * samplerate), real=True)
    if len(mic) < (2 * HALF_HOPS[0] + 1) * hop:
        return []
    signals = np.vstack([feed, mic])
    signals = signals / (np.abs(signals).max(axis=1, keepdims=True) + TINY)
    spectra = rfft(np.lib.stride_tricks.sliding_window_view(signals, 2 * hop, axis=1)[:, ::hop] * fade(hop, 0, hop))
    ratios = power(spectra[-1]).sum(axis=1) / (power(spectra[:-1]).sum(axis=(0, 2)) + TINY)
    ratios = ratios / (np.median(ratios) + TINY) + TINY
    spectra *= np.minimum(2 * np.minimum(ratios, 1 / ratios), 1)[:, None]  # a bang or a gap counts for less
    products = spectra[:-1].conj() * spectra[-1], power(spectra)
    crosses, powers = (np.pad(np.cumsum(each, axis=1), ((0, 0), (1, 0), (0, 0))) for each in products)
    rests = []
    for doublings, half in enumerate(each for each in HALF_HOPS if 2 * each <= spectra.shape[1]):
        stride = half // HALF_HOPS[0]
        cross, own = ((each[:, half:] - each[:, :-half])[:, ::stride] for each in (crosses, powers))
        own += QUIET_FRACTION * powers[:, -1:] * half / spectra.shape[1]
        coherences = (cross / np.sqrt(own[:-1] * own[-1] + TINY)).astype(np.complex64)
        changes = (coherences[:, HALF_HOPS[0] :] * coherences[:, : -HALF_HOPS[0]].conj()).sum(axis=0)
        reach = int(FINE * MAX_CLOCK_PPM * 1e-6 * half * hop) + 1
        delays = np.arange(-reach, reach + 1)
        for at, row in enumerate(FINE * irfft(changes, 2 * FINE * hop)[:, delays]):
            start = at * stride * hop
            ppm = 1e6 * delays[row.argmax()] / FINE / (half * hop)
            rests.append(Rest(float(row.max()) * LENGTH_BONUS**doublings, start, start + (2 * half + 1) * hop, ppm))
    apart: list[Rest] = []
    for rest in sorted(rests, reverse=True):
        if rest.is_apart_from(apart):
            apart.append(rest)
    # Very slow motion ranks as high as a rest, so the one that users are asked for is tried in any case.
    played = powers[:-1, 1:].sum(axis=(0, 2))
    begins = hop * int(np.argmax(played > QUIET_FRACTION * played[-1] / len(played)))
    opening = [each for each in rests if begins <= each.start < each.stop - ASKED_S * samplerate]
    return list(dict.fromkeys(apart[:MOST_RESTS] + opening[:1]))
