"""Pairs as people really record them."""

import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, fftconvolve, resample_poly, sosfiltfilt

from apps.benchmark.voices import babble
from streamrir import Route, replay
from streamrir.simulation import white_noise
from tests.scenes import RATE, delayed, moving, power_db, record, run_errors, still, wandering, write_pair


def run_on(folder, feed, mic, **options):
    return replay(*write_pair(folder, feed, mic), folder / "run", **{"taps": 384, "force": True, **options})


@pytest.mark.parametrize("lag", [-8000, 0, 384, 3536, 32000])
def test_the_delay_is_found_with_room_before_the_direct_sound(tmp_path, lag):
    scene = record(wandering(4))
    run = run_on(tmp_path, scene.feed, delayed(scene.mic, lag))
    assert 25 < lag + scene.rir(0).argmax() - run.info["delay_samples"] < 100
    assert np.median(run_errors(scene, run, lag)) < -28
    assert ["swapped" in each for each in run.warnings] == [True] * (lag < 0)


@pytest.mark.parametrize("make_feed", [white_noise, babble])
def test_a_louder_reflection_does_not_hide_the_direct_sound(tmp_path, make_feed):
    feed = make_feed(3 * RATE)
    run = run_on(
        tmp_path, feed, 0.3 * delayed(feed, 2000) + 0.8 * delayed(feed, 2150) + white_noise(len(feed), 1e-3, 5)
    )
    assert 25 < 2000 - run.info["delay_samples"] < 80


@pytest.mark.parametrize("jump", [85, -300, 4000])
def test_a_jump_is_followed_at_once_and_logged(tmp_path, jump):
    scene = record(still(6))
    mic = np.r_[delayed(scene.mic, 1000)[: 3 * RATE], delayed(scene.mic, 1000 + jump)[3 * RATE :]]
    run = run_on(tmp_path, scene.feed, mic)
    found, jumped = run.info["delay_changes"]
    assert (jumped["cause"], jumped["delay_samples"] - found["delay_samples"]) == ("jump", pytest.approx(jump, abs=2))
    assert jumped["time_s"] == pytest.approx(3, abs=0.02)
    assert "jumped" in run.warnings[0]
    assert run_errors(scene, run, 1000 + jump)[-40:].max() < -25


@pytest.mark.parametrize("method", ["adaptive", "paper", "smooth"])
def test_the_estimate_survives_a_change_of_delay(tmp_path, method):
    path = np.linspace((3.6, 3.0, 1.2), (2.7, 3.0, 1.2), 4 * RATE)  # straight at the loudspeaker
    scene = record(path)
    run = run_on(tmp_path, scene.feed, scene.mic, method=method)
    (at,) = np.flatnonzero(np.diff(run.delays_samples))
    errors = run_errors(scene, run)
    assert errors[at + 1 : at + 8].max() < min(errors[at - 7 : at].max() + 12, -6)


@pytest.mark.parametrize(("feed_rate", "mic_rate"), [(48000, 48000), (44100, 16000), (16000, 48000)])
def test_other_rates_keep_gain_and_timing(tmp_path, feed_rate, mic_rate):
    feed = sosfiltfilt(butter(12, 0.7, output="sos"), white_noise(RATE))
    for name, signal, rate in (("feed", feed, feed_rate), ("mic", 0.5 * delayed(feed, 60), mic_rate)):
        soundfile.write(tmp_path / f"{name}.wav", resample_poly(signal, rate, RATE), rate, "FLOAT")
    run = replay(tmp_path / "feed.wav", tmp_path / "mic.wav", tmp_path / "run", taps=128, delay=0)
    response = np.fft.rfft(run.rirs[-5, 0]) * np.exp(2j * np.pi * np.arange(65) * 60 / 128)
    np.testing.assert_allclose(response[:40], 0.5, atol=0.01)
    assert [each.startswith("Resampled") for each in run.info["notes"]] == [True]


def test_different_lengths_are_used_and_mentioned(tmp_path):
    scene = moving()
    run = run_on(tmp_path, scene.feed[:-5000], scene.mic)
    residual = soundfile.read(run.folder / "residual.wav")[0]
    assert len(residual) == len(scene.mic)
    assert power_db(residual[8000:20000]) < power_db(scene.mic) - 25
    assert "lengths differ" in run.info["notes"][0]


