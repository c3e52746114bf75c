import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve, resample

from apps.benchmark.voices import babble
from streamrir import misalignment_db
from streamrir.simulation import Room, white_noise
from tests.echoes import cancel, removed_db
from tests.scenes import RATE, command, delayed, moving, power_db, record, succeeded, wandering, write_pair


def reverberant_rir():
    rir = 0.03 * white_noise(3200, 1, seed=4) * 10 ** (-np.arange(3200) / 2400)
    rir[:60], rir[60] = 0, 0.4
    return rir


@pytest.mark.parametrize("samplerate", [8000, 16000, 44100, 48000])
def test_it_finds_the_delay_and_cancels_the_whole_band(samplerate):
    scene = record(wandering(4, samplerate), Room(samplerate=samplerate, reflection=0.4))
    lag = int(0.221 * samplerate)
    mic = delayed(scene.mic, lag)
    clean, canceller = cancel(scene.feed, mic, samplerate)
    assert removed_db(mic, clean) > 14
    direct = canceller.delay + np.abs(canceller.echo_path[0]).argmax()
    assert direct == pytest.approx(lag + scene.rir(-lag, 1000).argmax(), abs=2)


def test_the_tail_is_cancelled_and_can_be_read():
    feed, rir = white_noise(5 * RATE), reverberant_rir()
    mic = fftconvolve(feed, rir)[: len(feed)]
    clean, canceller = cancel(feed, mic)
    assert removed_db(mic, clean) > removed_db(mic, cancel(feed, mic, tail_s=0)[0]) + 12
    assert misalignment_db(canceller.echo_path[0, :3000], rir[canceller.delay :][:3000]) < -22


def test_drifting_clocks_are_followed_into_the_tail():
    feed = np.convolve(white_noise(10 * RATE), [0.5, 0.5], "same")
    mic = resample(fftconvolve(feed, reverberant_rir())[: len(feed)], len(feed) - 24)  # 150 ppm
    mic = delayed(np.pad(mic, (0, 24)), 900)
    assert removed_db(mic, cancel(feed, mic)[0]) > 18


def test_it_is_back_within_two_seconds_of_a_jump_in_the_delay():
    scene = record(wandering(7))
    mic = np.r_[delayed(scene.mic, 500)[: 3 * RATE], delayed(scene.mic, 6000)[3 * RATE :]]
    clean, _ = cancel(scene.feed, mic)
    assert power_db(clean[5 * RATE : 6 * RATE]) < power_db(mic) - 20


def test_a_talker_comes_through_unharmed():
    scene = record(wandering(8), Room(reflection=0.6), babble(8 * RATE))
    near = babble(8 * RATE, seed=7, pitch_hz=210) * scene.mic.std() / 0.05 * (np.arange(8 * RATE) > 4 * RATE)
    assert removed_db(scene.mic, cancel(scene.feed, scene.mic + near)[0] - near) > 10


@pytest.mark.parametrize("feed", [white_noise(4 * RATE, seed=3), babble(4 * RATE, seed=1)], ids=["noise", "speech"])
def test_an_unrelated_mic_is_left_alone(feed):
    mic = babble(4 * RATE, seed=2)
    assert power_db(cancel(feed, mic)[0] - mic) < power_db(mic) - 30


def test_when_the_echo_goes_away_nothing_is_added_or_taken():
    scene, talker = record(wandering(6), feed=babble(6 * RATE)), 0.2 * babble(6 * RATE, seed=5, pitch_hz=200)
    mic = np.r_[scene.mic[: 3 * RATE], talker[3 * RATE :]]
    clean, _ = cancel(scene.feed, mic)
    for second in (3, 4, 5):
        part = slice(second * RATE, (second + 1) * RATE)
        assert power_db(clean[part]) == pytest.approx(power_db(mic[part]), abs=1)


def test_a_route_with_another_latency_and_gain_is_used():
    scene = moving(2.9)
    mic = 5 * delayed(scene.mic, 700)
    clean, canceller = cancel(scene.feed, mic, route=scene.route())
    assert removed_db(mic, clean) > 25
    assert canceller.delay == pytest.approx(700, abs=8)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [-6000, 20000])
def test_the_command_keeps_the_mics_rate_length_and_timing(tmp_path, lag):
    scene = record(wandering(5))
    near = np.zeros(len(scene.mic))
    near[70000] = 0.5
    mic = delayed(scene.mic, lag) + near
    paths = write_pair(tmp_path, scene.feed, mic)
    soundfile.write(paths[0], resample(scene.feed, 3 * len(scene.feed))[:-900], 48000, "FLOAT")
    done = succeeded(command("cancel", *paths, "-o", tmp_path / "out.wav"))
    clean, rate = soundfile.read(tmp_path / "out.wav")
    assert (rate, len(clean), np.abs(clean).argmax()) == (RATE, len(mic), 70000)
    assert removed_db(mic[:69000], clean[:69000]) > 12
    assert ["swapped" in line for line in done.stderr.splitlines()] == [True] * (lag < 0)
