import re

import numpy as np
import pytest

from streamrir import misalignment_db, open_run
from tests.scenes import assert_refused, command, moving, python, succeeded, write_pair


def test_importing_and_help_load_nothing_heavy():
    heavy = {"matplotlib", "sounddevice", "scipy"}
    for arguments in (["-c", "import streamrir"], ["-m", "streamrir", "--help"]):
        imported = succeeded(python("-X", "importtime", *arguments)).stderr
        assert not heavy & set(re.findall(r"\| +(\w+)", imported))


def test_every_public_name_loads_without_plots_or_portaudio():
    script = "import sys; from streamrir import *; print({'matplotlib', 'sounddevice'} & set(sys.modules))"
    assert succeeded(python("-c", script)).stdout.strip() == "set()"


@pytest.mark.slow
def test_the_demo_beats_its_baseline_and_saves_a_picture(tmp_path):
    printed = succeeded(command("demo", cwd=tmp_path)).stdout
    baseline, published, adaptive, reverberant, smoothed, mapped = map(float, re.findall(r"(-[\d.]+) dB", printed))
    error_mm, walls = re.search(r"([\d.]+) mm\s+walls found\s+(\d+)", printed).groups()
    assert (float(error_mm) < 2, walls) == (True, "6")
    assert adaptive < published < baseline - 8
    assert smoothed < reverberant - 6
    assert mapped < -50
    assert (tmp_path / "streamrir-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "most_db"),
    [
        (["--route", "scene/route.csv", "--method", "paper"], -22),
        (["--start-rir", "scene/start.wav", "--end-rir", "scene/end.wav"], -30),
        (["--start-rir", "scene/start.wav", "--omega", 2, "--delay", 0], -22),
    ],
)
def test_simulate_then_replay(tmp_path, flags, most_db):
    succeeded(command("simulate", "--end", 1.96, 3.04, 0.8, "--snr", 50, cwd=tmp_path))
    done = command("replay", "scene/feed.wav", "scene/mic.wav", "-o", "run", "--taps", 320, *flags, cwd=tmp_path)
    assert "Echo reduction" in succeeded(done).stdout
    assert done.stderr == ""
    run, truth = open_run(tmp_path / "run"), np.load(tmp_path / "scene/truth.npz")
    rirs = [run.rir_at(sample / 16000)[0, :300] for sample in truth["samples"]]
    assert misalignment_db(rirs, truth["rirs"][:, :300]).mean() < most_db


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--taps", 10**8], "taps must be"),
        (["--delay", "soon"], "--delay takes"),
        (["--delay", 10**9], "delay must be"),
        (["--mic-channel", 0], "counted from 1"),
        (["--end-rir", "feed.wav"], "needs --start-rir"),
        (["--route", "gone.csv"], "gone.csv does not exist"),
        (["--method", "magic"], "magic"),
        (["--speed", 1], "smooth method only"),
    ],
)
def test_bad_arguments_get_one_line_and_leave_nothing_behind(tmp_path, flags, words):
    write_pair(tmp_path, moving().feed, moving().mic)
    assert_refused(command("replay", "feed.wav", "mic.wav", "-o", "run", *flags, cwd=tmp_path), words)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "line", ["replay a.wav b.wav", "replay a.wav", "export run", "live", "analyse run", "render run"]
)
def test_what_is_missing_is_named(tmp_path, line):
    assert_refused(command(*line.split(), cwd=tmp_path), "Missing")


@pytest.mark.slow
def test_nothing_is_overwritten_unasked_and_an_input_never(tmp_path):
    pair = write_pair(tmp_path, moving().feed[:4000], moving().mic[:4000])
    (tmp_path / "run").mkdir()
    (tmp_path / "run/notes.txt").write_text("mine")
    assert_refused(command("replay", *pair, "-o", tmp_path / "run"), "--force")
    succeeded(command("replay", *pair, "-o", tmp_path / "run", "--force"))
    assert (tmp_path / "run/notes.txt").read_text() == "mine"
    assert_refused(
        command("replay", pair[0], tmp_path / "run/residual.wav", "-o", tmp_path / "run", "--force"), "inputs"
    )
    assert_refused(command("cancel", *pair, "-o", pair[1], "--force"), "inputs")
    assert_refused(command("replay", pair[0], pair[0], "-o", tmp_path / "twice"), "same file")


@pytest.mark.slow
def test_without_portaudio_only_live_commands_refuse(tmp_path):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    assert_refused(command("devices", cwd=tmp_path), "libportaudio2")
    assert_refused(command("live", "-o", "live", cwd=tmp_path), "libportaudio2")
    assert not (tmp_path / "live").exists()
    succeeded(command("replay", *write_pair(tmp_path, moving().feed, moving().mic), "-o", "run", cwd=tmp_path))
