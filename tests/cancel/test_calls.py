"""The canceller in a call: its start, its status, its state, and separate callbacks."""

import io
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.benchmark.voices import babble
from streamrir import EchoCanceller
from streamrir.cancel.feed_queue import FeedQueue
from streamrir.cancel.linear.bands import SubbandFilters
from streamrir.methods.adaptive.tracker import AdaptiveTracker
from streamrir.simulation import Room, white_noise
from tests.echoes import cancel, echo_of, hiss, leaked_s, removed_db, room_rir
from tests.scenes import RATE, delayed, power_db, record, wandering

FRAME = RATE // 100


def greeting(seed, seconds=3, rate=RATE):
    return np.pad(babble(seconds * rate, rate, seed=seed), (rate // 2, 0))


@pytest.mark.parametrize(("seed", "lag"), [(0, 500), (1, 1900), (2, 3500), (3, 9000)])
def test_little_of_a_greeting_gets_through(seed, lag):
    echo = echo_of(feed := greeting(seed), room_rir(seed=seed), lag)
    assert leaked_s(echo, cancel(feed, echo + hiss(len(echo)))[0]) <= 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_a_line_before_the_greeting_does_no_harm(seed):
    feed = np.pad(greeting(seed), (RATE, 0))
    feed += white_noise(len(feed), 1e-4, seed)
    echo = echo_of(feed)
    assert leaked_s(echo, cancel(feed, echo + hiss(len(echo), 3e-4))[0]) <= 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_with_double_talk_and_motion_from_the_start_it_acts_within_a_second(seed):
    echo = delayed(record(wandering(2), Room(reflection=0.6), feed := babble(2 * RATE, seed=seed)).mic, 600)
    mic = np.float32(echo + babble(2 * RATE, seed=seed + 9, pitch_hz=210) * echo.std() / 0.05)
    assert 0 < np.argmax(cancel(feed, mic)[0] != mic) < RATE


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_talker_in_headphones_is_untouched(seed):
    feed, mic = babble(3 * RATE, seed=seed), babble(3 * RATE, seed=seed + 20, pitch_hz=120 + 20 * seed) + hiss(3 * RATE)
    clean, canceller = cancel(feed, mic)
    np.testing.assert_array_equal(clean, np.float32(mic))
    assert canceller.delay == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lag", "state", "delay_s", "warnings"),
    [(None, "no echo", None, 0), (-1500, "no echo", -0.094, 1), (-150, "no echo", -0.009, 1), (32, "locked", 0.002, 0)],
    ids=["headphones", "a late feed", "a slightly late feed", "a quick echo"],
)
def test_the_status_tells_apart_what_the_delay_does_not(lag, state, delay_s, warnings):
    feed, canceller = babble(5 * RATE), EchoCanceller()
    assert (canceller.status.state, canceller.status.delay_s) == ("searching", None)
    mic = hiss(len(feed)) + (0 if lag is None else echo_of(feed, lag=lag))
    for frames in zip(feed.reshape(-1, FRAME), mic.reshape(-1, FRAME), strict=True):
        canceller.process(*frames)
    status = canceller.status
    assert (status.state, canceller.delay) == (state, 0)
    assert status.delay_s == (delay_s and pytest.approx(delay_s, rel=0.2))
    assert ["after its echo" in each for each in status.warnings] == [True] * warnings
    assert status.erle_db[0] > 20 if state == "locked" else status.erle_db[0] == 0


def assert_a_quick_echo_is_not_called_early(feed, rate, slips, from_s=0):
    """At each time in seconds the latency falls by so many samples, until only the 2.6 ms of air are left."""
    echo = echo_of(feed, Room(samplerate=rate).rir((1.94, 3.1, 1.09), rate // 48), lag=0)
    samples = np.arange(len(feed))
    lags = sum(size * (samples < time_s * rate) for time_s, size in slips.items())
    mic = echo[np.maximum(samples - lags, 0)] + hiss(len(feed), 1e-5)
    canceller = EchoCanceller(rate)
    for start in samples[:: rate // 10]:
        canceller.process(feed[start:][: rate // 10], mic[start:][: rate // 10])
        assert start < from_s * rate or canceller.status.warnings == []
    assert canceller.status.state == "locked"
    assert canceller.status.delay_s == pytest.approx(0.0026, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 25, 28, 30])
def test_one_vowel_does_not_place_the_echo_a_pitch_period_early(seed):
    """At the start and after a slip, it is all that has been heard."""
    assert_a_quick_echo_is_not_called_early(babble(3 * 48000, 48000, seed=seed), 48000, {1.0: 256})


@pytest.mark.slow
def test_a_misjudged_slip_does_not_set_the_delay_stepping_to_and_fro():
    feed = np.pad(babble(8 * 48000, 48000), (2560, 0))[: 5 * 48000]
    assert_a_quick_echo_is_not_called_early(feed, 48000, {0.176: 256, 0.501: 256}, from_s=2)


def test_a_feed_that_has_yet_to_play_is_still_searched_for():
    canceller, quiet = EchoCanceller(), white_noise(3 * RATE, 1e-5)
    canceller.process(0 * quiet, hiss(len(quiet)))
    assert canceller.status.state == "searching"
    canceller.process(np.r_[quiet, babble(RATE)], hiss(4 * RATE))
    assert canceller.status.state == "searching"


@pytest.fixture(scope="module")
def stored():
    canceller = cancel(feed := babble(4 * RATE, seed=7), echo_of(feed) + hiss(len(feed)))[1]
    np.savez(file := io.BytesIO(), **canceller.state)
    assert file.tell() < 20_000
    return dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))


@pytest.mark.parametrize("lag", [1000, 1160, 700])
def test_the_next_call_starts_warm(stored, lag):
    echo, noise = echo_of(feed := greeting(1), lag=lag), hiss(7 * RATE // 2)
    first_second = slice(RATE // 2, 3 * RATE // 2)
    warm, cold = (removed_db(echo, cancel(feed, echo + noise, state=each)[0], first_second) for each in (stored, None))
    assert warm > max(25, cold + 8)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["room", "headphones", "rate", "mics"])
def test_a_state_does_no_harm_on_another_device(stored, device):
    rate = 8000 if device == "rate" else RATE
    feed = greeting(1, rate=rate)
    mic = babble(len(feed), seed=4) if device == "headphones" else echo_of(feed, room_rir(seed=3) * -0.7, 1300)
    mic = np.c_[mic, mic] if device == "mics" else mic
    np.testing.assert_array_equal(cancel(feed, mic, rate, state=stored)[0], cancel(feed, mic, rate)[0])


def test_a_call_with_no_echo_hands_on_what_it_was_given(stored):
    state = cancel(babble(RATE), hiss(RATE), state=stored)[1].state
    assert all(np.array_equal(state[key], stored[key]) for key in stored)
    assert not EchoCanceller(state=EchoCanceller().state).state["echo_path"].any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "format 2"),
        ({"echo_path": np.full((1, 1, 9), np.nan)}, "finite"),
        ({"echo_path": np.ones(9)}, "shaped"),
        ({"delay": -1}, "delay must be"),
        ({"samplerate": [1, 2]}, "earlier canceller"),
    ],
)
def test_a_damaged_state_is_refused(stored, change, words):
    with pytest.raises(ValueError, match=words):
        EchoCanceller(state=stored | change)
    with pytest.raises(ValueError, match="earlier canceller"):
        EchoCanceller(state="state.npz")


def from_callbacks(canceller, feed, mic, feed_frames):
    """`feed_frames` says how many frames of the feed have been given before each of the mic's."""
    feeds, given, output = feed.reshape(-1, FRAME), 0, []
    for heard, due in zip(mic.reshape(-1, FRAME), feed_frames, strict=True):
        for each in feeds[given:due]:
            canceller.add_feed(each)
        given = max(given, due)
        output.append(canceller.process_mic(heard))
    return np.concatenate([*output, canceller.flush()])[canceller.latency :]


def test_callbacks_that_take_turns_give_what_process_does():
    mic = echo_of(feed := babble(RATE))
    np.testing.assert_array_equal(from_callbacks(EchoCanceller(), feed, mic, range(1, 101)), cancel(feed, mic)[0])


@pytest.mark.slow
def test_jitter_between_the_callbacks_costs_nothing():
    echo, jitter = echo_of(feed := babble(6 * RATE)), np.random.default_rng(0).integers(-2, 3, 600)
    assert (
        removed_db(echo, from_callbacks(EchoCanceller(), feed, echo + hiss(len(echo)), 1 + np.arange(600) + jitter))
        > 32
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 8, 11, 24])
def test_callbacks_that_take_a_moment_to_settle(seed):
    """As two streams start, the feed is late a few times, and each time the latency steps."""
    feed, late_at = babble(3 * 48000, 48000), np.sort(np.random.default_rng(seed).integers(3, 50, 3)) * 256
    echo = echo_of(feed, Room(samplerate=48000).rir((1.94, 3.1, 1.09), 1000), 0)
    ahead = np.array([1024, 512, 256, 0])[np.searchsorted(late_at, np.arange(len(feed)), "right")]
    left = cancel(feed[np.arange(len(feed)) + ahead], echo + hiss(len(echo), 1e-5), 48000)[0]
    assert removed_db(echo, left, slice(2 * 48000, None)) > 15


