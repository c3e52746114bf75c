"""Positions, the time origin, and rendering."""

import json
import shutil

import numpy as np
import pytest
import sofar
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.io import loadmat
from scipy.signal import butter, resample_poly, sosfilt

from apps.benchmark.voices import babble
from streamrir import Route, misalignment_db, open_run, read_route, replay
from streamrir.motion.path import MicPath
from streamrir.motion.route import measured_part
from streamrir.plots import run as run_plot
from streamrir.results.selection import choose_times
from streamrir.simulation import Room, straight_path
from tests.scenes import RATE, ROOT, assert_refused, command, delayed, moving, record, succeeded, write_pair

pytestmark = pytest.mark.xdist_group("path")
LATENCY = 900


@pytest.fixture(scope="module")
def nearer(tmp_path_factory):
    """A microphone that comes so much nearer that the delay has to follow."""
    scene = record(straight_path((3, 5, 1.3), (2, 3, 1.3), 0.4), Room((6, 8, 3), (1, 1, 1.5), 1, 0.6))
    folder = tmp_path_factory.mktemp("nearer")
    run = replay(*write_pair(folder, scene.feed, delayed(scene.mic, LATENCY)), folder / "run")
    assert len(set(run.delays_samples)) > 2
    return scene, run


@pytest.mark.parametrize("suffix", ["sofa", "mat", "wav"])
def test_an_export_has_one_time_origin(nearer, tmp_path, suffix):
    (scene, run), path = nearer, tmp_path / f"out.{suffix}"
    succeeded(command("export", run.folder, "-o", path, "--time", "1,2,3,4,5"))
    if suffix == "sofa":
        sofa = sofar.read_sofa(str(path), verbose=False)
        rirs, delays = sofa.Data_IR[:, 0], np.ravel(sofa.Data_Delay)
    elif suffix == "mat":
        rirs, delays = loadmat(path)["rirs"][:, 0], loadmat(path)["delays_samples"].ravel()
    else:
        rirs = np.array([soundfile.read(each)[0] for each in sorted(tmp_path.glob("*.wav"))])
        delays = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)["delay_samples"]
        np.testing.assert_array_equal(read_route(path.with_suffix(".csv")).rirs[:, 0], rirs)
    direct = [LATENCY + scene.room.arrivals(scene.path[second * RATE - LATENCY])[0][0] * RATE for second in range(1, 6)]
    assert len(set(delays)) == 1
    np.testing.assert_allclose(delays + rirs.argmax(axis=1), direct, atol=1)


def test_a_jump_of_the_latency_stays_out_of_the_taps(tmp_path):
    scene = moving(2.9)
    feed, mic = scene.feed, np.r_[scene.mic[: RATE + 5000], delayed(scene.mic, 2000)[RATE + 5000 :]]
    run = replay(*write_pair(tmp_path, feed, mic), tmp_path / "run", taps=320)
    succeeded(command("export", run.folder, "-o", tmp_path / "out.mat", "--time", "1,2.8"))
    saved = loadmat(tmp_path / "out.mat")
    assert (saved["rirs"].shape[2] < 400, np.ptp(saved["delays_samples"]) > 1900) == (True, True)


def test_the_picture_has_one_time_origin_and_a_readable_axis(nearer, tmp_path, monkeypatch):
    folder, figures = shutil.copytree(nearer[1].folder, tmp_path / "run"), []
    run = open_run(folder)
    run.uncertainty_db[0] = -300
    monkeypatch.setattr(run_plot, "save_or_show", lambda figure, path: figures.append(figure))
    run_plot.plot_run(run, tmp_path / "unused.png")
    picture, octaves, below = figures[0].axes[:3]
    direct = np.argmax(picture.images[0].get_array() > -14, axis=0)[20:]
    assert (np.abs(np.diff(direct)).max() <= 3, direct[0] - direct[-1] > 80) == (True, True)
    assert below.get_ylim()[0] > -70
    assert "Usable bandwidth" in octaves.get_title()
    pyplot.close("all")


