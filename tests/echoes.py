"""Echo as devices make it: small rooms, weak loudspeakers, chimes, mutes and restarts."""

import numpy as np
from scipy.signal import butter, chirp, fftconvolve, resample_poly, sosfilt

from streamrir import EchoCanceller
from streamrir.simulation import white_noise
from tests.scenes import RATE, delayed, power_db


def sweep(seconds, kind="logarithmic", top_hz=7900):
    return 0.3 * chirp(np.arange(int(seconds * RATE)) / RATE, 20, seconds, top_hz, kind, phi=90)


def filtered(signal, corner_hz, kind, order=4, rate=RATE):
    return sosfilt(butter(order, corner_hz, kind, fs=rate, output="sos"), signal)


def room_rir(decay_s=0.2, seed=0, rate=RATE):
    """A direct sound and half as much reverberation."""
    tail = white_noise(int(decay_s * rate), seed=seed + 50) * np.logspace(0, -3, int(decay_s * rate))
    tail[: rate // 400] = 0
    tail *= 0.25 / np.linalg.norm(tail)
    tail[0] = 0.35
    return tail


def echo_of(feed, rir=None, lag=1000):
    return delayed(fftconvolve(feed, room_rir() if rir is None else rir)[: len(feed)], lag)


def hiss(frames, rms=1e-4):
    return white_noise(frames, rms, seed=77)


def chimes(seconds, partials_hz=(660, 990), every_s=0.9):
    time_s = np.arange(int(seconds * RATE)) / RATE % every_s
    tones = sum(np.sin(2 * np.pi * each * time_s) for each in partials_hz)
    return 0.1 * tones * np.exp(-7 * time_s) * np.minimum(time_s / 0.004, 1)


def at_rate(rate, *signals):
    return [resample_poly(each, rate, RATE, window=("kaiser", 10)) for each in signals]


def cancel(feed, mic, samplerate=RATE, **options):
    canceller = EchoCanceller(samplerate, **options)
    return np.concatenate([canceller.process(feed, mic), canceller.flush()])[canceller.latency :], canceller


def removed_db(echo, left, part=None):
    """Over the second half, unless `part` says otherwise."""
    part = part or slice(len(echo) // 2, None)
    return power_db(echo[part]) - power_db(left[part])


def leaked_s(echo, left, rate=RATE):
    """For how long echo within 30 dB of its peak is lowered by less than 10 dB."""
    frame = rate // 100
    before, after = (np.square(each[: len(each) // frame * frame]).reshape(-1, frame).sum(1) for each in (echo, left))
    return np.count_nonzero((before > 1e-3 * before.max()) & (after > 0.1 * before)) / 100