@pytest.mark.slow
@pytest.mark.parametrize("slips", [[0, 1] * 4, range(8), range(0, -8, -1)], ids=["to and fro", "later", "sooner"])
@pytest.mark.parametrize(("suppress", "least_db"), [(None, 18.5), ("mild", 24)])
def test_a_slip_of_10_ms_every_second(slips, suppress, least_db):
    """WebRTC's AEC3 removes about 18 dB."""
    feed = babble(8 * RATE, seed=3)
    echo = np.concatenate([echo_of(feed, lag=2000 + FRAME * each)[at * RATE :][:RATE] for at, each in enumerate(slips)])
    assert (
        removed_db(echo, cancel(feed, echo + hiss(len(echo)), suppress=suppress)[0], slice(2 * RATE, None)) > least_db
    )


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["the feed stops", "the mic stops", "the feed began first"])
def test_a_callback_that_stalls_is_survived(trouble):
    echo, due = echo_of(feed := babble(9 * RATE)), 1 + np.arange(900)
    if trouble == "the feed stops":  # and nothing is played meanwhile
        echo = echo_of(np.insert(feed, 2 * RATE, np.zeros(RATE))[: len(feed)])
        due = np.minimum(due, np.maximum(due - 100, 200))
    else:
        kept = np.delete(np.arange(900), slice(200, 230) if trouble == "the mic stops" else slice(50))
        echo, due = echo.reshape(-1, FRAME)[kept].ravel(), due[kept]
    assert (
        removed_db(echo, from_callbacks(EchoCanceller(), feed, echo + hiss(len(echo)), due), slice(-2 * RATE, None))
        > 25
    )