@pytest.mark.slow
def test_rendering_the_feed_gives_back_the_mic_and_a_tone_gets_no_clicks(nearer, tmp_path):
    scene, run = nearer
    succeeded(command("render", run.folder, run.info["source"]["feed"], "-o", tmp_path / "own.wav"))
    heard, mic = soundfile.read(tmp_path / "own.wav")[0], delayed(scene.mic, LATENCY)
    assert misalignment_db(heard[RATE : len(mic)], mic[RATE:]) < -20

    tone = np.sin(2 * np.pi * 300 * np.arange(7 * 44100) / 44100)
    soundfile.write(tmp_path / "tone.wav", 0.5 * np.c_[tone, -0.2 * tone], 44100, "FLOAT")
    done = succeeded(command("render", run.folder, tmp_path / "tone.wav", "-o", tmp_path / "heard.wav"))
    assert ("mixed into one" in done.stdout, "stays where it was" in done.stdout) == (True, True)
    heard, rate = soundfile.read(tmp_path / "heard.wav")
    clicks = sosfilt(butter(10, 1500, "highpass", fs=rate, output="sos"), heard)[rate : int(6.5 * rate)]
    assert (rate, np.abs(clicks).max() < 1e-3 * np.abs(heard).max()) == (44100, True)
    played = resample_poly(0.2 * tone, RATE, 44100)[: len(scene.path)]
    expected = delayed(scene.room.record(played, scene.path), LATENCY)
    assert misalignment_db(resample_poly(heard, RATE, 44100)[RATE : 5 * RATE], expected[RATE : 5 * RATE]) < -15
    assert_refused(
        command("render", run.folder, tmp_path / "tone.wav", "-o", run.folder / "residual.wav", "--force"), "inputs"
    )


def test_rendering_keeps_loudspeakers_and_microphones_apart(tmp_path):
    run = open_run(ROOT / "tests/files/format2/run")
    at, (_, mics, _, taps) = int(run.samples[-1]) + 200, run.rirs.shape
    clicks = np.zeros((at + 10, 2))
    clicks[at, 1] = 1
    soundfile.write(tmp_path / "click.wav", clicks, run.samplerate, "FLOAT")
    succeeded(command("render", run.folder, tmp_path / "click.wav", "-o", tmp_path / "heard.wav"))
    heard = soundfile.read(tmp_path / "heard.wav", always_2d=True)[0][at + run.delays_samples[-1] :]
    np.testing.assert_allclose(heard[:taps].T, run.rirs[-1, :mics, 1], atol=1e-6)


@pytest.mark.slow
def test_positions_can_be_attached_afterwards(nearer, tmp_path):
    folder = shutil.copytree(nearer[1].folder, tmp_path / "run")
    assert_refused(command("export", folder, "-o", tmp_path / "out.mat", "--spacing", 0.5), "streamrir attach")
    succeeded(command("attach", folder, "--start", 0, 0, 1, "--end", 2, 0, 1, "--travel-time", 4, "--start-after", 1))
    np.testing.assert_allclose(open_run(folder).position_at(3), (1, 0, 1))
    (tmp_path / "log.csv").write_text("time,position (cm)\n14:03:22,0\n14:03:27,100\n")
    assert_refused(command("attach", folder, "--route", tmp_path / "log.csv"), "--force")
    assert "--start-after" in succeeded(command("attach", folder, "--route", tmp_path / "log.csv", "--force")).stderr
    assert not succeeded(
        command("attach", folder, "--route", tmp_path / "log.csv", "--force", "--start-after", -50602)
    ).stderr
    succeeded(command("export", folder, "-o", tmp_path / "out.mat", "--spacing", 0.5))
    np.testing.assert_allclose(loadmat(tmp_path / "out.mat")["times_s"].ravel(), (0, 2.5, 5))
    assert json.loads((folder / "run.json").read_text()) | {"route": None} == nearer[1].info


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_the_ends_of_a_straight_move_are_enough(tmp_path, method):
    pair = write_pair(tmp_path, moving(1.0).feed, moving(1.0).mic)
    flags = ["--start", 0, 0, 0, "--end", 0, 0.25, 0, "--method", method, "--taps", 128]
    assert not succeeded(command("replay", *pair, "-o", tmp_path / "run", *flags)).stderr
    assert open_run(tmp_path / "run").distance_at(0.5) == pytest.approx(0.125)


