"""Trouble in the mic signal costs only its own moments, and only its own microphone."""

from functools import cache

import numpy as np
import pytest

from streamrir import RIRStream, Route, replay, smooth
from streamrir.simulation import white_noise
from tests.scenes import run_errors, write_pair
from tests.troubles import RATE, TAPS, flawed, take


def troubled(mic, trouble, start_s):
    flaws = {"none": [], "bang and dropout": [f"bang@{start_s}", f"dropout@{start_s + 0.4:.1f}=0.2"]}
    return flawed(mic, *flaws.get(trouble, [f"{trouble}@{start_s}" + "=0.2" * (trouble == "dropout")]))


@cache
def smoothed(trouble, start_s):
    """Each snapshot's time and misalignment, and the top speed."""
    result = smooth(take().feed, troubled(take().mic, trouble, start_s), RATE, TAPS)
    return result.samples / RATE, take().errors(result.samples, result.rirs[:, 0]), result.speed_m_s


@pytest.mark.parametrize("start_s", [0.7, 1.6])
@pytest.mark.parametrize(
    ("trouble", "most_lost_db"), [("dropout", 2), ("bang", 3), ("talker", 3), ("bang and dropout", 3)]
)
def test_offline_the_rest_of_the_take_is_nearly_as_good_as_a_clean_one(trouble, most_lost_db, start_s):
    (times_s, errors, speed_m_s), clean = smoothed(trouble, start_s), smoothed("none", 0)[1]
    away = (times_s < start_s - 0.3) | (times_s > start_s + 1)
    assert errors[away].mean() < clean[away].mean() + most_lost_db
    assert speed_m_s < 0.3


def test_offline_rumble_spoils_only_the_bass():
    result = smooth(take().feed, flawed(take().mic, "rumble"), RATE, TAPS)
    truths = np.array([take().rir(each) for each in result.samples])
    errors, true = (abs(np.fft.rfft(each * np.hanning(TAPS))) ** 2 for each in (result.rirs[:, 0] - truths, truths))
    assert errors[:, 10:].sum() < 1e-3 * true[:, 10:].sum()  # above 400 Hz
    assert errors.sum() < 0.1 * true.sum()


@pytest.mark.parametrize(
    ("trouble", "rest_s", "lag_s"),
    [
        ("none", 0.8, None),
        ("dropout", 0, None),
        ("bang", 0, None),
        ("talker", 0, None),
        ("none", 0.8, 0.4),
        ("talker", 0, 0.4),
        ("dropout", 0, 0.4),
        ("bang", 0, 0.4),
    ],
)
def test_no_quarter_second_is_claimed_to_be_much_better_than_it_is(tmp_path, trouble, rest_s, lag_s):
    scene = take(rest_s)
    files = write_pair(tmp_path, scene.feed, troubled(scene.mic, trouble, 1.5), RATE)
    run = replay(*files, tmp_path / "run", method="smooth", lag_s=lag_s, samplerate=RATE, taps=TAPS, delay=0)
    true, claimed = (
        np.convolve(each, np.ones(16) / 16, "valid") for each in (run_errors(scene, run), run.uncertainty_db[:, 0])
    )
    assert np.max(true - claimed) < 6


def test_after_a_rest_offline_is_no_worse_than_with_a_lag():
    scene = take(0.8)
    whole = smooth(scene.feed, scene.mic, RATE, TAPS)
    offline, lagged = scene.errors(whole.samples, whole.rirs[:, 0]), scene.track(method="smooth")[0]
    start_of_move = slice(50, 82)
    assert offline[start_of_move].mean() < lagged[start_of_move].mean()


@pytest.mark.slow
def test_a_rest_before_the_move_costs_the_move_little():
    def in_motion_db(rest_s):
        scene = take(rest_s)
        whole = smooth(scene.feed, scene.mic, RATE, TAPS)
        since_s = whole.samples / RATE - rest_s
        return scene.errors(whole.samples, whole.rirs[:, 0])[(since_s > 0.3) & (since_s < 1.3)].mean()

    assert in_motion_db(0.8) < in_motion_db(0) + 3


def test_the_gain_that_clipping_takes_shows_in_the_uncertainty_of_that_microphone_alone(tmp_path):
    scene = take(0.8)
    files = write_pair(tmp_path, scene.feed, np.c_[flawed(scene.mic, "clipping=10"), scene.mic], RATE)
    run = replay(*files, tmp_path / "run", method="smooth", samplerate=RATE, taps=TAPS, delay=0)
    at_rest = (run.samples > 0.25 * RATE) & (run.samples < 0.7 * RATE)
    clipped, clean = run.uncertainty_db[at_rest].mean(axis=0)
    assert abs(clipped - scene.errors(run.samples, run.rirs[:, 0])[at_rest].mean()) < 4
    assert clean < -30


