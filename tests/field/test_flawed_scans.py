"""Logs and rooms as they really are: the field is right, or it says that it is not."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from random_scans import draw
from scan_honesty import judged_field

from streamrir import Route, map_field, read_route
from streamrir.simulation import white_noise
from streamrir.simulation.scans import scan_path
from tests.field.scans import ENDS_M, LATENCY, RATE, ROOM, Scan, errors_db, field_errors_db, heard, scan

pytestmark = pytest.mark.slow


@cache
def waved():
    """At 8 kHz, so that the sound gives the path to about 2 mm."""
    room = replace(ROOM, samplerate=8000, order=6)
    path = scan_path("wave", np.array([(2.4, 1.9, 1.1), (2.8, 2.3, 1.4)]), 5, 0.35, 8000).positions_m
    feed = white_noise(len(path))
    echo = room.record(feed, path)
    return room, path, feed, echo + white_noise(len(echo), 0.01 * echo.std(), 1)


@cache
def short_wave():
    path = scan_path("wave", np.array([(2.6, 1.8, 1.1), (3.2, 2.3, 1.5)]), 3, 0.3, RATE, seed=3).positions_m
    feed = white_noise(len(path))
    return Scan(feed, heard(feed, path), path)


def map_waved(route):
    """Returns the field, and its misalignment along the path."""
    room, path, feed, mic = waved()
    field = map_field(feed, mic, route, 8000, clock_ppm=0)
    places_m = path[8000:-8000:6000]
    first = 8000 + field.info["delay_samples"]
    true = np.array([np.pad(room.rir(each, 8000), 8000)[first : first + field.info["taps"]] for each in places_m])
    return field, 10 * np.log10(np.sum((field.rir_at(places_m)[:, 0] - true) ** 2) / np.sum(true**2))


def waved_rows():
    rows = np.arange(0, len(waved()[1]), 80)
    return rows / 8000, waved()[1][rows].copy()


def test_an_exact_log_of_a_brisk_hand_in_pink_noise_gets_no_warning():
    plain = {"loudspeaker": "plain", "loudspeakers": 1, "mics": 1, "turns": False, "is_flawed": False}
    drawn = draw(3, **plain, dimensions=3, speed_m_s=0.44, seconds=8, feed="pink", snr_db=40, order=7, log="exact")
    verdict = judged_field(drawn)
    assert (verdict.words, verdict.faults) == (drawn.words, [])
    assert verdict.figures["on the path, claimed"] < -25
    assert abs(verdict.figures["beside it, dB"] - verdict.figures["beside it, claimed"]) < 6


@pytest.mark.parametrize(("late_s", "start_after_s"), [(0, 0), (-1.7, "auto")])
def test_a_hand_that_seldom_crosses_its_path_keeps_its_logs_clock(late_s, start_after_s):
    wave = short_wave()
    field = wave.map(wave.route(late_s), start_after_s=start_after_s)
    assert (field.warnings, field.info["log_clock_ppm"]) == ([], 0)
    assert field.info["start_after_s"] == pytest.approx(late_s, abs=0.003)
    assert field_errors_db(field, wave.places()).mean() < -35


@pytest.mark.parametrize("shape", ["line", "circle"])
@pytest.mark.parametrize("late_s", [0.04, 0.4])
def test_a_late_log_of_one_pass_is_noticed(shape, late_s):
    once = scan(shape, 1, 0.15 if shape == "line" else 0.4)
    field = once.map(once.route(late_s))
    (warning,) = field.warnings
    assert float(re.search(r"starts (\S+) s into", warning)[1]) == pytest.approx(late_s, abs=0.02)
    assert field.uncertainty_db_at(field.path[::50]).min() == 0
    assert once.map().warnings == []


@pytest.mark.parametrize("start_after_s", ["auto", 0])
def test_the_logs_time_steps_where_the_recorder_lost_audio(start_after_s):
    line = scan("line", 8, 0.6)
    mic = np.r_[np.delete(line.mic, np.arange(64) + 4 * RATE), np.zeros(64)]
    field = line.but(mic=mic).map(start_after_s=start_after_s)
    assert (field.warnings, field.info["log_clock_ppm"]) == ([], 0)
    assert field_errors_db(field, line.places()).mean() < -40


def test_gaps_and_wrong_rows_of_a_log_are_left_out_and_named(tmp_path):
    times_s, logged_m = waved_rows()
    logged_m[150] = 0
    logged_m[300:320] += [0.02, 0.02, 0.01]
    cells = [[f"{each:.5f}" for each in row] for row in np.c_[times_s, logged_m]]
    for row in cells[500:600]:
        row[1:] = "", "", ""
    (tmp_path / "log.csv").write_text("\n".join(map(",".join, [["time_s", "x_m", "y_m", "z_m"], *cells])))
    field, error_db = map_waved(read_route(tmp_path / "log.csv"))
    notes = " ".join(field.info["notes"])
    first, last = map(int, re.search(r"elsewhere: lines (\d+) to (\d+)\.", notes).groups())
    assert 290 < first <= 302 < 321 <= last < 333
    assert "leaps away and back: line 152." in notes
    assert "no positions at 5.0 to 6.0 s, so that part was left out" in notes
    assert (field.warnings, field.info["path_from"]) == ([], "log")
    assert error_db < -25


def test_a_marker_that_tilts_is_corrected_and_a_wrong_scale_is_named():
    times_s, path_m = waved_rows()
    tilted_m = path_m + 0.008 * np.sin(np.outer(times_s, [1.9, 2.6, 3.3]))
    field, error_db = map_waved(Route.from_positions(times_s, tilted_m))
    assert (field.warnings, field.info["path_from"]) == ([], "log and sound")
    assert error_db < -15

    field, _ = map_waved(Route.from_positions(times_s, 1.02 * path_m))
    (percent,) = re.findall(r"distances are (\S+)% larger", " ".join(field.info["notes"]))
    assert float(percent) == pytest.approx(2, abs=1.2)


@pytest.mark.parametrize("beside_m", [0.05, 0.2])
def test_a_line_that_passes_the_loudspeaker_is_right_or_honest(beside_m):
    room = replace(ROOM, source_m=(2.75, 2.15, 1.35 + beside_m))
    line = scan("line", 6, 0.4)
    field = line.but(mic=heard(line.feed, line.path, room)).map()
    places_m = np.linspace(*ENDS_M["line"], 11)[1:-1]
    click = np.eye(1, 2 * RATE, LATENCY)[0]  # `Room.rir` would cut off what rings before so early an arrival
    true = np.array([room.record(click, np.tile(each, (2 * RATE, 1))) for each in places_m])
    true = true[:, field.info["delay_samples"] :][:, : field.info["taps"]]
    found_db = errors_db(field.rir_at(places_m)[:, 0], true)
    assert np.all(found_db < np.maximum(field.uncertainty_db_at(places_m)[:, 0, :-1] + 8, -30))


def test_a_scan_that_begins_with_a_long_silence_keeps_its_delay():
    line, silent = scan(), 6 * RATE
    feed, mic = (np.pad(each, (silent, 0)) for each in (line.feed, line.mic))
    late = Scan(feed, mic + white_noise(len(mic), 1e-6, 3), np.pad(line.path, ((silent, 0), (0, 0)), "edge"))
    assert field_errors_db(late.map(), line.places()).mean() < -40


@pytest.mark.parametrize("make", [scan, short_wave])
def test_a_late_echo_is_named_and_counted(make):
    dry = make()
    later = heard(
        np.pad(dry.feed, (RATE // 2, 0))[: len(dry.feed)], dry.path, replace(ROOM, source_m=(4, 5, 1), order=1)
    )
    later *= 10 ** (-15 / 20) * dry.mic.std() / later.std()
    field = dry.but(mic=dry.mic + later).map()
    (warning,) = field.warnings
    assert "An echo comes 0.5" in warning
    assert field.uncertainty_db_at(dry.places()).min() == pytest.approx(-15, abs=3)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_turntable_whose_log_runs_clockwise_is_noticed(sense):
    """The ears are two points 17 cm apart, and at 0 degrees they face the loudspeaker."""
    room = replace(ROOM, source_m=(4.5, 2, 1.3), order=2, reflection=0.3)
    azimuths_deg = scan_path("circle", np.array(ENDS_M["circle"]), 1.2, 0.5, RATE).azimuths_deg
    feed = white_noise(len(azimuths_deg))
    radians = np.radians(azimuths_deg[:, None] + [90, -90])
    ears_m = [2.7, 2, 1.3] + 0.085 * np.stack([np.cos(radians), np.sin(radians), 0 * radians], axis=2)
    mic = np.transpose([heard(feed, ears_m[:, ear], room, seed=ear) for ear in range(2)])
    warnings = Scan(feed, mic, ears_m[:, 0], sense * azimuths_deg).map().warnings
    assert ["turned clockwise" in each for each in warnings] == [True] * (sense < 0)