@pytest.mark.slow
def test_known_positions_help_with_a_lag_and_wrong_ones_do_little_harm():
    times_s, along_m = [0, 0.8, 2, 2.6, 3.3], np.array([0, 0, 0.25, 0.25, 0.5])
    points = np.array([1.94, 3.1, 1.09]) + np.outer(along_m, (1, 0.5, 0))
    path = np.column_stack([np.interp(np.arange(int(3.5 * RATE)) / RATE, times_s, axis) for axis in points.T])
    scene = record(path, Room(order=6, reflection=0.85), babble(len(path)), 512)
    without, right, wrong = (
        scene.track(route, method="smooth")[0].mean()
        for route in (None, Route.from_positions(times_s, points), Route.from_positions(times_s, points / 10))
    )
    assert (right < without - 0.7, wrong < without + 1) == (True, True)


@pytest.mark.parametrize("scale", [1, 0.1, 10])
def test_offline_smoothing_checks_the_positions_against_the_sound(tmp_path, scale):
    scene = moving(1.5, order=3)
    route = Route.from_positions([0, 1.5], scale * scene.path[[0, -1]])
    run = replay(
        *write_pair(tmp_path, scene.feed, scene.mic), tmp_path / "run", method="smooth", route=route, delay=0, taps=320
    )
    assert scene.errors(run.samples, run.rirs[:, 0]).mean() < -30
    assert run.info["top_speed_m_s"] == pytest.approx(0.25, abs=0.001 if scale == 1 else 0.05)
    assert ["units" in each for each in run.warnings] == [True] * (scale != 1)


def test_a_thousand_waypoints_do_as_well_as_two():
    scene = moving()
    route = scene.route(1000)
    assert len(measured_part(route).legs) < 25
    assert scene.track(route)[0].mean() < scene.track(scene.route())[0].mean() + 3


def test_the_rir_of_a_place_where_the_log_rests_is_from_the_middle_of_the_rest(nearer, tmp_path):
    folder = shutil.copytree(nearer[1].folder, tmp_path / "run")
    (tmp_path / "log.csv").write_text("t,x\n0,0\n1,0\n2,0.5\n3,0.5\n5,1.5\n")
    succeeded(command("attach", folder, "--route", tmp_path / "log.csv"))
    np.testing.assert_allclose(choose_times(open_run(folder), every_m=0.5), (0.5, 2.5, 4, 5), atol=0.01)


def test_a_route_of_one_point_says_nothing_of_the_speed(tmp_path):
    scene = moving(1.0)
    run = replay(*write_pair(tmp_path, scene.feed, scene.mic), tmp_path / "run", method="smooth", route=scene.route(1))
    assert (run.warnings, run.info["top_speed_m_s"]) == ([], pytest.approx(0.25, rel=0.3))


@settings(max_examples=30)
@given(st.integers(1, 400), st.floats(1e-4, 0.3), st.integers(0, 99))
def test_any_log_keeps_its_ends_and_gets_no_longer(rows, step_s, seed):
    random = np.random.default_rng(seed)
    times_s, points = np.cumsum(random.uniform(0.1, 1, rows)) * step_s, np.cumsum(random.normal(0, 1e-3, (rows, 3)), 0)
    way = MicPath.from_log(times_s, points)
    np.testing.assert_allclose(np.c_[way.times_s, way.positions_m][[0, -1]], np.c_[times_s, points][[0, -1]])
    assert (np.diff(way.times_s) > 0).all()
    assert way.distances_m[-1] <= MicPath(times_s, points).distances_m[-1] + 1e-9
