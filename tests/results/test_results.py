"""From one pass to an acoustician's results."""

import csv
import re
import shlex

import numpy as np
import pyfar
import pytest
import soundfile

from apps.benchmark.diffuse import Diffuse
from streamrir import misalignment_db, open_run, replay, smooth
from streamrir.files.pair import FilePair
from streamrir.frontend.plan import Plan
from streamrir.frontend.prescan import opening
from streamrir.results.parameters import TOO_SHORT, TOO_UNCERTAIN, octave_filtered, parameters
from streamrir.settings import Settings
from streamrir.simulation import Room, straight_path, white_noise
from tests.echoes import room_rir
from tests.oracles import pyrato_parameters
from tests.scenes import RATE, ROOT, assert_refused, command, delayed, moving, succeeded, write_pair


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
def test_the_three_commands_of_the_manual_give_the_rooms_parameters(tmp_path):
    rate, latency, room = 48000, 4321, Room((5, 6, 3), (1.05, 4, 1.5), 10, 0.8, 48000)
    path = straight_path((3, 2, 1.3), (3.16, 2.12, 1.3), 0.07, rate)
    feed = white_noise(len(path) + latency)
    echo = np.r_[np.zeros(latency), room.record(feed[: len(path)], path)]
    write_pair(tmp_path, feed, echo + white_noise(len(echo), 0.01 * echo.std(), seed=1), rate)
    log = np.c_[(latency + np.arange(len(path))) / rate, 1000 * path][::48]
    np.savetxt(tmp_path / "rail.csv", log, "%.3f", ",", header="Time (s),X (mm),Y (mm),Z (mm)", comments="")

    lines = re.search(r"```sh\n(.*?)```", (ROOT / "docs/results.md").read_text(), re.DOTALL)[1].splitlines()
    assert len(lines) == 3
    summary, *_ = (succeeded(command(*shlex.split(line)[1:], cwd=tmp_path)) for line in lines)
    assert summary.stderr == ""

    run, rows = open_run(tmp_path / "run"), table(tmp_path / "parameters.csv")
    rirs, _, receivers = pyfar.io.read_sofa(str(tmp_path / "path.sofa"), verbose=False)
    points = receivers.cartesian.reshape(-1, 3)
    np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1), 0.05, atol=1e-3)
    assert (rirs.sampling_rate, len(points) >= 4, rirs.signal_length > 0.4) == (rate, True, True)
    (low_hz, high_hz), octaves = run.info["usable_hz"][0], np.array(run.info["octaves_hz"])
    usable = (low_hz < octaves) & (octaves < high_hz)
    assert (usable.sum() >= 6, run.info["clock_ppm"]) == (True, None)
    for place, (rir, point) in enumerate(zip(rirs.time[:, 0], points, strict=True)):
        truth = room.rir(point, rate // 2)
        (_, t20, c50, _), (_, true_t20, true_c50, _) = (
            pyrato_parameters(each, rate)[:, usable] for each in (rir, truth)
        )
        np.testing.assert_allclose(t20, true_t20, rtol=0.05)
        np.testing.assert_allclose(c50, true_c50, atol=0.5)
        for row, true in zip(rows[place * len(octaves) :], parameters(truth, rate, np.full(9, -99), 0), strict=False):
            for name, value in true.items():
                tolerance = {"rel": 0.05} if name.endswith("_s") else {"abs": 0.5}
                assert float(row[name]) == pytest.approx(value.number, **tolerance) if row[name] else row["reason"]
    assert np.mean([bool(row["t20_s"]) for row in rows]) > 0.7

    succeeded(command("render", "run", "feed.wav", "-o", "heard.wav", cwd=tmp_path))
    assert misalignment_db(soundfile.read(tmp_path / "heard.wav")[0][: len(echo)], echo) < -20


@pytest.mark.parametrize(("decay_s", "rate"), [(0.5, 16000), (1.2, 44100)])
def test_the_parameters_are_pyratos(decay_s, rate):
    rir = np.r_[np.zeros(100), room_rir(decay_s, rate=rate), np.zeros(10)]
    rir[100] = 0.1
    ours = parameters(rir, rate, np.full(len(octave_filtered(rir, rate)), -60), 0)
    edt, t20, c50, c80, _ = np.transpose([[each.number for each in octave.values()] for octave in ours])
    true_edt, true_t20, true_c50, true_c80 = pyrato_parameters(rir, rate, order=4)
    np.testing.assert_allclose([edt, t20], [true_edt, true_t20], rtol=0.02)
    # pyrato leaves the filter's delay in, which matters in the bass.
    np.testing.assert_allclose([c50[4:], c80[4:]], [true_c50[4:], true_c80[4:]], atol=0.4)


def test_ratios_of_known_arrivals_are_exact_in_every_octave():
    rir = np.zeros(RATE)
    rir[[100, 100 + RATE // 5]] = 1, 0.5
    for octave in parameters(rir, RATE, np.full(8, -60), 0)[1:]:
        assert [octave[name].number for name in ("c50_db", "c80_db", "drr_db")] == pytest.approx([6.02] * 3, abs=0.1)


@pytest.mark.parametrize("taps", [16, 512, 2000, 4000])
def test_a_cut_rir_gives_no_wrong_value(taps):
    rir = np.r_[np.zeros(8), room_rir(0.6)]
    cut, whole = (parameters(each, RATE, np.full(8, -60), 0) for each in (rir[:taps], rir))
    assert {each["t20_s"].reason for each in cut[2:]} == {TOO_SHORT}
    for ours, true in zip(cut[2:], whole[2:], strict=True):
        for name, value in ours.items():
            tolerance = {"rel": 0.1} if name.endswith("_s") else {"abs": 0.6}
            assert value.reason or value.number == pytest.approx(true[name].number, **tolerance)
    assert {each.reason for each in parameters(rir, RATE, np.full(8, -10), 0)[4].values()} == {TOO_UNCERTAIN}


@pytest.fixture(scope="module")
def pass_in_a_room(tmp_path_factory):
    room, feed = Diffuse(0.4, 0.15), white_noise(int(2.5 * RATE))
    return room, write_pair(tmp_path_factory.mktemp("pass"), feed, room.record(feed))


@pytest.mark.slow
@pytest.mark.xdist_group("pass")
@pytest.mark.parametrize("flags", [[], ["--method", "smooth", "--lag", 0.4], ["--method", "smooth"]])
def test_the_summary_says_what_is_left_out_and_how_far_each_octave_holds(tmp_path, pass_in_a_room, flags):
    room, pair = pass_in_a_room
    summary = succeeded(command("replay", *pair, "-o", tmp_path / "run", *flags)).stdout
    run, whole = open_run(tmp_path / "run"), room.rir(0, RATE)
    amount, percent = re.search(r"32 ms, which leaves out (\D+) (\d+)%.*--length full", summary).groups()
    true_percent = 100 * np.sum(whole[512:] ** 2) / np.sum(whole**2)
    assert abs(int(percent) - true_percent) < 10 if amount == "about" else 2 < int(percent) < true_percent
    errors_db = [
        misalignment_db(
            octave_filtered(run.rirs[at, 0], RATE),
            octave_filtered(room.rir(run.samples[at], 512, run.delays_samples[at]), RATE),
        )
        for at in range(5, len(run.rirs), 10)
    ]
    caution_db = run.info["octave_uncertainty_db"][0] - np.median(errors_db, axis=0)
    np.testing.assert_array_less(-caution_db, 4)
    np.testing.assert_array_less(caution_db, 4 if flags else 5)  # a tracker is about 2 dB too cautious in the bass
    assert re.search(r"Usable bandwidth +(45 to \d+ Hz)" if flags else "Usable bandwidth +none", summary)
    assert ("limits the bandwidth" in summary) == bool(flags)

    done = succeeded(command("analyse", run.folder, "-o", tmp_path / "table.csv"))
    assert "--length full" in done.stderr
    assert {(row["t20_s"], TOO_SHORT in row["reason"]) for row in table(tmp_path / "table.csv")} == {("", True)}


@pytest.mark.slow
def test_the_speed_that_is_advised_gives_the_bandwidth(tmp_path):
    def run_at(speed_m_s):
        feed = white_noise(int(2.5 * RATE))
        pair = write_pair(tmp_path, feed, Diffuse(0.3, speed_m_s).record(feed))
        return replay(*pair, tmp_path / "run", method="smooth", length_s=0.2, force=True).info

    kilohertz, speed_m_s = map(
        float, re.search(r"would hold to ([\d.]+) kHz at ([\d.]+) m/s", run_at(0.3)["notes"][-1]).groups()
    )
    assert 0.95 < run_at(speed_m_s)["usable_hz"][0][1] / (1000 * kilohertz) < 2.1


@pytest.mark.slow
def test_the_full_length_follows_the_room_and_the_folder_stays_small(tmp_path):
    room, feed = Diffuse(1.1, 0.01, rate=11025), white_noise(4 * 11025)
    pair = write_pair(tmp_path, feed, room.record(feed), 11025)
    run = replay(*pair, tmp_path / "run", method="smooth", length_s="full", samplerate="native")
    taps, middle = run.rirs.shape[2], len(run.rirs) // 2
    assert (run.samplerate, 0.8 < taps / 11025 < 1.3, len(run.rirs) < 4 * 36) == (11025, True, True)
    assert soundfile.info(run.folder / "residual.wav").frames == len(feed)
    time_s = run.times_s[middle : middle + 2].mean()
    error_db = misalignment_db(run.rir_at(time_s)[0], room.rir(time_s * 11025, taps, run.delay_at(time_s)))
    assert error_db < -27
    assert run.uncertainty_db[middle, 0] == pytest.approx(error_db, abs=3)
    assert run.rir_at(4.0).any()


@pytest.mark.parametrize("lag", [-700, 0, 9000])
def test_the_decay_is_judged_on_lined_up_sound_after_any_silence(tmp_path, lag):
    feed = np.r_[np.zeros(RATE), white_noise(RATE)]
    pair = FilePair(*write_pair(tmp_path, feed, delayed(feed, lag)))
    [sent], [heard], _ = opening(pair, Plan(Settings()), lag)
    assert len(sent) < RATE + 1000
    np.testing.assert_array_equal(sent, heard)
    assert sent[:300].any()


def test_two_seconds_of_taps_from_a_recording_that_is_far_shorter():
    scene = moving(0.5)
    found = smooth(scene.feed, scene.mic, RATE, 2 * RATE)
    assert (found.rirs.shape, found.residual.shape) == ((9, 1, 2 * RATE), scene.mic.shape)
    assert misalignment_db(found.rirs[4, 0], scene.rir(found.samples[4], 2 * RATE)) < -12


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--length", "full"], "needs --method smooth"),
        (["--length", 1], "--method smooth"),
        (["--length", "long"], "--length takes"),
        (["--length", 2.5, "--method", "smooth"], "to 2 seconds"),
        (["--length", 1, "--method", "smooth", "--lag", 0.4], "no lag"),
        (["--length", 0.1, "--taps", 100], "not both"),
        (["--samplerate", "high"], "--samplerate takes"),
        (["--start", 0, 0, 0], "both --start and --end"),
        (["--start", 0, 0, 0, "--end", 74, 0, 0], "in metres"),
    ],
)
def test_lengths_and_moves_that_cannot_be(tmp_path, flags, words):
    assert_refused(
        command("replay", *write_pair(tmp_path, moving().feed, moving().mic), "-o", tmp_path / "run", *flags), words
    )
    assert not (tmp_path / "run").exists()


def test_too_many_long_channels_are_refused_at_once():
    with pytest.raises(ValueError, match="leave memory for"):
        smooth(np.ones((99, 8)), np.ones(99), 48000, 96000)


@pytest.mark.slow
def test_a_simulations_truth_gives_the_misalignment(tmp_path):
    succeeded(command("simulate", "--end", 1.96, 3.04, 0.8, "--snr", 50, "--samplerate", 32000, cwd=tmp_path))
    succeeded(
        command("replay", "scene/feed.wav", "scene/mic.wav", "-o", "run", "--route", "scene/route.csv", cwd=tmp_path)
    )
    for output in ("table.csv", "picture.png"):
        succeeded(command("analyse", "run", "-o", output, "--truth", "scene/truth.npz", "--time", 0.8, cwd=tmp_path))
    assert max(float(row["misalignment_db"]) for row in table(tmp_path / "table.csv")[:-1]) < -22
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
    assert_refused(command("analyse", "run", "-o", "new.csv", "--truth", "scene/mic.wav", cwd=tmp_path), "truth.npz")
    assert_refused(command("analyse", "run", "-o", "table.doc", cwd=tmp_path), ".csv")
    assert_refused(command("analyse", "run", "-o", "run/snapshots.csv", "--force", cwd=tmp_path), "inputs")
    assert (
        "Replay it"
        in succeeded(command("analyse", ROOT / "tests/files/format1/run", "-o", tmp_path / "old.csv")).stderr
    )
