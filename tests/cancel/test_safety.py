"""Whatever the signals, the canceller adds no sound and every method gives finite numbers."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.signal import chirp, welch

from apps.benchmark.voices import babble
from streamrir import RIRStream, smooth
from streamrir.cancel.canceller import EchoCanceller
from streamrir.cancel.limiter import Limiter
from streamrir.simulation.room import white_noise
from streamrir.streaming.pipeline import Pipeline
from tests.echoes import cancel, echo_of, filtered, room_rir
from tests.scenes import RATE, moving

PROMISED_DB = 0.8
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


def octave_powers(mic, output, rate):
    """Of each, as fractions of the whole mic."""
    hertz, densities = welch(
        np.pad(np.array([mic, output], float), ((0, 0), (rate // 8, rate // 8))), rate, nperseg=rate // 8, detrend=False
    )
    powers = np.add.reduceat(densities, np.searchsorted(hertz, [0, 90, 180, 350, 700, 1400, 2800]), axis=1)
    return powers / (powers[0].sum() + 1e-300)


def loudest_band_db(mic, output, rate, floor_db):
    """What lies `floor_db` below the whole recording does not count."""
    before, after = np.maximum(octave_powers(mic, output, rate), 10 ** (-floor_db / 10))
    return 10 * np.log10(np.max(after / before))


@pytest.mark.parametrize("seed", range(21))
def test_the_canceller_is_never_louder_than_the_mic(seed):
    feed, mic, rate = any_pair(seed, 1.5, (-5, 2))
    output, _ = cancel(feed, mic, rate)
    assert loudest_quarter_second_db(mic, output, rate) <= PROMISED_DB
    assert loudest_band_db(mic, output, rate, 50) <= PROMISED_DB


@pytest.mark.parametrize("seed", range(40))
def test_the_limiter_holds_for_any_estimate_of_the_echo(seed):
    random, frames = np.random.default_rng(seed), 256 * 64
    mic = np.float32(any_sound(random, frames, RATE) * any_steps(random, frames))
    wrong = 10 ** random.uniform(-2, 4) * any_sound(random, frames + 256, RATE)
    echo, limiter = np.float32(wrong + random.uniform(-1, 2) * np.pad(mic, (0, 256))), Limiter(256, 1)
    blocks = [
        limiter.subtract(mic[None, at : at + 256], echo[None, at : at + 512], 256)[0] for at in range(0, frames, 256)
    ]
    output = np.concatenate(blocks)
    assert loudest_quarter_second_db(mic, output, RATE) <= PROMISED_DB
    # With no look-ahead, fading out an estimate that is far louder than the mic spreads a little of it into weak bands.
    before, after = octave_powers(mic, output, RATE)
    assert np.all((after <= 10 ** (PROMISED_DB / 10) * before)[before > 10**-1.8])
    assert loudest_band_db(mic, output, RATE, 30) <= 3


def results_of_every_method(feed, mic, rate):
    results = [cancel(feed, mic, rate)[0]]
    for method in ("adaptive", "paper", "smooth"):
        stream = RIRStream(rate, 128, method=method)
        reader = stream.estimates.reader()
        results += [stream.process(feed, mic), stream.flush()]
        results += [part for each in reader.read() for part in (each.rir, each.uncertainty_db, each.echo_reduction_db)]
    for speed_m_s in (None, 0):
        smoothed = smooth(feed, mic, rate, 128, speed_m_s=speed_m_s)
        results += [smoothed.rirs, smoothed.residual, smoothed.held_out_db]
    return results


@pytest.mark.parametrize("seed", range(100, 107))
def test_at_the_levels_of_audio_every_method_stays_finite_by_itself(seed):
    with patch.object(Pipeline, "_blank", side_effect=AssertionError("A method overflowed, and was started afresh.")):
        results = results_of_every_method(*any_pair(seed, 0.8, (-5, 2)))
    assert all(np.isfinite(each).all() for each in results)


@pytest.mark.parametrize("seed", [105, 106, 112, 119])
def test_at_any_level_the_results_are_finite(seed):
    assert all(np.isfinite(each).all() for each in results_of_every_method(*any_pair(seed, 0.8, (-38, 11))))


def test_a_method_that_overflows_says_so_claims_nothing_and_starts_afresh():
    scene, stream = moving(), RIRStream(RATE, 320)
    stream.process(scene.feed[:8192], scene.mic[:8192])
    stream._processor.method._rirs[0, 0, 5] = np.nan
    stream.process(scene.feed[8192:8448], scene.mic[8192:8448])
    blank = stream.estimates.latest()
    assert (blank.rir.any(), blank.uncertainty_db[0]) == (False, 0)
    assert ["overflowed" in each for each in stream.warnings] == [True]
    stream.process(scene.feed[8448:], scene.mic[8448:])
    again = stream.estimates.latest()
    assert scene.errors([again.sample], again.rir)[0] < -25


@pytest.mark.parametrize("suppress", [None, "strong"])
def test_a_canceller_that_overflows_says_so_and_starts_afresh(suppress):
    feed = white_noise(4 * RATE)
    mic = echo_of(feed)
    canceller = EchoCanceller(RATE, suppress=suppress)
    canceller.process(feed[:RATE], mic[:RATE])
    canceller._processor.estimator._bands._filters[0]._weights[:] = np.nan
    clean = canceller.process(feed[RATE:], mic[RATE:])
    assert np.isfinite(clean).all()
    assert ["overflowed" in each for each in canceller.warnings] == [True]
    assert clean[-RATE:].std() < 0.1 * mic.std()
