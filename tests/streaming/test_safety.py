"""Whatever the signals, the canceller adds no sound and every method gives finite numbers."""

import numpy as np
import pytest
from scipy.signal import chirp, welch

from apps.benchmark.voices import babble
from streamrir import RIRStream, smooth
from streamrir.streaming.guard import Guard
from tests.echoes import cancel, echo_of, filtered, room_rir
from tests.scenes import RATE

RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000)


def any_sound(random, frames, rate):
    time_s = np.arange(frames) / rate
    sounds = (
        lambda: random.standard_normal(frames),
        lambda: babble(frames, rate, seed=random.integers(99)),
        lambda: np.sin(2 * np.pi * np.exp(random.uniform(np.log(2), np.log(rate / 2))) * time_s),
        lambda: chirp(time_s, 3, time_s[-1], rate / 2, "logarithmic"),
        lambda: filtered(random.standard_normal(frames), random.uniform(5, 80), "low", rate=rate),
        lambda: 1.0 * (np.arange(frames) % random.integers(50, rate) == 0),
        lambda: np.ones(frames),
        lambda: np.zeros(frames),
    )
    parts = (sounds[index]() for index in random.integers(len(sounds), size=2))
    return sum(10 ** random.uniform(-2, 0) * part / (np.abs(part).max() + 1e-30) for part in parts)


def any_steps(random, frames):
    """A gain with mutes and volume steps."""
    return np.repeat(
        random.choice([1, 1, 1, 0.2, 1e-4, 0], 4), np.diff([0, *np.sort(random.integers(frames, size=3)), frames])
    )


def any_pair(seed, seconds, decades):
    random = np.random.default_rng(seed)
    rate = RATES[seed % len(RATES)]
    frames = int(seconds * rate)
    feed = any_sound(random, frames, rate) * any_steps(random, frames) ** random.integers(2)
    rir = filtered(room_rir(seed=seed, rate=rate), random.uniform(50, 3000), random.choice(["low", "high"]), rate=rate)
    lags, jump = random.integers(rate // 5, size=2), random.integers(frames // 2, 2 * frames)
    echo = np.r_[echo_of(feed, rir, lags[0])[:jump], echo_of(feed, rir, lags[1])[jump:]]
    near = 10 ** random.uniform(-4, 0) * any_sound(random, frames, rate)
    mic = (echo * any_steps(random, frames) + near) * any_steps(random, frames) ** random.integers(2)
    feed_gain, mic_gain = 10 ** random.uniform(*decades, size=2)
    return np.float32(feed_gain * feed), np.float32(mic_gain * mic), rate


def loudest_quarter_second_db(mic, output, rate):
    """Over the quarters as they lie, and over windows at every sample, for which the mic's may begin 10 ms earlier."""
    window, early = rate // 4, rate // 100
    before, after = (np.cumsum(np.r_[np.zeros(early + 1), np.square(each, dtype=float)]) for each in (mic, output))
    floor = 1e-6 * before[-1] * window / len(mic) + 1e-300
    quarters = (np.diff(after[early::window]) + floor) / (np.diff(before[early::window]) + floor)
    sliding = (after[window + early :] - after[early:-window] + floor) / (
        before[window + early :] - before[: -window - early] + floor
    )
    return 10 * np.log10(max(quarters.max(), sliding.max()))


def loudest_band_db(mic, output, rate, floor_db):
    """Over octaves. What lies `floor_db` below the whole recording does not count."""
    hertz, densities = welch(
        np.pad(np.array([mic, output], float), ((0, 0), (rate // 8, rate // 8))), rate, nperseg=rate // 8, detrend=False
    )
    before, after = np.add.reduceat(densities, np.searchsorted(hertz, [0, 90, 180, 350, 700, 1400, 2800]), axis=1)
    floor = 10 ** (-floor_db / 10) * before.sum() + 1e-300
    return 10 * np.log10(np.max((after + floor) / (before + floor)))


@pytest.mark.parametrize("seed", range(21))
def test_the_canceller_is_never_louder_than_the_mic(seed):
    feed, mic, rate = any_pair(seed, 1.5, (-5, 2))
    output, _ = cancel(feed, mic, rate)
    assert loudest_quarter_second_db(mic, output, rate) <= 1
    assert loudest_band_db(mic, output, rate, 45) <= 1.5


@pytest.mark.parametrize("seed", range(40))
def test_the_guard_holds_for_any_estimate_of_the_echo(seed):
    random, frames = np.random.default_rng(seed), 256 * 64
    mic = np.float32(any_sound(random, frames, RATE) * any_steps(random, frames))
    wrong = 10 ** random.uniform(-2, 4) * any_sound(random, frames + 256, RATE)
    echo, guard = np.float32(wrong + random.uniform(-1, 2) * np.pad(mic, (0, 256))), Guard(256, 1)
    blocks = [
        guard.subtract(mic[None, at : at + 256], echo[None, at : at + 512], 256)[0] for at in range(0, frames, 256)
    ]
    assert loudest_quarter_second_db(mic, np.concatenate(blocks), RATE) <= 1
    # With no look-ahead, a burst in a block's last millisecond shows in the spectrum only once it has gone out.
    assert loudest_band_db(mic, np.concatenate(blocks), RATE, 30) <= 3


@pytest.mark.parametrize(
    ("seed", "decades"),
    [*((seed, (-5, 2)) for seed in range(100, 107)), *((seed, (-38, 11)) for seed in (105, 106, 112, 119))],
)
def test_every_method_stays_finite(seed, decades):
    feed, mic, rate = any_pair(seed, 0.8, decades)
    results = [cancel(feed, mic, rate)[0]]
    for method in ("adaptive", "paper", "smooth"):
        stream = RIRStream(rate, 128, method=method)
        reader = stream.estimates.reader()
        results += [stream.process(feed, mic)]
        results += [part for each in reader.read() for part in (each.rir, each.uncertainty_db, each.echo_reduction_db)]
        assert decades != (-5, 2) or stream.warnings == []  # no overflow at the levels of audio
    smoothed = smooth(feed, mic, rate, 128)
    assert all(np.isfinite(each).all() for each in [*results, smoothed.rirs, smoothed.residual, smoothed.held_out_db])
