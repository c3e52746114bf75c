"""The apps that need no device; tests/live runs the others."""

import ctypes.util
import re
import shutil

import numpy as np
import pytest
import soak
import soundfile
from scipy.io import savemat

from streamrir import open_run
from streamrir.simulation import Room
from tests.scenes import RATE, ROOT, moving, power_db, python, succeeded, write_pair


@pytest.mark.slow
def test_batch_replay_goes_on_after_a_bad_pair(tmp_path):
    for name in ("a_feed.wav", "c 2_FEED.flac", "lonely_feed.wav", "b_feed.wav"):
        soundfile.write(tmp_path / name, moving().feed, RATE)
    for name in ("a_mic.wav", "c 2_mic.WAV"):
        soundfile.write(tmp_path / name, moving().mic, RATE)
    (tmp_path / "b_mic.wav").write_text("broken")
    done = python(ROOT / "apps/batch_replay.py", tmp_path, "-o", tmp_path / "runs", "--taps", 320)
    assert done.returncode == 1
    assert "b_mic.wav is not audio" in done.stdout
    assert "lonely: FAILED, there is no mic" in done.stdout
    assert all(open_run(tmp_path / "runs" / name).echo_reduction_db[-1, 0] > 20 for name in ("a", "c 2"))


def test_cancel_echo(tmp_path):
    succeeded(
        python(ROOT / "apps/cancel_echo.py", *write_pair(tmp_path, moving().feed, moving().mic), tmp_path / "o.wav")
    )
    assert power_db(soundfile.read(tmp_path / "o.wav")[0][RATE:]) < power_db(moving().mic) - 25


@pytest.mark.slow
def test_paper_experiments(tmp_path):
    done = succeeded(python(ROOT / "apps/benchmark/paper_experiments.py", "--share", 0.12, cwd=tmp_path))
    *_, plain, analytical, _ = done.stdout.splitlines()[1].split()
    assert float(analytical) < float(plain) - 3
    assert (tmp_path / "paper-experiments.png").exists()


def tables(*arguments):
    """Each Markdown table that a benchmark prints, as rows of cells by their heading."""
    printed = succeeded(python(ROOT / "apps/benchmark" / arguments[0], *arguments[1:])).stdout
    for table in re.findall(r"(?:^\|.*\n)+", printed, re.MULTILINE):
        headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        yield [dict(zip(headings, row, strict=True)) for row in rows]


def numbers(cell):
    return [float(each) for each in re.findall(r"-?\d[\d.]*(?:e[+-]\d+)?", cell.replace("−", "-"))]


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("espeak-ng") and ctypes.util.find_library("speexdsp")), reason="needs espeak-ng and libspeexdsp"
)
def test_the_comparison_ranks_the_filters_by_their_errors():
    (peers,), cases, omegas, echoes = tables("compare.py", "--quick")
    smoothed, adaptive, nlms = (numbers(peers[name])[1] for name in ("smooth", "adaptive", "padasip NLMS"))
    assert smoothed < adaptive < nlms < -5
    assert all(numbers(row["Misalignment in dB"])[0] < -20 for row in cases)
    errors = [numbers(row["paper"])[1] for row in omegas]
    assert errors == sorted(errors)
    assert [row["Scene"] for row in echoes] == ["Moving microphone", "With an equally loud talker"]


@pytest.mark.slow
@pytest.mark.skipif(not ctypes.util.find_library("speexdsp"), reason="needs libspeexdsp")
def test_speed_is_timed_beside_a_baseline_and_the_peers():
    (rows,) = tables("speed.py", "--quick", "--baseline", ROOT, "adaptive", "canceller", "offline-4", "lagged-stereo")
    assert [row["A peer's load"].split(",")[0] for row in rows] == ["adafilt", "SpeexDSP", "", ""]
    for row in rows:
        (load,), (baseline, ratio, least, most) = numbers(row["Load"]), numbers(row["The baseline's load"])
        assert load > 0 and least == ratio == most  # of one run
        assert ratio == pytest.approx(baseline / load, rel=0.15, abs=0.01)  # as far as they are rounded


@pytest.mark.slow
def test_white_noise_is_the_best_feed_and_speed_and_noise_do_harm():
    (rows,) = tables("feeds.py", "--seconds", 0.2)
    errors = np.array([[float(row[feed]) for feed in ("white", "pink", "sweep")] for row in rows]).reshape(3, 2, 3)
    assert (errors.argmin(axis=2) == 0).all()
    assert errors[0, 0, 0] < min(errors[0, 1, 0], errors[2, 0, 0]) - 5


