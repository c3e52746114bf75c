"""Once a delay is roughly known, deconvolve the raw signals around it to see where the response begins."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from streamrir.basics.history import History
from streamrir.basics.signals import TINY, Array
from streamrir.basics.spectra import power
from streamrir.motion.arrivals import ONSET_SHARE, envelope, onset

PROBE_S = 0.75  # audio from which the response around a peak is estimated
PROBE_FRAME_S = 0.128
PROBE_FLOOR = 1e-3  # of the feed's mean spectrum
PROBE_NOISE_MARGIN = 5.0  # times the median level before the sound; noise alone reaches about 3
PROBE_CLEARANCE = 1.3  # the loudest lag must clear that margin by this factor for the probe to count
PROBE_SLACK_S = 0.002  # how far the probe's peak may be from the correlation's

LONG_PROBE_S, LONG_FRAME_S = 3.0, 0.256  # for a narrow or faint echo, which is known only to a few frames
LONG_FLOOR = 1e-6  # a chime's timing lies in its attack, far below its partials
LONG_SLACK_S = 0.05


def probe_onset(feed: History, mic: History, peak: int, reach: int, samplerate: int) -> int | None:
    """The lag of the direct sound, which may be up to `reach` samples before the loudest lag.

    Whitening the mic invents early echoes, so this deconvolves the raw signals instead. None means that a
    talker or a pause has hidden the response.
    """
    sent, heard = _frames(feed, mic, peak, round(PROBE_S * samplerate), round(PROBE_FRAME_S * samplerate))
    sent_power = power(sent).sum(axis=0)
    response = irfft(np.sum(heard * sent.conj(), axis=0) / (sent_power + PROBE_FLOOR * sent_power.mean() + TINY))
    frame = len(response)
    before = frame // 4
    response = np.roll(response, before)[: frame // 2]
    heights = envelope(response)
    floor = PROBE_NOISE_MARGIN * float(np.median(heights[: before - reach]))
    slack = round(PROBE_SLACK_S * samplerate)
    at_peak = heights[before - slack : before + slack].max()
    if at_peak < max(PROBE_CLEARANCE * floor, heights.max() / 2):
        return None
    return peak - reach + onset(response[before - reach : before + slack], floor)


def probe_long(feed: History, mic: History, lag: int, samplerate: int) -> tuple[int, int]:
    """The lags at which a response near `lag` begins and peaks, judged by the bands in which it can be heard.

    The narrower those are, the earlier it seems to begin, which leaves its filter the room that it needs.
    """
    sent, heard = _frames(feed, mic, lag, round(LONG_PROBE_S * samplerate), round(LONG_FRAME_S * samplerate))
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


def _frames(feed: History, mic: History, lag: int, samples: int, frame: int) -> Array:
    """The spectra (2, frames, bins) of the newest feed and mic that lie `lag` apart."""
    frame = 2 * next_fast_len(frame // 2, real=True)
    stop = mic.end + min(lag, 0)
    pair = np.stack([feed.read(stop - samples - lag, stop - lag), mic.read(stop - samples, stop).sum(axis=1)])
    frames = np.lib.stride_tricks.sliding_window_view(pair.astype(float), frame, axis=1)[:, :: -(frame // 2)]
    return np.asarray(rfft(frames * np.hanning(frame)))
