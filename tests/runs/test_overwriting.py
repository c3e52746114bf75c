"""Nothing that cannot be made again is deleted, and no reader is harmed by a writer."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyfar
import pytest

from streamrir import open_run, replay
from streamrir.files.sofa import MYSOFA_VALUES, Selection, write_sofa
from streamrir.runs import writer
from tests.scenes import ROOT, assert_refused, command, moving, succeeded, write_pair

STORED = ROOT / "tests/files/format1/run"


def test_an_open_run_outlives_being_overwritten(tmp_path):
    scene = moving(1.0)
    first = replay(*write_pair(tmp_path, scene.feed, scene.mic), tmp_path / "run", taps=256)
    before = np.array(first.rirs)
    replay(*write_pair(tmp_path, scene.feed[:900], -scene.mic[:900]), tmp_path / "run", taps=16, force=True)
    np.testing.assert_array_equal(first.rirs, before)


@pytest.mark.slow
def test_a_live_recording_is_never_deleted(tmp_path):
    scene, live = moving(1.0), shutil.copytree(STORED, tmp_path / "live")
    info = json.loads((live / "run.json").read_text()) | {"source": {"device": "card"}}
    (live / "run.json").write_text(json.dumps(info))
    raw = {path: path.read_bytes() for path in write_pair(live, scene.feed, scene.mic)}
    for pair in (write_pair(tmp_path, scene.feed[:4000], scene.mic[:4000]), list(raw)):
        assert "keeps its live recording" in succeeded(command("replay", *pair, "-o", live, "--force")).stdout
    assert open_run(live).has_positions
    for line in (
        ["simulate", "-o", live],
        ["cancel", tmp_path / "feed.wav", tmp_path / "mic.wav", "-o", live / "mic.wav"],
        ["export", STORED, "--time", 0.1, "-o", live / "feed.wav"],
    ):
        assert_refused(command(*line, "--force"), "cannot be made again")
    assert (raw, info) == ({path: path.read_bytes() for path in raw}, json.loads((live / "live.json").read_text()))


def test_run_json_is_saved_once_a_reader_on_windows_lets_go(tmp_path, monkeypatch):
    replace, tries = Path.replace, []

    def refusing(path, target):
        tries.append(target)
        if len(tries) < 12:
            raise PermissionError(13, "The process cannot access the file")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(writer, "SAVE_PAUSE_S", 0)
    assert replay(*write_pair(tmp_path, moving(1.0).feed, moving(1.0).mic), tmp_path / "run", taps=64).info["complete"]


@pytest.mark.slow
def test_an_export_replaces_its_own_files_and_no_others(tmp_path):
    def names_after(*flags):
        succeeded(command("export", STORED, "-o", tmp_path / "x.wav", "--force", *flags))
        return sorted(each.name for each in tmp_path.iterdir())

    (tmp_path / "x_0077.wav").write_text("mine")
    assert len(names_after("--every", 0.05)) > 7
    (tmp_path / "x_0004.wav").write_text("edited")
    os.utime(tmp_path / "x_0004.wav", (0, (tmp_path / "x.csv").stat().st_mtime + 60))
    assert names_after("--time", "0.1,0.2") == ["x.csv", "x_0000.wav", "x_0001.wav", "x_0004.wav", "x_0077.wav"]
    assert names_after("--time", 0.1) == ["x.wav", "x_0004.wav", "x_0077.wav"]
    (tmp_path / "x.csv").write_text("time_s,x\n0,1\n")
    assert_refused(command("export", STORED, "-o", tmp_path / "x.wav", "--force", "--every", 0.1), "would be lost")


def test_a_picture_that_cannot_be_drawn_leaves_the_old_one(tmp_path):
    (tmp_path / "x.pgf").write_text("old")
    done = command("plot", STORED, "-o", tmp_path / "x.pgf", "--force", env={**os.environ, "PATH": str(tmp_path)})
    assert_refused(done, "x.pgf cannot be drawn")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not shutil.which("mysofa2json"), reason="needs libmysofa's tools")
@pytest.mark.parametrize(
    "shape", [(1, 1, 16), (3, 2, 64), (3, 2, 2, 64), (2048, 1, 512), (4000, 1, 512), (3, 8, 96000)]
)
def test_sofa_files_load_in_libmysofa_and_pyfar(tmp_path, shape):
    rirs, path = np.random.default_rng(0).standard_normal(shape).astype(np.float32), tmp_path / "a.sofa"
    points = np.outer(np.arange(len(rirs)), (0.1, 0.2, 0)) + 1
    assert write_sofa(path, 48000, Selection(np.arange(len(rirs)) / 10, rirs, np.zeros(len(rirs)), points)) == []
    loaded = json.loads(subprocess.run(["mysofa2json", path], capture_output=True, check=True).stdout)["Variables"]
    np.testing.assert_allclose(loaded["Data.IR"]["Values"], np.ravel(rirs.mT if rirs.ndim == 4 else rirs), atol=1e-5)
    np.testing.assert_allclose(loaded["ListenerPosition"]["Values"], points.ravel(), rtol=1e-5)
    signal, _, receivers = pyfar.io.read_sofa(str(path), verbose=False)
    np.testing.assert_array_equal(signal.time, np.moveaxis(rirs, 2, 0) if rirs.ndim == 4 else rirs)
    np.testing.assert_allclose(receivers.cartesian.reshape(-1, len(rirs), 3)[-1], points)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mysofa2json"), reason="needs libmysofa's tools")
@pytest.mark.parametrize("share", [1, 1.6])
def test_a_sofa_file_past_libmysofas_limit_comes_with_a_warning(tmp_path, share):
    rirs = np.random.default_rng(0).standard_normal((round(share * MYSOFA_VALUES / 20000), 1, 20000), np.float32)
    warnings = write_sofa(tmp_path / "a.sofa", 48000, Selection(np.arange(len(rirs)), rirs, np.zeros(len(rirs)), None))
    done = subprocess.run(["mysofa2json", tmp_path / "a.sofa"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    assert (bool(done.returncode), bool(warnings)) == (share > 1, share > 1)
