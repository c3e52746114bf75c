"""The apps that need no device; tests/live runs the others."""

import ctypes.util
import shutil

import pytest
import soak
import soundfile

from streamrir import open_run
from tests.scenes import RATE, ROOT, moving, power_db, python, succeeded, write_pair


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


def test_paper_experiments(tmp_path):
    done = succeeded(python(ROOT / "apps/benchmark/paper_experiments.py", "--share", 0.12, cwd=tmp_path))
    *_, plain, analytical, _ = done.stdout.splitlines()[1].split()
    assert float(analytical) < float(plain) - 3
    assert (tmp_path / "paper-experiments.png").exists()


@pytest.mark.skipif(
    not (shutil.which("espeak-ng") and ctypes.util.find_library("speexdsp")), reason="needs espeak-ng and libspeexdsp"
)
def test_the_benchmark_prints_every_table():
    printed = succeeded(python(ROOT / "apps/benchmark/compare.py", "--quick")).stdout
    assert all(
        words in printed for words in ("GFLOPS", "| 512 |", "new process", "8 mics", "| 32 |", "equally loud talker |")
    )


@pytest.mark.skipif(not ctypes.util.find_library("speexdsp"), reason="needs libspeexdsp")
def test_speed_is_timed_beside_a_baseline_and_the_peers():
    flags = ["--quick", "--baseline", ROOT, "adaptive", "canceller", "offline-4", "lagged-stereo"]
    rows = succeeded(python(ROOT / "apps/benchmark/speed.py", *flags)).stdout.splitlines()
    assert [row.count("|") for row in rows] == [7] * 6
    assert [", or " in row for row in rows[2:]] == [True, True, True, False]


def test_the_feeds_are_compared():
    rows = succeeded(python(ROOT / "apps/benchmark/feeds.py", "--seconds", 0.2)).stdout.splitlines()
    assert [row.count("|") for row in rows] == [6] * 8


def test_a_short_soak():
    cycles = list(soak.soak(cycles=3, cycle_s=10))
    assert soak.faults(cycles) == []
    assert cycles[-1].misalignment_db < -12
    assert cycles[-1].echo_removed_db > 10


def test_the_live_endurance_run_loads():
    assert "--no-realtime" in succeeded(python("-m", "tests.live.endurance", "--help", cwd=ROOT)).stdout