def two_mics(mics, method):
    """(snapshots, mics, taps), and the sample of each."""
    if method == "offline":
        result = smooth(take().feed, mics, RATE, TAPS)
        return result.samples, result.rirs
    stream = RIRStream(RATE, TAPS, method=method)
    reader = stream.estimates.reader()
    estimates = []
    for part in np.array_split(np.arange(len(mics)), 8):
        stream.process(take().feed[part], mics[part])
        estimates += reader.read()
    return np.array([each.sample for each in estimates]), np.array([each.rir for each in estimates])


@pytest.mark.parametrize("method", ["adaptive", "smooth", "offline"])
def test_a_dead_second_on_one_microphone_keeps_its_rir_and_spares_the_other(method):
    good, other = take(), take(aside_m=0.3)
    samples, clean = two_mics(np.c_[good.mic, other.mic], method)
    rirs = two_mics(np.c_[good.mic, flawed(other.mic, "dropout@1=1")], method)[1]
    gap = (samples > RATE) & (samples < 2 * RATE)
    assert good.errors(samples, rirs[:, 0])[gap].mean() < good.errors(samples, clean[:, 0])[gap].mean() + 1
    early = (samples > RATE) & (samples < 1.15 * RATE)
    assert np.sum(rirs[early, 1] ** 2) > 0.5 * np.sum(clean[early, 1] ** 2)
    after = samples > 2.4 * RATE
    assert other.errors(samples, rirs[:, 1])[after].mean() < max(
        other.errors(samples, clean[:, 1])[after].mean() + 3, -25
    )


@pytest.mark.parametrize("lag", [700, 930])
def test_a_mic_file_that_starts_with_zeros_does_as_well_as_one_with_a_noise_floor(tmp_path, lag):
    scene, errors = take(), []
    for floor in (0, 0.01):
        mic = np.r_[white_noise(lag, floor * scene.mic.std(), seed=4), scene.mic]
        options = {"method": "smooth", "lag_s": 0.4, "samplerate": RATE, "taps": TAPS, "force": True}
        run = replay(*write_pair(tmp_path, scene.feed, mic, RATE), tmp_path / "run", **options)
        errors.append(run_errors(scene, run, lag).mean())
        assert run.events == []
    assert errors[0] < errors[1] + 1.5


@pytest.mark.parametrize("lag_s", [0.4, None])
def test_a_wrong_waypoint_costs_only_itself(tmp_path, lag_s):
    scene, marks = take(seconds=2.0, speed_m_s=0.5), np.arange(0, 2 * RATE, RATE // 5)
    files, errors = write_pair(tmp_path, scene.feed, scene.mic, RATE), []
    for sign in (1, -1):
        rirs = [scene.rir(mark, 2000) * (sign if at == 2 else 1) for at, mark in enumerate(marks)]
        options = {"method": "smooth", "lag_s": lag_s, "samplerate": RATE, "taps": TAPS, "delay": 0, "force": True}
        run = replay(*files, tmp_path / "run", route=Route.from_rirs(rirs, marks / RATE, RATE), **options)
        errors.append(run_errors(scene, run)[run.times_s > 1].mean())
    assert "waypoint 3" in run.warnings[0]
    assert errors[1] < errors[0] + 1.5


@pytest.mark.parametrize(
    ("flaw", "kind", "start_s"),
    [
        ("talker@1=-6", "disturbance", 1),
        ("bang@0.2", "disturbance", 0.2),
        ("bang@1.3=0", "disturbance", 1.3),
        ("mute@0.8=0.5", "mute", 0.8),
    ],
)
def test_offline_what_is_faint_or_early_or_muted_is_listed_and_spares_the_rest(flaw, kind, start_s):
    result = smooth(take().feed, flawed(take().mic, flaw), RATE, TAPS)
    later = result.samples > 2.2 * RATE
    errors = take().errors(result.samples, result.rirs[:, 0])
    assert errors[later].mean() < smoothed("none", 0)[1][later].mean() + 3
    assert [(each.kind, each.start_s) for each in result.events] == [(kind, pytest.approx(start_s, abs=0.1))]
