"""Paths and rooms from the sound, against the simulator's own."""

from dataclasses import replace

import numpy as np
import pytest
from random_scans import draw
from scan_honesty import Axes, judged_path
from scipy.signal import fftconvolve, resample_poly

from streamrir import Route, locate
from streamrir.geometry import frames
from streamrir.simulation import Room, white_noise
from streamrir.simulation.flaws import Flaw
from streamrir.simulation.scans import scan_path
from tests.geometry.waves import assert_good_and_honest, log_of, plain_wave, wave


def test_a_wave_gives_its_path_the_loudspeaker_and_all_six_walls():
    scan, shown = plain_wave(), []
    location = locate(scan.feed, scan.mic, progress=lambda done, total: shown.append(done / total))
    assert_good_and_honest(location, scan, 1.5)
    assert (location.shape, location.warnings) == ("volume", [])
    assert (shown == sorted(shown), shown[-1], len(shown) > 20) == (True, 1, True)

    room = scan.emitters[0][0].room
    loudspeaker, *others = location.sources
    walls = [each for each in others if each.kind == "wall"]
    true_m = np.r_[room.source_m, np.subtract(room.size_m, room.source_m)]
    np.testing.assert_allclose(sorted(each.wall_m for each in walls), np.sort(true_m), atol=0.06)
    np.testing.assert_allclose([each.reflection for each in walls], room.reflection, atol=0.12)
    range_m = np.linalg.norm(scan.path_m.mean(axis=0) - room.source_m)
    assert loudspeaker.kind == "loudspeaker"
    assert abs(np.linalg.norm(loudspeaker.position_m) - range_m) < 3 * loudspeaker.error_m < 0.3
    heights_m = [each.position_m[2] - loudspeaker.position_m[2] for each in walls]
    assert np.ptp(heights_m) == pytest.approx(2 * room.size_m[2], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("dimensions", "shape", "most_mm"), [(1, "line", 8), (2, "plane", 4)])
def test_a_line_and_a_plane_are_known_as_such_and_give_no_walls(dimensions, shape, most_mm):
    scan = wave(dimensions=dimensions, order=6)
    location = locate(scan.feed, scan.mic)
    assert_good_and_honest(location, scan, most_mm)
    assert location.shape == shape
    assert not location.positions_m[:, dimensions:].round(5).any()
    assert "wall" not in {each.kind for each in location.sources}


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"is_furnished": True, "loudspeaker": "two_way", "turns": True},
        {"loudspeakers": 2, "mics": 2, "loudspeaker": "beaming", "order": 2},
        {"feed": "speech", "seconds": 9},
        {"flaws": [Flaw("clock", 0, -130), Flaw("bang", 3, 20)]},
        {"flaws": [Flaw("jump", 4, 365)]},
        {"log": "drifting"},
        {"log": "gappy"},
        {"log": "jumpy"},
    ],
    ids=lambda each: str(next(iter(each.items()))),
)
def test_a_scan_of_each_kind_is_as_good_as_it_claims(changes):
    verdict = judged_path(wave(**changes))
    assert verdict.faults == [], verdict
    assert verdict.figures["path, mm"] < (5 if "feed" in changes else 2)


@pytest.mark.slow
def test_a_slow_wide_path_whose_sketch_is_folded_is_mended():
    """It first settles in two parts that are mirrored against each other, 6 cm off on the whole."""
    verdict = judged_path(replace(draw(1), route=None))
    assert (verdict.faults, verdict.figures["path, mm"] < 4) == ([], True), verdict


def across_the_middle(loudspeaker_off_m, path_off_m, span_m, seed):
    """Returns the location, and each row's error."""
    room = Room((6, 4.8, 3), (1.1, 2.4 + loudspeaker_off_m, 1.1), 5, 0.75)
    box_m = np.array([3.4, 2.4 + path_off_m, 1.4]) + np.outer([-0.5, 0.5], span_m)
    path_m = scan_path("wave", box_m, 4, 0.3, 16000, seed).positions_m
    feed = white_noise(len(path_m))
    echo = room.record(feed, path_m)
    location = locate(feed, echo + white_noise(len(echo), 0.03 * echo.std(), 1))
    true_m = path_m.take((16000 * location.times_s).astype(int), axis=0, mode="clip")
    axes = Axes.of(location.positions_m, true_m, False, 1 / location.errors_m)
    return location, np.linalg.norm(axes.to_truth(location.positions_m) - true_m, axis=1)


