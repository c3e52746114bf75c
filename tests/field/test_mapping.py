"""Fields of a simulated room, against its image sources."""

import gc
import re
from dataclasses import replace

import numpy as np
import pytest

from apps.benchmark.voices import babble
from streamrir import Route, map_field, replay
from streamrir.dsp.octaves import by_octave
from streamrir.dsp.signals import ratio_db
from streamrir.field.fit import modes, stretches
from streamrir.field.fit.regression import BandRegression
from streamrir.field.log import bands
from streamrir.live.sources import generator
from streamrir.simulation import white_noise
from streamrir.simulation.flaws import as_recorded, parse_flaw
from streamrir.simulation.scans import scan_path
from tests.field.scans import ENDS_M, RATE, ROOM, Scan, errors_db, field_errors_db, heard, mapped, scan, truths
from tests.scenes import write_pair


def assert_accurate_and_honest(field, places_m, most_db, most_caution_db=6):
    errors = field_errors_db(field, places_m)
    assert errors.mean() < most_db
    hopes_db = errors - field.uncertainty_db_at(places_m)[:, 0, :-1]
    assert -most_caution_db < hopes_db.min() < hopes_db.max() < 6


def turntable_errors_db(field, places_m):
    azimuths_deg = np.degrees(np.arctan2(places_m[:, 1] - 2, places_m[:, 0] - 2.7))
    return errors_db(field.rir_at(azimuths_deg)[:, 0], truths(field, places_m))


def flawed(*flaws):
    mic = as_recorded(np.pad(scan().mic, (0, 64)), RATE, [parse_flaw(each, 6) for each in flaws])
    return scan().but(mic=mic[: len(scan().mic)])


def test_the_passes_of_a_line_give_its_rirs_and_how_good_they_are():
    field = mapped()
    assert_accurate_and_honest(field, scan().places(), -42)
    assert (field.warnings, field.events) == ([], [])
    assert field.info["usable_hz"] == [[45, 2000]]
    assert 35 < field.info["held_out_db"][0] < 41  # the noise is 40 dB down


@pytest.mark.slow
@pytest.mark.parametrize(("passes", "speed_m_s"), [(4, 1.2), (3, 0.9)])
def test_a_short_scan_is_no_worse_for_being_quiet(passes, speed_m_s):
    short = scan("line", passes, speed_m_s)
    fields = [short.but(mic=heard(short.feed, short.path, snr_db=each)).map() for each in (40, 55, 100)]
    noisy_db, *quiet_db = (field_errors_db(each, short.places())[:, -1].mean() for each in fields)
    assert max(quiet_db) < noisy_db - 3


@pytest.mark.slow
def test_a_plane_is_known_between_its_loops():
    places_m = np.random.default_rng(0).uniform((2.53, 2.03, 1.3), (2.77, 2.27, 1.3), (12, 3))
    assert_accurate_and_honest(mapped("plane", 12), places_m, -40)


def test_away_from_the_scan_less_is_claimed_and_at_last_nothing():
    near_m, far_m = (scan().places() + np.array([0, 0, each]) for each in (0.05, 1.5))
    assert np.max(field_errors_db(mapped(), near_m) - mapped().uncertainty_db_at(near_m)[:, 0, :-1]) < 6
    assert mapped().uncertainty_db_at(far_m).min() > -1


@pytest.mark.slow
def test_a_turntable_needs_no_radius():
    turned = scan("circle", 2)
    field = turned.map(start_after_s="auto")
    assert turntable_errors_db(field, turned.places()).mean() < -36
    assert 0.28 < field.info["radius_m"] < 0.45
    assert abs(field.info["start_after_s"]) < 5e-4


@pytest.mark.slow
def test_noise_does_not_shrink_a_turntable():
    """In noise, a low band is fitted as well with under half the radius. That would cost the treble 14 dB."""
    path, azimuths_deg = scan_path("circle", np.array(ENDS_M["circle"]), 2, 0.6, RATE)
    feed = white_noise(len(path), seed=109)
    turned = Scan(feed, heard(feed, path, snr_db=25), path, azimuths_deg)
    field = turned.map(start_after_s="auto")
    assert turntable_errors_db(field, turned.places())[:, -1].mean() < -24


