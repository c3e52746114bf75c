"""Where the echo lies, for microphones, rooms and feeds that make that hard."""

import numpy as np
import pytest
from scipy.signal import chirp, fftconvolve

from apps.benchmark.voices import babble
from streamrir.dsp.signals import Channels
from streamrir.files.pair import ArrayPair
from streamrir.frontend.delay.aligner import Timing
from streamrir.frontend.front_end import FrontEnd
from streamrir.frontend.plan import Plan
from streamrir.motion.arrivals import onset
from streamrir.settings import Settings
from streamrir.simulation import Room, straight_path, white_noise
from tests.echoes import echo_of, hiss, room_rir, sweep
from tests.scenes import RATE, delayed, record

HALL = Room((7, 6, 3), (1, 3.4, 1.4), order=6, reflection=0.85)


def aligned(feed, mic, rate=RATE, timing=Timing.FORESEEN, taps=512):
    """The delay of each block, and the changes."""
    mics = mic.reshape(len(mic), -1).astype(np.float32)
    front_end = FrontEnd(Plan(Settings(rate, taps), timing=timing), Channels(mics.shape[1]))
    delays = [each.delay for each in front_end.read(ArrayPair(feed, mics, rate))]
    return np.array(delays), front_end.aligner.take_changes()


def walk(start_m, end_m, speed_m_s, feed=None):
    frames = int(np.linalg.norm(np.subtract(end_m, start_m)) / speed_m_s * RATE)
    return record(np.linspace(start_m, end_m, frames), HALL, None if feed is None else np.resize(feed, frames))


def direct_taps(scene, lag, delays):
    samples = (256 * np.arange(len(delays)) - lag).clip(0, len(scene.path) - 1)
    return lag + np.linalg.norm(scene.path[samples] - HALL.source_m, axis=1) / 343 * RATE - delays