@pytest.mark.slow
def test_a_symmetric_room_does_not_tell_one_side_from_the_other():
    with pytest.raises(ValueError, match="the same on both sides"):
        across_the_middle(0, 0.15, (0.6, 0.5, 0.4), 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("off_m", "span_m", "seed", "shape"), [(0.1, (0.6, 0.5, 0), 7, "plane"), (0.2, (0, 0.5, 0), 50, "line")]
)
def test_strokes_that_a_nearly_symmetric_room_mirrors_are_put_right(off_m, span_m, seed, shape):
    """Both first settle with strokes that are over 10 cm off."""
    location, errors_m = across_the_middle(off_m, -0.1, span_m, seed)
    assert (location.shape, np.median(errors_m) < 0.005) == (shape, True)
    assert np.all(errors_m < 6 * location.errors_m)


@pytest.mark.slow
def test_another_rate_a_long_silence_and_a_dead_microphone_do_no_harm():
    scan = plain_wave()
    feed, mic = (np.pad(resample_poly(each, 441, 320), ((5 * 22050, 0), (0, 0))) for each in (scan.feed, scan.mic))
    location = locate(feed, np.c_[0 * mic, mic[:, 0] + white_noise(len(mic), 1e-6)], 22050)
    assert_good_and_honest(location, scan, later_s=5)
    assert ["silent" in location.warnings[0], "at 1.0 to 5." in location.warnings[1]] == [True, True]


@pytest.mark.slow
def test_a_long_take_is_followed_between_the_runs_of_its_survey(monkeypatch):
    monkeypatch.setattr(frames, "SURVEY_RUNS", 3)
    monkeypatch.setattr(frames, "RUN_FRAMES", 70)
    scan = wave(seconds=16, order=3)
    location = locate(scan.feed, scan.mic)
    assert_good_and_honest(location, scan)
    assert location.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"order": 0}, "too few clear reflections"),
        ({"feed": "sweeps"}, "Play white or pink noise"),
        ({"speed_m_s": 3, "seconds": 4}, "0.3 m/s"),
    ],
)
def test_where_the_sound_does_not_tell_it_says_what_would_help(changes, words):
    scan = wave(**changes)
    with pytest.raises(ValueError, match=f"does not tell where.*{words}"):
        locate(scan.feed, scan.mic)


def test_a_still_microphone_has_no_path():
    scan = plain_wave()
    feed = scan.feed[:48000, 0]
    with pytest.raises(ValueError, match="hardly moved"):
        locate(feed, fftconvolve(feed, scan.rirs(scan.path_m[0], 2000)[0])[: len(feed)] + white_noise(len(feed), 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(("late_s", "start_after_s", "warnings"), [(0, 0, 0), (2.345, "auto", 0), (0.3, 0, 1)])
def test_a_log_that_the_sound_agrees_with_stays_as_it_is(late_s, start_after_s, warnings):
    scan = plain_wave()
    log = log_of(scan, late_s)
    location = locate(scan.feed, scan.mic, 16000, log, start_after_s=start_after_s)
    assert location.start_after_s == pytest.approx(late_s, abs=2e-3)
    assert len(location.warnings) == warnings
    rows = np.searchsorted(location.times_s, log.times_s[:-5] + location.start_after_s - 1e-6)
    np.testing.assert_array_equal(location.positions_m[rows], log.positions_m[:-5])
    np.testing.assert_allclose(location.sources[0].position_m, scan.emitters[0][0].room.source_m, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("words", ["Check their unit", "log of another take"])
def test_a_log_that_is_of_no_use_is_named_and_set_aside(words):
    scan = plain_wave()
    log = log_of(scan, scale=2.54) if "unit" in words else log_of(wave(41, order=0))
    location = locate(scan.feed, scan.mic, 16000, log)
    assert [words in location.warnings[0], "set aside" in location.warnings[1]] == [True, True]
    assert_good_and_honest(location, scan)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"route": Route.from_azimuths([0, 1], [0, 90])}, "needs positions that change"),
        ({"feed": white_noise(16000), "mic": white_noise(16000)}, "too short"),
        ({"mic": white_noise(48000, seed=7)}, "No echo"),
        ({"mic": np.zeros(48000)}, "silent"),
        ({"feed": np.zeros(48000)}, "silent"),
    ],
)
def test_what_cannot_be_located_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        locate(**{"feed": white_noise(48000), "mic": white_noise(48000)} | change)
