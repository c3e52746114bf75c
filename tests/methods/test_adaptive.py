from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import chirp, resample

from apps.benchmark.voices import babble
from streamrir import RIRStream, Route, misalignment_db
from streamrir.methods.adaptive import tracker
from streamrir.simulation import Room, straight_path, white_noise
from streamrir.streaming.stream import track_whole
from tests.echoes import echo_of, hiss, removed_db, room_rir
from tests.scenes import RATE, moving, record, still, wandering

SECOND = 62  # estimates


def test_it_beats_the_papers_filter_with_and_without_a_route():
    scene = moving()
    published = scene.track(scene.route(), method="paper")[0][SECOND:].mean()
    for route in (scene.route(), None):
        errors, stream = scene.track(route)
        assert errors[SECOND:].mean() < published - 4
        assert stream.warnings == []


def test_the_tail_keeps_up_with_reflections_that_move_beyond_the_taps():
    scene = record(straight_path(), Room(order=1), taps=128)
    assert scene.track(scene.route())[0].mean() < -24  # −23 if it is renewed faster than it can be learned


def test_judging_rates_by_the_nearer_taps_costs_a_reverberant_room_little(monkeypatch):
    scene = record(straight_path()[: 2 * RATE], Room(order=8, reflection=0.8), taps=384)
    by_nearer_db = scene.track()[0][SECOND:].mean()
    monkeypatch.setattr(tracker, "REACH_KNOTS", scene.taps)
    by_all_db = scene.track()[0][SECOND:].mean()
    assert by_nearer_db != by_all_db
    assert by_nearer_db < by_all_db + 0.3


def test_a_route_helps_in_heavy_noise():
    scene = moving(snr_db=0)
    with_route = scene.track(scene.route())[0].mean()
    assert with_route < -11
    assert with_route < scene.track()[0].mean() - 1