@pytest.mark.slow
def test_each_microphone_and_loudspeaker_has_its_own_field():
    line, other_feed, aside_m = scan(), white_noise(len(scan().feed), seed=5), np.array([0, 0.4, 0.2])
    rooms, feeds = (ROOM, replace(ROOM, source_m=(4, 5, 1))), np.c_[line.feed, other_feed]
    mics = [sum(map(heard, feeds.T, [line.path + each] * 2, rooms)) for each in (0, aside_m)]
    field = line.but(feed=feeds, mic=np.c_[mics[0], 0.01 * mics[1], 0 * mics[0]]).map()
    rirs = field.rir_at(line.places())
    for loudspeaker, room in enumerate(rooms):
        assert errors_db(rirs[:, 0, loudspeaker], truths(field, line.places(), room)).mean() < -30
        assert errors_db(100 * rirs[:, 1, loudspeaker], truths(field, line.places() + aside_m, room)).mean() < -30
    assert field.uncertainty_db_at(line.places())[:, 2].min() > -4


@pytest.mark.slow
@pytest.mark.parametrize(("signal", "most_db"), [("speech", -30), ("pink", -42)])
def test_any_feed_will_do(signal, most_db):
    frames = len(scan().feed)
    feed = babble(frames, RATE) if signal == "speech" else 0.1 * generator(signal, RATE, 1)(frames)[:, 0]
    field = scan().but(feed=feed, mic=heard(feed, scan().path)).map()
    errors = field_errors_db(field, scan().places())
    assert errors.mean() < most_db
    assert np.max(errors - field.uncertainty_db_at(scan().places())[:, 0, :-1]) < 6


@pytest.mark.slow
def test_repeated_sweeps_will_do():
    rate, room = 8000, replace(ROOM, samplerate=8000)
    path = scan_path("line", np.array(ENDS_M["line"]), 6, 0.45, rate).positions_m
    feed = 0.1 * generator("sweep", rate, 1)(len(path))[:, 0]
    route = Route.from_positions(np.arange(0, len(path), 80) / rate, path[::80])
    field = map_field(feed, room.record(feed, path), route, rate, clock_ppm=0)
    true = np.pad(room.rir(path[3 * rate], rate), rate)[rate + field.info["delay_samples"] :][: field.info["taps"]]
    spectra = np.fft.rfft([field.rir_at(path[3 * rate])[0] - true, true], rate)
    errors_by_octave = ratio_db(*by_octave(abs(spectra) ** 2, rate))[:-1]
    assert errors_by_octave[:3].max() < -28  # each frequency sounds only 16 times, too few for the treble
    assert np.max(errors_by_octave - field.uncertainty_db_at(path[3 * rate])[0, :-1]) < 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flaw", "kinds"),
    [("bang@2", ["disturbance"]), ("dropout@2=0.3", ["dropout"]), ("mute@3", ["mute"]), ("talker@2", None)],
)
def test_a_flaw_costs_the_field_little(flaw, kinds):
    field = flawed(flaw).map()
    assert_accurate_and_honest(field, scan().places(), -41, most_caution_db=10)
    assert kinds in (None, [each.kind for each in field.events])
    assert field.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [100, 3, -180])
def test_the_passes_tell_a_drift_of_the_clocks(ppm):
    line = flawed(f"clock={ppm}")
    route = Route.from_positions(line.route().times_s * (1 + 1e-6 * ppm), line.route().positions_m)
    field = line.map(route, clock_ppm="auto", start_after_s="auto")
    assert field.info["clock_ppm"] == pytest.approx(ppm, abs=0.3)
    assert field_errors_db(field, scan().places()).mean() < -40


