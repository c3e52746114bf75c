"""The canceller on what phones, laptops and smart speakers play."""

import re

import numpy as np
import pytest
import soundfile

from apps.benchmark.voices import babble
from streamrir.simulation import Room, white_noise
from tests.echoes import at_rate, cancel, chimes, echo_of, filtered, hiss, removed_db, room_rir
from tests.scenes import RATE, command, delayed, succeeded, write_pair

FRAMES = 4 * RATE
TIME_S = np.arange(FRAMES) / RATE
SPEECH, THIN_RIR = babble(FRAMES), filtered(room_rir(), 250, "high")


def cancel_files(folder, feed, mic, rate=RATE):
    done = succeeded(command("cancel", *write_pair(folder, feed, mic, rate), "-o", folder / "out.wav"))
    return soundfile.read(folder / "out.wav")[0], done


@pytest.mark.parametrize("rumble", [0, 10])
def test_every_rate_does_as_well_as_16_khz(rumble):
    feed = filtered(SPEECH, 6000, "low") + rumble * filtered(white_noise(FRAMES), 50, "low", 2)
    echo, noise = (
        echo_of(feed, THIN_RIR),
        hiss(FRAMES) + 0.01 * rumble * filtered(white_noise(FRAMES, seed=1), 25, "low"),
    )
    removed = {}
    for rate in (16000, 22050, 48000):
        played, recorded, near = at_rate(rate, feed, echo, noise)
        removed[rate] = removed_db(recorded, cancel(played, recorded + near, rate)[0] - near)
    assert removed[16000] > 28
    assert min(removed.values()) > removed[16000] - 3


def test_bass_that_the_loudspeaker_cannot_play_costs_little():
    bass = 0.3 * np.sin(2 * np.pi * np.cumsum(np.repeat([44, 58, 44, 58], RATE)) / RATE)
    removed = []
    for feed in (SPEECH, SPEECH + bass):
        echo = echo_of(feed, THIN_RIR)
        removed.append(removed_db(echo, cancel(feed, echo + hiss(FRAMES, 3e-4))[0]))
    assert removed[1] > max(removed[0] - 3, 28)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feed", "rir", "noise", "least_db"),
    [
        (chimes(6), room_rir(), 1e-3, 22),
        (0.1 * np.sin(2 * np.pi * 1000 * TIME_S) * (TIME_S % 0.7 < 0.2), room_rir(), 1e-3, 22),
        (white_noise(FRAMES), filtered(room_rir(), 100, "low"), 3e-4, 22),
        (babble(8 * RATE), room_rir(), 0.06, 4),
    ],
    ids=["chime", "beeps", "subwoofer", "faint"],
)
def test_narrow_and_faint_echo_is_found_and_removed(tmp_path, feed, rir, noise, least_db):
    echo, near = echo_of(feed, rir, lag=5000), hiss(len(feed), noise)
    clean, done = cancel_files(tmp_path, feed, echo + near)
    assert done.stderr == ""
    assert 4500 < int(re.search(r"delay (\d+)", done.stdout)[1]) < 5000
    assert removed_db(echo, clean - near) > least_db


@pytest.mark.parametrize(("seconds", "left"), [(0.3, 0), (0.3, 0.01), (1.5, 0), (2, 0.05)])
@pytest.mark.parametrize("muted", ["loudspeaker", "mic"])
def test_the_room_is_known_from_the_moment_a_mute_ends(muted, seconds, left):
    feed, end = babble(5 * RATE, seed=2), 4 * RATE + 1100
    gain = np.where((np.arange(len(feed)) < end - seconds * RATE) | (np.arange(len(feed)) >= end), 1, left + 1e-5)
    echo, noise = gain * echo_of(feed), hiss(len(feed)) * (gain if muted == "mic" else 1)
    assert removed_db(echo, cancel(feed, echo + noise)[0] - noise, slice(end, end + RATE // 2)) > 17


def restarted(change):
    """Two utterances, the second with another latency, in thirds of a sample."""
    first, second = (np.pad(babble(seconds * RATE, seed=seconds), (0, RATE // 2)) for seconds in (3, 1))
    (fine,) = at_rate(3 * RATE, echo_of(second, lag=2000))
    echo = np.r_[echo_of(first, lag=2000), delayed(fine, change)[::3]]
    return np.r_[first, second], echo, len(first)


@pytest.mark.slow
@pytest.mark.parametrize("change", [49, -1501, 6000])
def test_after_a_change_of_latency_the_known_room_is_shifted(tmp_path, change):
    feed, echo, restart = restarted(change)
    mic = echo + hiss(len(echo))
    soon = restart + 2000 + change // 3 + RATE // 4
    assert removed_db(echo, cancel(feed, mic)[0], slice(soon, soon + RATE // 4)) > 22
    assert removed_db(echo, cancel_files(tmp_path, feed, mic)[0], slice(restart, None)) > 22  # it looks ahead


@pytest.mark.slow
@pytest.mark.parametrize(("speed_m_s", "least_db"), [(0, 24), (0.15, 13)])
def test_a_reverberant_room(speed_m_s, least_db):
    path = np.array([3.2, 3.9, 1.4]) + np.outer(speed_m_s * TIME_S, [0.8, 0.6, 0])
    room = Room(order=9, reflection=0.8)
    echo = room.record(SPEECH, path) if speed_m_s else echo_of(SPEECH, room.rir(path[0], 5000), 0)
    assert removed_db(echo, cancel(SPEECH, echo + hiss(FRAMES, 1e-5))[0]) > least_db


def test_the_printed_figure_is_for_the_audible_band(tmp_path):
    echo = echo_of(SPEECH) + hiss(FRAMES)
    clean, done = cancel_files(tmp_path, SPEECH, echo + 0.1 * np.sin(2 * np.pi * 6 * TIME_S))
    audible_db = removed_db(*filtered(np.array([echo, clean]), 60, "high"), slice(None))
    assert float(re.search(r"([\d.]+) dB", done.stdout)[1]) == pytest.approx(audible_db, abs=2)
    assert audible_db > 10


@pytest.mark.slow
def test_a_mic_that_started_seconds_early(tmp_path):
    mic = np.pad(echo_of(SPEECH), (4 * RATE, 0)) + hiss(FRAMES + 4 * RATE)
    clean, done = cancel_files(tmp_path, SPEECH, mic)
    assert done.stderr == ""
    assert removed_db(mic, clean, slice(6 * RATE, None)) > 25
