"""Once a delay is roughly known, deconvolve the raw signals around it to see where the response begins."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.basics.history import History
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import fade, power
from streamrir.motion.arrivals import ONSET_SHARE, envelope, onset

PROBE_S = 0.75  # audio from which the response around a peak is estimated
PROBE_FRAME_S = 0.128
PROBE_FLOOR = 1e-3  # of the feed's mean spectrum
PROBE_NOISE_MARGIN = 5.0  # times the median level before the sound; noise alone reaches about 3
PROBE_CLEARANCE = 1.3  # the loudest lag must clear that margin by this factor for the probe to count
PROBE_SLACK_S = 0.002  # how far the probe's peak may be from the correlation's

SPREAD_S = 0.035  # and from the loudest of several loudspeakers; 12 m
LONG_PROBE_S, LONG_FRAME_S = 3.0, 0.256  # for a narrow or faint echo, which is known only to a few frames
LONG_FLOOR = 1e-6  # a chime's timing lies in its attack, far below its partials
LONG_SLACK_S = 0.05
TONE_FRAME_S, TONE_REACH_BINS, TONE_FLOOR = 0.032, 4, 1e-3  # a tone has less than this share further from its peak
NARROW_HZ = 1500.0


def probe_onsets(feed: History, mic: History, peak: int, reach: int, samplerate: int) -> dict[int, tuple[int, int]]:
    """For each loudspeaker that can be heard, the lags of its direct sound and of its loudest arrival.

    The first may be up to `reach` samples before the second. Whitening the mic invents early echoes, so this
    deconvolves the raw signals instead. A talker or a pause may hide every response.
    """
    several = feed.shape != (1,)
    frame = round(PROBE_FRAME_S * samplerate) * (2 if several else 1)
    *sent, heard = _frames(feed, mic, peak, round(PROBE_S * samplerate), frame)
    slack, found = round((SPREAD_S if several else PROBE_SLACK_S) * samplerate), {}
    for loudspeaker, own in enumerate(sent):
        sent_power = power(own).sum(axis=0)
        inverse = (1 / (sent_power + PROBE_FLOOR * sent_power.mean() + TINY)).astype(np.float32)
        response = irfft(np.sum(heard * own.conj(), axis=0) * inverse)
        before = len(response) // 4
        response = np.roll(response, before)[: len(response) // 2]
        heights = envelope(response)
        top = before - slack + int(heights[before - slack : before + slack].argmax())
        centre = top if several else before
        floor = PROBE_NOISE_MARGIN * float(np.median(heights[: centre - reach]))
        if heights[top] > max(PROBE_CLEARANCE * floor, heights.max() / 2):
            first = centre - reach + onset(response[centre - reach : centre + round(PROBE_SLACK_S * samplerate)], floor)
            found[loudspeaker] = peak - before + first, peak - before + centre
    return found


def probe_long(feed: History, mic: History, lag: int, samplerate: int) -> tuple[int, int]:
    """The lags at which a response near `lag` begins and peaks, judged by the bands in which it can be heard.

    The narrower those are, the earlier it seems to begin, which leaves its filter the room that it needs.
    """
    *feeds, heard = _frames(feed, mic, lag, round(LONG_PROBE_S * samplerate), round(LONG_FRAME_S * samplerate))
    sent = max(
        feeds, key=lambda each: (power((heard * each.conj()).sum(axis=0)) / (power(each).sum(axis=0) + TINY)).sum()
    )
    cross, sent_power = np.sum(heard * sent.conj(), axis=0), power(sent).sum(axis=0)
    coherence = power(cross) / (sent_power * power(heard).sum(axis=0) + TINY**2)
    response = irfft(coherence**2 * cross / (sent_power + LONG_FLOOR * sent_power.mean() + TINY))
    middle, slack = len(response) // 2, round(LONG_SLACK_S * samplerate)
    heights = envelope(np.roll(response, middle))[middle - 2 * slack : middle + slack]
    peak = slack + int(heights[slack:].argmax())
    heights = heights[peak - slack : peak + 1]
    floor = np.median(heights[: slack // 2])
    first = peak - slack + int(np.argmax(heights >= floor + ONSET_SHARE * (heights[-1] - floor)))
    return lag + first - 2 * slack, lag + peak - 2 * slack


def _frames(feed: History, mic: History, lag: int, samples: int, frame: int) -> list[Array]:
    """The spectra (frames, bins) of each loudspeaker's newest feed, and of the mic `lag` later."""
    frame = 2 * next_fast_len(frame // 2, real=True)
    stop = mic.end + min(lag, 0)
    pair = np.vstack([feed.read(stop - samples - lag, stop - lag).T, mic.read(stop - samples, stop).sum(axis=1)])
    frames = np.lib.stride_tricks.sliding_window_view(pair, frame, axis=1)[:, :: -(frame // 2)]
    # Only lags come of it, so each signal may be scaled to where single precision has room for its products.
    peaks = np.abs(pair).max(axis=1) + TINY
    return [rfft(own * (fade(frame // 2, 0, frame // 2) / peak)) for own, peak in zip(frames, peaks, strict=True)]


def is_slow_sweep(feed: History, lag: int, samplerate: int) -> bool:
    """Whether a probe would rest on a tone that glides through a narrow range, as the loudest lag then wanders."""
    frame, stop = round(TONE_FRAME_S * samplerate), feed.end - max(lag, 0)
    sent = feed.read(stop - round(PROBE_S / TONE_FRAME_S) * frame, stop).T
    powers = power(rfft(sent[np.abs(sent).sum(axis=1).argmax()].reshape(-1, frame) * np.hanning(frame)))
    powers = powers[powers.sum(axis=1) > TONE_FLOOR * powers.sum(axis=1).max()]
    if not len(powers):
        return False
    peaks = powers.argmax(axis=1)
    apart = powers * (np.abs(np.arange(powers.shape[1]) - peaks[:, None]) > TONE_REACH_BINS)
    is_tone = np.percentile(apart.sum(axis=1) / powers.sum(axis=1), 80) < TONE_FLOOR
    return bool(is_tone and len(np.unique(peaks)) > 2 and np.ptp(peaks) < NARROW_HZ * TONE_FRAME_S)