@pytest.mark.parametrize(
    ("speed_m_s", "samplerate", "most_db"), [(0.05, 16000, -35), (1.0, 8000, -14), (0.25, 48000, -18)]
)
def test_other_speeds_and_rates(speed_m_s, samplerate, most_db):
    path = straight_path((2, 2, 1), (3.2, 3.3, 1.5), speed_m_s, samplerate)[: int(1.5 * samplerate)]
    scene = record(path, Room(samplerate=samplerate), taps=samplerate // 45)
    assert scene.track()[0][SECOND // 2 :].mean() < most_db


@pytest.mark.parametrize(
    ("feed_gain", "mic_gain"), [(1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3), (1e-3, 1e3), (1e3, 1e-3)]
)
def test_the_level_does_not_matter(feed_gain, mic_gain):
    scene, stream = moving(), RIRStream(RATE, 320)
    stream.process(feed_gain * scene.feed, mic_gain * scene.mic)
    estimate = stream.estimates.latest()
    error = misalignment_db(estimate.rir[0] * feed_gain / mic_gain, scene.rir(estimate.sample))
    assert error == pytest.approx(scene.track()[0][-1], abs=0.5)


def test_a_bent_route_with_waits_at_both_ends():
    corners = [(2.0, 3.1, 1.1), (2.2, 3.1, 1.1), (2.2, 3.3, 1.0), (2.05, 3.35, 1.0)]
    legs = [straight_path(a, b) for a, b in pairwise(corners)]
    scene = record(np.concatenate([np.tile(corners[0], (8000, 1)), *legs, np.tile(corners[-1], (8000, 1))]), snr_db=5)
    marks = 8000 + np.cumsum([0, *map(len, legs)])
    errors, stream = scene.track(Route.from_rirs([scene.rir(mark) for mark in marks], marks / RATE, RATE))
    assert stream.warnings == []
    assert errors.mean() < scene.track()[0].mean() - 2
    gains_db = [errors[block - 6 : block - 1].mean() - errors[block : block + 2].min() for block in marks // 256]
    assert np.mean(gains_db) > 3  # a known RIR is evidence


@pytest.mark.parametrize(("rate", "speed_m_s"), [(48000, 0.4), (32000, 0.6), (16000, 1.0)])
def test_a_right_route_fits_though_the_rir_moves_a_tap_in_its_last_blocks(rate, speed_m_s):
    path = straight_path((1.94, 3.1, 1.09), (2.24, 3.0, 0.7), speed_m_s, rate)
    scene = record(path, Room(samplerate=rate), taps=rate // 50)
    assert scene.track(scene.route())[1].warnings == []


@pytest.mark.parametrize("fault", ["reversed", "too slow", "too fast", "other room"])
def test_a_wrong_route_is_reported_and_costs_under_a_decibel(fault):
    scene, other = moving(2.9, snr_db=30), Room((6, 4, 3), (1, 1, 1))
    rirs, end_s = {
        "reversed": ([scene.rir(-1), scene.rir(0)], 2.9),
        "too slow": ([scene.rir(0), scene.rir(-1)], 2.9 * 1.3),
        "too fast": ([scene.rir(0), scene.rir(-1)], 2.9 * 0.7),
        "other room": ([other.rir((2, 2, 1), 320), other.rir((2.5, 2.4, 1), 320)], 2.9),
    }[fault]
    errors, stream = scene.track(Route.from_rirs(rirs, [0, end_s], RATE))
    assert errors[SECOND:].mean() < scene.track()[0][SECOND:].mean() + 1
    assert "route does not fit" in stream.warnings[0]


def test_the_reverberation_of_a_foreign_route_is_forgotten_too():
    scene, other = moving(order=7), Room((4, 4, 3), (1, 1, 1), order=7)
    route = Route.from_rirs([other.rir((2, 2, 1), 4000), other.rir((2.3, 2.4, 1), 4000)], [0, 2], RATE)
    assert scene.track(route)[0][SECOND:].mean() < scene.track()[0][SECOND:].mean() + 1


@pytest.mark.parametrize("gain", [1, 0.03, 30])
def test_it_recovers_within_a_second_from_a_change_of_room(gain):
    before = record(still(4))
    after = record(before.path, Room((3.5, 4.5, 2.5), (2.9, 2.0, 1.6)), before.feed)
    stream = RIRStream(RATE, 320)
    stream.process(before.feed, np.r_[before.mic[: 3 * RATE], gain * after.mic[3 * RATE :]])
    assert misalignment_db(stream.estimates.latest().rir[0], gain * after.rir(0)) < -25


def test_the_estimate_outlasts_the_feed_in_a_quiet_room():
    scene = record(still(2), feed=np.r_[white_noise(RATE + 100), np.zeros(RATE - 100)], taps=512, snr_db=90)
    assert scene.track()[0][-1] < -30


@pytest.mark.slow
def test_the_tail_has_not_swollen_after_a_minute_of_next_to_nothing():
    room, path = Room(order=4), straight_path()[: 2 * RATE]
    feed, rir = white_noise(63 * RATE) * np.repeat([1, 3e-4, 1], [2 * RATE, 60 * RATE, RATE]), room.rir(path[-1], 3000)
    mic = np.r_[room.record(feed[: len(path)], path), echo_of(feed, rir, 0)[len(path) :]] + hiss(len(feed))
    assert misalignment_db(track_whole(RIRStream(RATE, 320), feed, mic)[1][-30:], rir[:320]).mean() < -28


@pytest.mark.parametrize("ppm", [100, -200])
def test_the_tail_follows_clocks_that_drift_apart(ppm):
    feed = np.convolve(white_noise(5 * RATE), [0.5, 0.5], "same")
    mic = resample(echo_of(feed, lag=60), round(len(feed) * (1 + ppm * 1e-6)))[:-100]
    assert removed_db(mic, RIRStream().process(feed[: len(mic)], mic + hiss(len(mic)))) > 32


@pytest.mark.parametrize("seed", range(3))
def test_the_infrasound_at_the_start_of_a_sweep_does_not_swell_the_estimate(seed):
    feed, rir = 0.3 * chirp(np.arange(5 * RATE) / RATE, 3, 5, 8000, "logarithmic"), room_rir(seed=seed)
    rirs = track_whole(RIRStream(), feed, echo_of(feed, rir, 50) + hiss(len(feed)))[1]
    assert np.square(rirs).sum(axis=1).max() < 4 * rir @ rir


@pytest.mark.parametrize("snr_db", [20, 40])
def test_a_feed_that_fades_in_casts_no_suspicion_on_the_route(snr_db):
    path = still(1.5)
    scene = record(path, feed=white_noise(len(path)) * np.minimum(np.arange(len(path)) / 8000, 1) ** 2, snr_db=snr_db)
    assert scene.track(Route.from_rirs([scene.rir(0)], [0], RATE))[1].warnings == []


def test_half_a_sample_of_latency_is_no_misfit():
    scene = moving()
    late = [np.convolve(scene.rir(at), np.sinc(np.arange(-32, 33) - 0.5), "same") for at in (0, -1)]
    assert scene.track(Route.from_rirs(late, [0, 2], RATE))[1].warnings == []


TIME_S = np.arange(6 * RATE) / RATE
ORDEALS = {
    "silence": 0 * TIME_S,
    "-90 dBFS": white_noise(len(TIME_S), 3e-5, seed=5),
    "tone": 0.3 * np.sin(2 * np.pi * 1000 * TIME_S),
    "DC": np.full(len(TIME_S), 0.5),
    "clipping": white_noise(len(TIME_S), 30, seed=5),
}


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("first", [True, False], ids=["from the start", "midway"])
@pytest.mark.parametrize("name", ORDEALS)
def test_it_stays_bounded_and_tracks_again(name, first, method):
    feed = np.r_[white_noise(0 if first else RATE), ORDEALS[name], white_noise(RATE, seed=1)]
    room, path = Room(), still(len(feed) / RATE)
    mic = room.record(feed, path).clip(-1, 1) + white_noise(len(feed), 1e-4, seed=2)
    stream = RIRStream(RATE, 320, method=method)
    residual = stream.process(feed, mic)
    assert np.abs(residual[2 * RATE : -RATE]).max() < 10 * np.abs(mic).max()
    assert misalignment_db(stream.estimates.latest().rir[0], room.rir(path[0], 320)) < -20


def test_an_offset_and_rumble_in_the_mic_do_little_harm():
    scene = moving()
    time_s = np.arange(len(scene.mic)) / RATE
    errors, _ = scene.track(mic=scene.mic + 0.1 + 0.05 * np.sin(2 * np.pi * 12 * time_s))
    assert errors[SECOND:].mean() < -20  # the band that they bury holds about this share of the RIR


def test_a_talker_does_not_derail_it():
    scene = record(wandering(4))
    talker = babble(len(scene.mic), seed=3) * scene.mic.std() / 0.05 * (np.arange(len(scene.mic)) > 2 * RATE)
    errors, _ = scene.track(mic=scene.mic + talker)
    assert errors[2 * SECOND :].mean() < -18
    assert errors[2 * SECOND :].max() < -10


@pytest.mark.parametrize("options", [{"snr_db": 0}, {"snr_db": 20}, {"snr_db": 40}, {"order": 4}, {"speech": True}])
def test_the_health_figures_tell_the_truth(options):
    scene, stream = moving(**options), RIRStream(RATE, 320)
    reader = stream.estimates.reader()
    residual = stream.process(scene.feed, scene.mic)
    estimates = reader.read()[SECOND:]
    errors = scene.errors([each.sample for each in estimates], [each.rir[0] for each in estimates])
    assert np.mean([each.uncertainty_db for each in estimates]) == pytest.approx(errors.mean(), abs=4)
    reduction_db = 10 * np.log10(scene.mic[-4255:-255].var() / residual[-4000:].var())
    assert estimates[-1].echo_reduction_db[0] == pytest.approx(reduction_db, abs=3)


def test_arrival_times_and_rates_match_the_geometry():
    scene = moving()
    estimate = scene.track()[1].estimates.latest()
    before, now = (scene.room.arrivals(scene.path[estimate.sample - back])[0] for back in (160, 0))
    arrivals = estimate.arrivals()
    for found, index in zip(arrivals[:4], np.argsort(now)[:4], strict=True):
        assert found.time_s == pytest.approx(now[index], abs=0.3 / RATE)
        assert found.delay_rate == pytest.approx((now - before)[index] / 0.01, abs=1.2e-4)


def test_several_microphones_and_a_dead_one():
    first = moving()
    second = record(first.path + np.array([0.4, -0.3, 0.5]), feed=first.feed)
    stream = RIRStream(RATE, 320)
    stream.process(first.feed, np.column_stack([first.mic, 0.01 * second.mic, 0 * first.mic]))
    estimate = stream.estimates.latest()
    assert misalignment_db(estimate.rir[0], first.rir(estimate.sample)) < -27
    assert misalignment_db(100 * estimate.rir[1], second.rir(estimate.sample)) < -27
    assert not estimate.rir[2].any()


def test_fixed_noises_are_obeyed():
    scene = moving()
    start = Route.from_rirs([scene.rir(0)], [0], RATE)
    assert scene.track(start, measurement_noise=1e6)[0][-1] > -3  # told to ignore the mic
    assert scene.track(start, process_noise=1e-9)[0][-1] < -20
    assert scene.track(start, process_noise=1e-4)[0][-1] > scene.track(start)[0][-1] + 5


@pytest.mark.parametrize(("omega", "most_db"), [(2, -32), (7, -25), (500, -6)])
def test_omega_trades_accuracy_away(omega, most_db):
    scene = moving()
    assert scene.track(scene.route())[0].mean() < scene.track(scene.route(), omega=omega)[0].mean() < most_db