@pytest.mark.parametrize("seed", [3, 8, 12])
def test_a_rail_that_starts_to_move_keeps_its_delay(seed):
    move = straight_path((1.94, 3.1, 1.09), (2.54, 2.9, 0.31), 0.25)[: 3 * RATE // 2]
    feed = white_noise(len(path := np.pad(move, ((2 * RATE, RATE), (0, 0)), "edge")), seed=seed)
    _, changes = aligned(feed, delayed(Room().record(feed, path), 85), timing=Timing.FOLLOWED)
    assert [each.cause for each in changes] == ["found"]


@pytest.mark.parametrize("speed_m_s", [1.5, 0.8])
@pytest.mark.parametrize("ends_m", [((6, 2, 1.2), (3, 3, 1.6)), ((3, 3, 1.6), (6, 2, 1.2)), ((5, 1, 1), (5, 4, 1.6))])
def test_a_walking_microphone_is_found_and_keeps_its_direct_sound(ends_m, speed_m_s):
    scene = walk(*ends_m, speed_m_s)
    delays, changes = aligned(scene.feed, delayed(scene.mic, 1234))
    assert [each.cause for each in changes if each.cause != "drift"] == ["found"]
    assert 2 < direct_taps(scene, 1234, delays).min() <= direct_taps(scene, 1234, delays).max() < 256


@pytest.mark.slow
def test_a_microphone_that_comes_nearer_past_strong_reflections_has_one_origin_and_no_jump():
    scene = walk((4.5, 3.4, 1.4), (1.6, 3.4, 1.4), 0.45)
    delays, changes = aligned(scene.feed, delayed(scene.mic, 900))
    assert {each.cause for each in changes} == {"found", "drift"}
    assert direct_taps(scene, 900, delays).min() > 10


@pytest.mark.parametrize("rate", [16000, 8000, 48000])
@pytest.mark.parametrize(("level_db", "earlier_s"), [(-19, 0.015), (-16, 0.005), (-14, 0.022)])
def test_a_weak_direct_sound_is_kept_from_the_first_block(level_db, earlier_s, rate):
    earlier, lag = round(earlier_s * rate), rate // 10
    rir = white_noise(rate // 4, 4 / rate**0.5, seed=2) * np.exp(-20 * np.arange(rate // 4) / rate)
    rir[: earlier + 20], rir[[0, earlier]] = 0, (10 ** (level_db / 20), 1)
    feed = white_noise(3 * rate)
    delays, _ = aligned(feed, delayed(fftconvolve(feed, rir)[: len(feed)], lag), rate, taps=rate // 25)
    assert np.all(np.abs(lag - delays - 0.003 * rate) < 0.0005 * rate)
    assert onset(np.pad(rir, (30, 0))) == 30


@pytest.mark.parametrize("signs", [(1, -1, 0.1, -0.1), (0, 1, -1), (-1,)])
def test_no_pattern_or_polarity_of_the_microphones_matters(signs):
    """As in B-format with the source behind, the direct sound cancels in the channels' sum."""
    feed = white_noise(2 * RATE)
    mics = [sign * delayed(feed, 1000) + echo_of(feed, room_rir(0.3, at), 1150) for at, sign in enumerate(signs)]
    assert np.all(np.abs(aligned(feed, np.transpose(mics))[0] - 952) < 4)


@pytest.mark.parametrize("lag", [300, 2500, 3700])
def test_a_low_repeated_sweep_cut_from_the_middle_gets_the_shortest_delay_that_is_not_negative(lag):
    sweep = 0.3 * chirp(np.arange(RATE // 4) / RATE, 40, 0.25, 500, phi=90)
    scene = walk((3, 2, 1.3), (3.5, 2.2, 1.3), 0.1, sweep)
    delays, changes = aligned(scene.feed[RATE + 777 :], delayed(scene.mic, lag)[RATE + 777 :])
    assert "jump" not in [each.cause for each in changes]
    assert np.all(np.abs(delays - lag) < 200)


@pytest.mark.parametrize("seed", range(3))
def test_quick_chirps_and_a_microphone_in_the_hand_keep_one_delay(seed):
    time_s, phases = np.arange(5 * RATE)[:, None] / RATE, np.random.default_rng(seed).uniform(0, 6, 3)
    path = np.array([3, 2.5, 1.3]) + np.array([0.2, 0.15, 0.05]) * np.sin(np.array([2.1, 2.9, 4]) * time_s + phases)
    feed = np.resize(0.3 * chirp(time_s[:1600, 0], 100, 0.1, 7500, phi=90), len(path))
    assert len(aligned(feed, delayed(record(path, Room(order=3), feed).mic, 700))[1]) == 1


@pytest.mark.parametrize("seed", range(4))
def test_speech_is_locked_on_within_a_third_of_a_second_of_its_echo(seed):
    feed = np.r_[np.zeros(RATE), babble(RATE, seed=seed)]
    (found,) = aligned(feed, echo_of(feed, lag=2000) + hiss(len(feed)), timing=Timing.CAUSAL)[1]
    first_s = (np.argmax(np.abs(feed) > 0.1 * np.abs(feed).max()) + 2000) / RATE
    assert found.time_s - first_s < 0.33
    assert 1700 < found.delay_samples < 2000


@pytest.mark.parametrize("seed", range(4))
def test_unrelated_talkers_and_a_common_hum_are_no_echo(seed):
    hum = 0.01 * np.sin(2 * np.pi * 50 * np.arange(20 * RATE) / RATE)
    assert aligned(babble(20 * RATE, seed=seed) + hum, babble(20 * RATE, seed=20 + seed) + hum)[1] == []


def alone(sound, seconds=4):
    return np.pad(sound, (RATE // 2, seconds * RATE - len(sound)))


@pytest.mark.parametrize("kind", ["logarithmic", "linear"])
@pytest.mark.parametrize("seconds", [0.3, 1, 2])
def test_one_quick_sweep_is_found(seconds, kind):
    feed = alone(sweep(seconds, kind))
    echo = echo_of(feed, room_rir(0.4), 3000)
    delays, changes = aligned(feed, echo + hiss(len(feed), 0.03 * echo.std()))
    assert [each.cause for each in changes] == ["found"]
    assert np.all(np.abs(delays - 2930) < 60)


def ticks(seed):
    return 0.5 * (np.random.default_rng(seed).random(6 * RATE) < 1 / RATE)


SOUNDS = {
    "sweeps": lambda seed: np.resize(sweep(1 + 0.3 * seed), 6 * RATE),
    "speech": lambda seed: babble(6 * RATE, seed=seed),
    "ticks": ticks,
}


@pytest.mark.parametrize("heard", SOUNDS)
@pytest.mark.parametrize("played", ["sweeps", "ticks"])
def test_a_sweep_or_a_tick_that_only_coincides_with_a_sound_is_no_echo(played, heard):
    mic = echo_of(SOUNDS[heard](1), room_rir(0.3), 500)
    assert aligned(SOUNDS[played](0), mic + hiss(len(mic), 0.01 * mic.std()))[1] == []