def test_a_worker_that_falls_behind_and_catches_up_loses_no_feed():
    queue, feed, given, taken = FeedQueue(RATE), white_noise(600 * FRAME)[:, None].astype(np.float32), 0, []
    for due in 1 + np.arange(600) + np.interp(np.arange(600), [20, 21, 500], [0, 90, 0]).astype(int):
        queue.put(feed[given * FRAME : (given := due) * FRAME])
        taken.append(queue.take(FRAME, 1))
    np.testing.assert_array_equal(np.concatenate(taken), feed)


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 900)), max_size=60))
def test_the_queue_gives_each_sample_at_most_once_and_in_order(calls):
    queue, count, taken = FeedQueue(1000), 0, [np.zeros((0, 1))]
    for is_put, frames in calls:
        if is_put:
            queue.put(np.arange(count + 1, (count := count + frames) + 1, dtype=np.float32)[:, None])
        else:
            taken.append(queue.take(frames, 1))
            assert taken[-1].shape == (frames, 1)
    samples = np.concatenate(taken).ravel()
    assert (np.diff(samples[samples > 0]) > 0).all()


def test_a_stereo_feed_may_come_from_another_thread_and_after_the_mic():
    canceller = EchoCanceller()
    assert canceller.process_mic(hiss(FRAME)).shape == (FRAME,)
    (thread := threading.Thread(target=canceller.add_feed, args=[np.ones((FRAME, 2))])).start()
    thread.join()
    assert canceller.process_mic(hiss(FRAME)).shape == (FRAME,)
    assert canceller.echo_path.shape[:2] == (1, 2)
    with pytest.raises(ValueError, match="as so far"):
        canceller.add_feed(np.ones(FRAME))
    with pytest.raises(ValueError, match="to match the stream"):
        canceller.process_mic(np.ones((FRAME, 2)))