@pytest.mark.parametrize(("late_s", "jitter_m"), [(1.3137, 2e-4), (-2.2, 0), (0.0213, 5e-4)])
def test_the_logs_offset_is_found(late_s, jitter_m):
    field = scan().map(scan().route(late_s, jitter_m), start_after_s="auto")
    assert field.info["start_after_s"] == pytest.approx(late_s, abs=5e-4)
    assert field_errors_db(field, scan().places()).mean() < -40
    assert field.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(("ppm", "start_after_s"), [(1000, "auto"), (-3000, 0)])
def test_the_rate_of_the_logs_clock_is_found(ppm, start_after_s):
    route = Route.from_positions(scan().route().times_s * (1 + 1e-6 * ppm), scan().route().positions_m)
    field = scan().map(route, start_after_s=start_after_s)
    assert field.info["log_clock_ppm"] == pytest.approx(ppm, abs=100)
    assert field.info["start_after_s"] == pytest.approx(0, abs=5e-4)
    assert_accurate_and_honest(field, scan().places(), -42)
    assert (field.warnings, mapped().info["log_clock_ppm"]) == ([], 0)


@pytest.mark.slow
def test_a_microphone_may_move_on_after_its_log_has_ended_at_rest():
    path = np.r_[scan().path, scan().path[: -3 * RATE : -1]]
    feed = white_noise(len(path))
    field = scan().but(feed=feed, mic=heard(feed, path)).map()
    assert_accurate_and_honest(field, scan().places(), -41)
    assert field.warnings == []


@pytest.mark.slow
def test_steady_turning_does_not_tell_the_offset():
    turned, steady = scan("circle", 3), slice(RATE, 7 * RATE)
    field = turned.but(feed=turned.feed[steady], mic=turned.mic[steady]).map(
        Route.from_azimuths(np.arange(-20, 20, 0.01), np.arange(-20, 20, 0.01) * np.degrees(0.7 / 0.3) % 360),
        start_after_s="auto",
    )
    assert ["does not tell when" in each for each in field.warnings] == [True]


@pytest.mark.slow
def test_like_passes_with_no_rest_do_not_tell_it_either():
    line, moving = scan("line", 10), slice(RATE, 7 * RATE)
    route = Route.from_positions(line.route().times_s[80:900], line.route().positions_m[80:900])
    field = line.but(feed=line.feed[moving], mic=line.mic[moving]).map(route, start_after_s="auto")
    assert ["shifted or mirrored" in each for each in field.warnings] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "words"),
    [
        (lambda: scan().route(1.3), "starts (1.300|1.299)"),
        (lambda: scan().route(0.02), "starts (0.020|0.019)"),
        (lambda: scan().route(scale=0.01), "roughly (90|100) times as large"),
        (lambda: scan().route(scale=0.3048), "roughly 3 times as large"),
        (lambda: scan().route(scale=2.54), "far less than it would"),
    ],
)
def test_a_wrong_log_is_named_and_nothing_is_claimed(route, words):
    field = scan().map(route())
    assert [bool(re.search(words, each)) for each in field.warnings] == [True]
    assert field.uncertainty_db_at(field.path[::50]).min() == 0


@pytest.mark.slow
def test_the_log_of_another_take_is_noticed():
    field = scan().map(scan("line", 9, 0.9).route(), start_after_s="auto")
    assert "log of another take" in field.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1.002, 1.05])
def test_a_room_that_changes_is_noticed(growth, monkeypatch):
    monkeypatch.setattr(bands, "OPENING_S", 2.5)  # the change comes after it
    line, half = scan(), len(scan().mic) // 2
    later = heard(line.feed, line.path, replace(ROOM, size_m=growth * np.array(ROOM.size_m)))
    field = line.but(mic=np.r_[line.mic[:half], later[half:]]).map()
    assert ["passes disagree" in each for each in field.warnings] == [True]
    assert np.max(field_errors_db(field, line.places()) - field.uncertainty_db_at(line.places())[:, 0, :-1]) < 7