def test_feed_and_mics_in_one_file(tmp_path):
    scene, both = moving(), tmp_path / "both.wav"
    soundfile.write(both, np.column_stack([scene.mic, scene.feed, -scene.mic]), RATE, "FLOAT")
    run = replay(both, both, tmp_path / "all", feed_channel=2, taps=320)
    assert run.rirs.shape[1] == 2
    assert np.median(run_errors(scene, run)) < -28
    assert replay(both, both, tmp_path / "one", feed_channel=2, mic_channels=[3], taps=320).rirs[-1].min() < -0.02
    with pytest.raises(ValueError, match="--feed-channel"):
        replay(both, both, tmp_path / "none")


def test_a_stereo_feed_of_two_copies_is_mono(tmp_path):
    scene = moving()
    assert np.median(run_errors(scene, run_on(tmp_path, np.outer(scene.feed, [1, 1]), scene.mic))) < -28


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("delay", [None, 1200])
@pytest.mark.parametrize(("latency", "gain"), [(0, 1e3), (5000, -0.05)])
def test_a_route_with_another_latency_gain_and_rate_is_fitted(tmp_path, latency, gain, delay, method):
    scene = moving()
    rirs = [np.pad(gain * scene.rir(at), (latency, 3 * RATE)) for at in (0, -1)]
    route = Route.from_rirs([resample_poly(rir, 3, 1) / 3 for rir in rirs], [0.075, 2.075], 48000)
    run = run_on(tmp_path, scene.feed, delayed(scene.mic, 1200), route=route, delay=delay, method=method)
    errors = run_errors(scene, run, 1200)
    assert errors[0] < -10
    assert np.median(errors) < -19
    assert any("scaled" in each for each in run.warnings)
    assert not any("does not fit" in each for each in run.warnings)


HUM = 0.01 * np.sin(2 * np.pi * 50 * np.arange(2 * RATE) / RATE)


@pytest.mark.parametrize(
    ("pair", "words"),
    [
        (lambda feed, mic: (delayed(mic, 500), feed), "swapped"),
        (lambda feed, mic: (feed, feed), "same signal"),
        (lambda feed, mic: (feed, white_noise(len(mic), seed=8)), "unrelated"),
        (lambda feed, mic: (feed, HUM), "hum"),
        (lambda feed, mic: (feed, 0 * mic), "mic signal is silent"),
        (lambda feed, mic: (0 * feed, mic), "feed is silent"),
        (lambda feed, mic: (feed, (100 * mic).clip(-1, 1)), "clips"),
        (lambda feed, mic: (feed, mic.clip(-0.015, 0.015)), "clips"),
    ],
)
def test_mistakes_are_named(tmp_path, pair, words):
    run = run_on(tmp_path, *pair(moving().feed, moving().mic))
    assert any(words in each for each in run.warnings), run.warnings
    assert np.isfinite(run.rirs).all()


def test_a_given_delay_that_misses_the_sound_is_named(tmp_path):
    assert "outside the 384 taps" in run_on(tmp_path, moving().feed, delayed(moving().mic, 3000), delay=0).warnings[0]


@pytest.mark.slow
def test_sound_after_a_long_silence_is_tracked_from_its_start(tmp_path):
    feed = np.r_[np.zeros(60 * RATE), white_noise(2 * RATE)]
    rir = np.r_[np.zeros(9000), moving().rir(0)]
    run = run_on(tmp_path, feed, fftconvolve(feed, rir)[: len(feed)] + white_noise(len(feed), 1e-4, seed=3))
    assert run.echo_reduction_db[run.times_s > 61.5].min() > 20
    assert run.info["delay_samples"] == pytest.approx(9000, abs=10)


@pytest.mark.slow
def test_a_long_pair_needs_no_more_memory_than_a_short_one(tmp_path):
    peaks = []
    for seconds in (8, 64):
        feed = white_noise(seconds * RATE)
        paths = write_pair(tmp_path, feed, delayed(feed, 50))
        tracemalloc.start()
        replay(*paths, tmp_path / f"run{seconds}", taps=64, omega=16, method="paper")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 3_000_000  # the extra audio alone is 7 MB


def test_a_feed_that_the_working_rate_removes_is_named(tmp_path):
    feed = sosfiltfilt(butter(8, 9000, "high", fs=48000, output="sos"), white_noise(2 * 48000))
    files = write_pair(tmp_path, feed, 0.5 * delayed(feed, 3000) + white_noise(len(feed), 1e-4, seed=1), 48000)
    assert "above 8 kHz, so the working rate" in replay(*files, tmp_path / "low", taps=64).warnings[0]
    run = replay(*files, tmp_path / "native", taps=256, samplerate="native")
    assert (run.warnings, 50 < 3000 - run.info["delay_samples"] < 100) == ([], True)