@pytest.mark.slow
def test_the_accuracy_table_ranks_the_methods_and_takes_a_measured_room(tmp_path):
    room = Room(order=3, samplerate=11250)
    rirs = np.transpose([room.rir((0.8 + 0.03 * at, 2, 1.2), 1200) for at in range(100)])
    savemat(tmp_path / "line.mat", {"out": {"image": rirs, "fs": 11250}})
    scenes = ["--seconds", 1, "--balder", tmp_path / "line.mat", "paper", "balder"]
    (rows,) = tables("accuracy.py", *scenes)
    assert len(rows) == 2
    for row in rows:
        adaptive, lagged, offline = (numbers(row[name])[0] for name in ("adaptive", "With a lag", "Offline"))
        assert offline < lagged < adaptive + 0.5 < -12
        assert numbers(row["Its uncertainty"])[0] == pytest.approx(lagged, abs=6)


@pytest.mark.slow
def test_the_table_of_flaws_scores_a_take_through_a_jump_and_on_two_clocks():
    ((clean, flawed),) = tables("flawed_takes.py", "--samplerate", 8000, "none", "clock=50,jump@2.5")
    assert (clean["Listed"], flawed["Listed"].split()[0]) == ("", "jump")
    assert numbers(flawed["Listed"]) == pytest.approx([2.5, 50], rel=0.02)
    assert numbers(clean["Offline"]) < numbers(flawed["Offline"]) < [-15]


@pytest.mark.slow
def test_the_echo_table_takes_recordings_too(tmp_path):
    for name, signal in (("feed", moving().feed), ("mic", moving().mic)):
        soundfile.write(tmp_path / f"rail_{name}.wav", signal, RATE, "FLOAT")
    (rows,) = tables("echo.py", "--seconds", 3, "--pairs", tmp_path, "speech", "moving")
    still, moved, recorded = (float(row["Echo removed"]) for row in rows)
    assert 6 < moved < still - 6
    assert (rows[2]["Recording"], recorded > 25) == ("Recorded: rail", True)


@pytest.mark.slow
@pytest.mark.skipif(not ctypes.util.find_library("speexdsp"), reason="needs libspeexdsp")
def test_calls_are_compared_with_aec3():
    (rows,) = tables("calls.py", "--seconds", 5)
    speex, aec3, linear, mild, _ = (float(row["ERLE in dB"]) for row in rows)
    assert 0 < speex < min(aec3, linear) < mild
    assert float(rows[2]["The talker's STOI"]) > float(rows[1]["The talker's STOI"]) > 0.1


@pytest.mark.slow
def test_a_whole_response_costs_its_taps_on_disk():
    ((row,),) = tables("long_responses.py", "--seconds", 1, "--rooms", 1)
    (length_s,), (megabytes,) = numbers(row["Length kept"]), numbers(row["Folder, for each second"])
    assert megabytes == pytest.approx(4 * 48000 * (length_s * 62.5 / 3 + 1) / 1e6, rel=0.1)


@pytest.mark.slow
def test_the_first_run_is_timed_with_a_cache_of_its_own():
    ((row,),) = tables("first_run.py", "--repeats", "1", "replay")
    assert (row["Command"], row["The baseline's first run"]) == ("`replay`", "")
    assert min(numbers(row["First run"] + row["Second run"])) > 0


@pytest.mark.slow
def test_a_short_soak():
    cycles = list(soak.soak(cycles=3, cycle_s=10))
    assert soak.faults(cycles) == []
    assert cycles[-1].misalignment_db < -12
    assert cycles[-1].echo_removed_db > 10


def test_the_live_endurance_run_loads():
    assert "--no-realtime" in succeeded(python("-m", "tests.live.endurance", "--help", cwd=ROOT)).stdout


@pytest.mark.slow
def test_the_benchmark_of_locating():
    (rows,) = tables("locating_cost.py", "--seconds", 5, "--times", 1)
    assert [float(each["Path's RMS error"].split()[0]) < 3 for each in rows] == [True]


@pytest.mark.slow
def test_the_benchmark_of_fields():
    cells = (
        succeeded(python(ROOT / "apps/benchmark/fields.py", "--quick", "line-6")).stdout.splitlines()[-1].split(" | ")
    )
    assert float(cells[2].replace("−", "-")) < -35
