"""The canceller with `suppress`."""

import numpy as np
import pytest
import soundfile

from apps.benchmark.voices import babble
from streamrir import EchoCanceller
from streamrir.simulation import Room, white_noise
from tests.cancel.test_safety import any_pair
from tests.echoes import cancel, echo_of, filtered, hiss, leaked_s, removed_db, room_rir
from tests.scenes import RATE, command, power_db, record, succeeded, wandering, write_pair

SPEECH = babble(5 * RATE)
both_strengths = pytest.mark.parametrize("suppress", ["mild", "strong"])


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100, 48000])
def test_at_every_rate_a_greeting_is_covered_for_at_most_8_ms_more(rate):
    feed = np.pad(babble(2 * rate, rate, seed=rate), (rate // 2, 0))
    echo = echo_of(feed, room_rir(rate=rate), rate // 8)
    clean, canceller = cancel(feed, echo + hiss(len(echo)), rate, suppress="mild")
    assert leaked_s(echo, clean, rate) <= 0.05
    assert 0 < canceller.latency - EchoCanceller(rate).latency <= 0.008 * rate


@both_strengths
def test_a_silent_feed_leaves_the_mic_untouched(suppress):
    feed, talker = np.pad(SPEECH[: 2 * RATE], (RATE, 2 * RATE)), babble(5 * RATE, seed=3, pitch_hz=200)
    mic = np.float32(echo_of(feed) + talker + hiss(len(feed)))
    clean = cancel(feed, mic, suppress=suppress)[0]
    for silent in (slice(RATE - 512), slice(7 * RATE // 2, None)):
        np.testing.assert_array_equal(clean[silent], mic[silent])


@pytest.mark.slow
def test_with_headphones_it_soon_gives_up():
    mic = np.float32(babble(5 * RATE, seed=3, pitch_hz=200))
    np.testing.assert_array_equal(cancel(SPEECH, mic, suppress="strong")[0][4 * RATE :], mic[4 * RATE :])


@pytest.mark.slow
@pytest.mark.parametrize(("suppress", "deepest_db"), [("mild", 4.5), ("strong", 6)])
@pytest.mark.parametrize("colour_hz", [7000, 500])
def test_it_leaves_no_holes_in_the_noise(suppress, deepest_db, colour_hz):
    feed, noise = np.pad(SPEECH, (RATE // 2, 0)), filtered(hiss(11 * RATE // 2, 1e-3), colour_hz, "low", 1)
    clean = cancel(feed, echo_of(feed) + noise, suppress=suppress)[0]
    levels_db = np.array([power_db(each) for each in clean.reshape(-1, RATE // 4)]) - power_db(noise)
    assert -deepest_db < levels_db.min() < levels_db.max() < 4


def a_jump():
    return np.r_[echo_of(SPEECH)[: 3 * RATE], echo_of(SPEECH, lag=2500)[3 * RATE :]]


def motion():
    return 5 * record(wandering(5), Room(order=5, reflection=0.8), SPEECH).mic


def rattle():
    return echo_of(np.abs(SPEECH) + 0.3 * SPEECH, filtered(room_rir(), 300, "high"))


@pytest.mark.slow
@pytest.mark.parametrize("make", [a_jump, motion, rattle])
def test_it_covers_what_the_linear_filter_cannot(make):
    echo = make()
    mic = echo + hiss(len(echo), 3e-5)
    linear, mild, strong = (
        removed_db(echo, cancel(SPEECH, mic, suppress=each)[0]) for each in (None, "mild", "strong")
    )
    assert mild > linear + 8
    assert strong > max(mild, 25)


@pytest.mark.slow
@pytest.mark.parametrize(("suppress", "least_db"), [("mild", 13), ("strong", 8)])
def test_a_talker_comes_through(suppress, least_db):
    echo, talker = echo_of(SPEECH), 0.5 * babble(5 * RATE, seed=5, pitch_hz=210) * (np.arange(5 * RATE) > 3 * RATE)
    clean = cancel(SPEECH, echo + talker + hiss(len(echo)), suppress=suppress)[0]
    assert removed_db(talker, clean - talker, slice(3 * RATE, None)) > least_db


@pytest.mark.slow
def test_each_microphone_is_suppressed_by_itself_with_two_loudspeakers():
    feed = np.c_[SPEECH, babble(len(SPEECH), seed=8, pitch_hz=170)]
    echoes = np.transpose([sum(echo_of(feed[:, at], room_rir(seed=at + 2 * mic)) for at in (0, 1)) for mic in (0, 1)])
    talker = babble(len(feed), seed=5, pitch_hz=230) * (np.arange(len(feed)) > 3 * RATE)
    clean = cancel(feed, echoes + np.outer(talker, [0, 1]) + hiss(len(feed))[:, None], suppress="mild")[0]
    assert removed_db(echoes[:, 0], clean[:, 0], slice(None)) > 30
    assert removed_db(talker, clean[:, 1] - talker, slice(3 * RATE, None)) > 10


@pytest.mark.parametrize("frames", [1, 100, 256, 300, 5000])
def test_the_output_does_not_depend_on_the_blocks(frames):
    feed = white_noise(frames)
    mic, canceller = echo_of(feed, lag=0), EchoCanceller(suppress="mild")
    cuts = np.sort(np.random.default_rng(frames).integers(frames, size=9))
    parts = [*map(canceller.process, np.split(feed, cuts), np.split(mic, cuts)), canceller.flush()]
    np.testing.assert_array_equal(np.concatenate(parts)[canceller.latency :], cancel(feed, mic, suppress="mild")[0])
    assert sum(map(len, parts)) == frames + canceller.latency


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_whatever_the_signals_it_stays_finite_and_no_louder(seed):
    feed, mic, rate = any_pair(seed, 1, (-5, 2) if seed < 7 else (-38, 11))
    clean = cancel(feed, mic, rate, suppress="strong")[0]
    assert np.isfinite(clean).all()
    assert power_db(clean.astype(float)) <= power_db(mic.astype(float)) + 0.8


def test_an_unknown_strength_is_refused():
    with pytest.raises(ValueError, match='"mild" or "strong"'):
        EchoCanceller(suppress=True)


def test_the_command_keeps_length_and_timing(tmp_path):
    feed = np.pad(SPEECH, (0, RATE + 77))
    mic = np.pad(rattle(), (0, RATE + 77)) + hiss(len(feed))
    mic[-40] = 0.5
    succeeded(command("cancel", *write_pair(tmp_path, feed, mic), "-o", tmp_path / "out.wav", "--suppress", "strong"))
    clean = soundfile.read(tmp_path / "out.wav")[0]
    assert (len(clean), clean.argmax()) == (len(mic), len(mic) - 40)
    assert removed_db(mic, clean, slice(5 * RATE)) > 20