@pytest.mark.slow
def test_noise_is_not_blamed_on_the_log():
    field = scan().but(mic=heard(scan().feed, scan().path, snr_db=5)).map()
    assert_accurate_and_honest(field, scan().places(), -12)
    assert field.warnings == []


@pytest.mark.slow
def test_the_advice_on_a_longer_scan_holds():
    def short(passes):
        line = scan("line", passes)
        return line.but(mic=heard(line.feed, line.path, snr_db=22)).map().info

    first = short(4)
    longer = short(round(4 * 1.5 * first["next_octave"]["times_as_long"]))
    assert (first["usable_hz"][0] or [0, 0])[1] < first["next_octave"]["top_hz"] <= longer["usable_hz"][0][1]


@pytest.mark.slow
def test_no_band_stays_in_memory_until_the_garbage_is_collected():
    def regressions():
        return sum(isinstance(each, BandRegression) for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = regressions()
        scan("line", 2).map()
        assert regressions() == before
    finally:
        gc.enable()


@pytest.mark.slow
def test_stretches_that_are_made_again_give_the_same_field(monkeypatch):
    monkeypatch.setattr(stretches, "ROWS", 256)
    monkeypatch.setattr(stretches, "KEPT_VALUES", 3000)
    assert_accurate_and_honest(scan().map(), scan().places(), -42)


@pytest.mark.slow
def test_a_region_too_large_is_fitted_up_to_a_stated_frequency(monkeypatch):
    monkeypatch.setattr(modes, "MOST_MODES", 9)
    field = scan().map()
    assert ["too large for more than" in each for each in field.warnings] == [True]
    levels_db = field.uncertainty_db_at(scan().places()[3])[0]
    assert (levels_db[1] < -35, levels_db[-1] > -1) == (True, True)


@pytest.mark.slow
def test_a_region_far_too_large_is_refused():
    times_s = np.arange(0, 600, 0.1)
    everywhere = Route.from_positions(times_s, 60 * np.sin(np.outer(times_s, [0.05, 0.071, 0.093])))
    line = scan()
    with pytest.raises(ValueError, match="too large"):
        line.map(Route.from_positions(times_s / 100, everywhere.positions_m), start_after_s=0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"route": Route.from_positions([0, 1], np.ones((2, 3)))}, "positions or angles that change"),
        ({"route": "log.csv"}, "must be a Route"),
        ({"mic": white_noise(len(scan().feed), seed=7)}, "No echo"),
        ({"mic": 0 * scan().feed}, "all zeros"),
        ({"start_after_s": "soon"}, "seconds or auto"),
        ({"feed": scan().feed[:2000], "mic": scan().mic[:2000]}, "too short"),
    ],
)
def test_what_cannot_be_mapped_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        map_field(**{"feed": scan().feed, "mic": scan().mic, "route": scan().route(), "samplerate": RATE} | change)


@pytest.mark.parametrize("place", [[1, 2, 3, 4], [np.nan, 0, 0], "here", [], np.zeros((2, 2, 3))])
def test_what_is_no_place_is_refused(place):
    with pytest.raises(ValueError, match="A place in this field"):
        mapped().rir_at(place)


@pytest.mark.slow
def test_replay_notices_a_late_log_and_finds_its_offset(tmp_path):
    line = scan("line", 2, 0.25)
    files, options = (
        write_pair(tmp_path, line.feed, line.mic, RATE),
        {"samplerate": RATE, "taps": 128, "omega": 2, "force": True},
    )
    assert replay(*files, tmp_path / "run", route=line.route(), **options).warnings == []
    late = replay(*files, tmp_path / "run", route=line.route(1.3), **options)
    assert ["--start-after auto" in each for each in late.warnings] == [True]
    found = replay(*files, tmp_path / "run", route=line.route(1.3), start_after_s="auto", **options)
    assert (found.warnings, found.info["settings"]["start_after_s"]) == ([], pytest.approx(1.3, abs=1e-3))
    np.testing.assert_allclose(found.position_at(2.0), line.path[2 * RATE], atol=1e-3)
