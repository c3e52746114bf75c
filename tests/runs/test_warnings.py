"""Warnings are true, and what needs no action is not one."""

import shutil

import numpy as np
import peers
import pytest
from scipy.signal import chirp

from apps.benchmark.voices import babble
from streamrir import open_run, replay
from streamrir.simulation import white_noise
from tests.echoes import at_rate, cancel, echo_of, filtered, hiss, room_rir
from tests.scenes import RATE, command, succeeded, write_pair


def run_on(folder, feed, mic, rate=RATE, **options):
    return replay(*write_pair(folder, feed, mic, rate), folder / "run", **{"taps": 128, **options})


@pytest.mark.slow
def test_a_true_route_keeps_its_gain(tmp_path):
    scene = (
        "--room 6 8 3 --source 1 1 1.5 --start 3 5 1.3 --end 2 3 1.3 --speed 0.4 --order 2 --reflection 0.6 --snr 40"
    )
    succeeded(command("simulate", *scene.split(), cwd=tmp_path))
    done = command("replay", "scene/feed.wav", "scene/mic.wav", "--route", "scene/route.csv", "-o", "run", cwd=tmp_path)
    assert succeeded(done).stderr == ""


def test_digital_silence_at_the_end_is_no_jump(tmp_path):
    feed = babble(2 * RATE)
    pair = (np.pad(each, (0, 5 * 48000)) for each in at_rate(48000, feed, echo_of(feed) + hiss(len(feed))))
    run = run_on(tmp_path, *pair, rate=48000)
    assert run.warnings == []
    assert [each["cause"] for each in run.info["delay_changes"]] == ["found"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("espeak-ng"), reason="needs espeak-ng")
@pytest.mark.parametrize("voices", [("en-us", "en-gb"), ("en-us", "en-us"), ("en+f3", "en+f2")])
def test_two_synthetic_voices_are_no_echo(tmp_path, voices):
    texts = (
        "We moved the meeting to the morning, because nobody could find a room with a window in the afternoon.",
        "My train is always late on Mondays, so I will join you from the platform and listen as well as I can.",
    )
    feed, mic = (np.float32(peers.spoken(*each, 6 * RATE, RATE)) for each in zip(texts, voices, strict=True))
    run = run_on(tmp_path, feed, mic, method="paper", omega=32)
    assert run.info["delay_changes"] == []
    assert "No echo" in run.warnings[0]
    np.testing.assert_array_equal(cancel(feed, mic)[0], mic)


def test_resampling_and_unequal_lengths_are_lines_in_the_summary(tmp_path):
    feed, mic = at_rate(48000, white_noise(RATE), echo_of(white_noise(RATE)))
    done = succeeded(command("replay", *write_pair(tmp_path, feed[:-480], mic, 48000), "-o", tmp_path / "run"))
    assert done.stderr == ""
    assert all(note in done.stdout for note in open_run(tmp_path / "run").info["notes"])
    assert all(words in done.stdout for words in ("Resampled", "lengths differ"))


@pytest.mark.parametrize("early_s", [4, 9, -3])
def test_a_recording_that_began_seconds_early_is_found(tmp_path, early_s):
    feed = white_noise((2 if early_s > 0 else 8) * RATE)
    mic = np.pad(echo_of(feed), (max(early_s, 0) * RATE, 0))[max(-early_s, 0) * RATE :]
    run = run_on(tmp_path, feed, mic + hiss(len(mic)))
    assert run.info["delay_samples"] == pytest.approx(early_s * RATE + 1000 - 32, abs=3)
    assert run.echo_reduction_db[-5, 0] > 10
    assert ["ahead" in each for each in run.warnings] == [True] * (early_s < 0)


@pytest.mark.parametrize("seed", range(6))
def test_a_sweep_from_3_hz_is_tracked_without_overflow(tmp_path, seed):
    rate = 48000
    feed = 0.5 * chirp(np.arange(3 * rate) / rate, 3, 3, 24000, "logarithmic")
    mic = echo_of(feed, filtered(room_rir(seed=seed, rate=rate), 60, "high", rate=rate)) + hiss(len(feed))
    run = run_on(tmp_path, feed, mic, rate, samplerate=rate, taps=512)
    assert not any("overflow" in each for each in run.warnings)
    assert np.square(run.rirs).sum(axis=2).max() < 4 * np.square(room_rir(rate=rate)).sum()
    assert np.median(run.echo_reduction_db[len(run.rirs) // 2 :]) > -3  # each frequency is new to it


def test_a_given_delay_does_not_restart_the_tracker(tmp_path):
    feed = white_noise(2 * RATE)
    run = run_on(tmp_path, feed, echo_of(feed, lag=40) + hiss(len(feed)), delay=0)
    assert run.uncertainty_db[20:].max() < -10