@pytest.mark.slow
def test_work_is_done_only_where_it_helps(monkeypatch):
    calls = []
    for kind, name in ((AdaptiveTracker, "step"), (SubbandFilters, "run")):
        work = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *each, name=name, work=work: calls.append(name) or work(*each))
    feed = np.r_[babble(6 * RATE), np.zeros(6 * RATE), babble(RATE, seed=1)]
    echo = echo_of(feed)
    assert removed_db(echo, cancel(feed, echo + hiss(len(feed)))[0], slice(-RATE, None)) > 30
    assert calls.count("run") < 9 * RATE / 256
    assert calls.count("step") < 0.4 * calls.count("run")


@pytest.mark.slow
def test_a_loudspeakers_limiter_is_followed():
    feed = babble(5 * RATE)
    level = np.sqrt(np.convolve(feed**2, np.ones(160) / 160, "same"))
    echo = echo_of(feed / np.maximum(level / 0.06, 1), room_rir(0.05))
    assert removed_db(echo, cancel(feed, echo + hiss(len(echo)))[0]) > 19


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_a_talker_does_not_pass_for_clock_drift(seed):
    echo, talker = echo_of(feed := babble(6 * RATE, seed=seed)), babble(6 * RATE, seed=seed + 9, pitch_hz=210)
    near = talker * echo.std() / talker.std() * (np.arange(len(feed)) > 3 * RATE) + hiss(len(feed))
    assert removed_db(echo, cancel(feed, echo + near)[0] - near) > 17


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_talker_who_joins_in_over_music_comes_through(seed):
    random, time_s = np.random.default_rng(seed), np.arange(RATE // 4) / RATE
    notes_hz = 110 * 2 ** (random.choice([0, 3, 5, 7, 10, 12, 15, 17, 19], (32, 3, 1, 1)) / 12)
    overtones = np.arange(1, 7)[:, None]
    tones = np.sum(np.sin(2 * np.pi * notes_hz * overtones * time_s) / overtones, axis=(1, 2))
    drums = random.standard_normal(tones.shape) * np.exp(-40 * time_s)
    feed = 0.04 * (tones * np.exp(-5 * time_s) * np.minimum(200 * time_s, 1) + drums).ravel()
    echo, talker = echo_of(feed), babble(len(feed), seed=seed, pitch_hz=180) * (np.arange(len(feed)) > 4 * RATE)
    near = talker * 10 ** ((power_db(echo) - power_db(talker[4 * RATE :])) / 20) + hiss(len(feed))
    assert removed_db(echo, cancel(feed, echo + near)[0] - near) > 20
