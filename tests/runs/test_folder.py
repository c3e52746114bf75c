"""The run folder: written, read, drawn and exported."""

import csv
import json
import resource
import shutil

import numpy as np
import pytest
import sofar
import soundfile
from matplotlib.image import imread
from scipy.io import loadmat, wavfile

from streamrir import misalignment_db, open_run, read_route, replay
from streamrir.files import output
from tests.scenes import RATE, ROOT, assert_refused, command, moving, succeeded, write_pair

pytestmark = pytest.mark.xdist_group("run")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("run"), moving()
    return replay(*write_pair(folder, scene.feed, scene.mic), folder / "a $run$", route=scene.route(), taps=320)


def test_the_folder_opens_with_numpy_alone(run):
    rirs = np.load(run.folder / "rirs.npy")
    table = np.genfromtxt(run.folder / "snapshots.csv", delimiter=",", names=True)
    info = json.loads((run.folder / "run.json").read_text())
    assert (rirs.dtype, rirs.shape) == (np.float32, (len(table), 1, 320))
    assert np.diff([0, *table["sample"], 2 * RATE]).max() <= RATE / 60
    assert (info["format_version"], info["samplerate"], info["delay_samples"], info["complete"]) == (1, RATE, 0, True)
    assert wavfile.read(run.folder / "residual.wav")[1].shape == (2 * RATE,)


def test_a_stored_format_1_folder_and_route_still_open():
    stored = open_run(ROOT / "tests/files/format1/run")
    assert stored.rirs.shape == (19, 1, 64)
    assert stored.samples[:2].tolist() == [128, 384]
    assert stored.rir_at(distance_m=0.04).argmax() == 42
    assert read_route(ROOT / "tests/files/format1/route.csv").positions_m.shape == (2, 3)


def test_the_rir_at_a_time_distance_or_position(run):
    scene, sample = moving(), 20_000
    for rir in (run.rir_at(1.25), run.rir_at(distance_m=0.3125), run.rir_at(position_m=scene.path[sample])):
        assert misalignment_db(rir[0], scene.rir(sample)) < -28
    np.testing.assert_allclose(run.rir_at(run.times_s[7]), run.rirs[7], atol=1e-7)
    for wrong in ({"time_s": 9}, {"distance_m": 3}, {"position_m": (0, 0, 0)}):
        with pytest.raises(ValueError, match=r"outside the run|path"):
            run.rir_at(**wrong)


def test_a_folder_cut_off_in_mid_write_opens(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "cut")
    (folder / "snapshots.csv").write_bytes((folder / "snapshots.csv").read_bytes()[:-9])
    assert len(open_run(folder).rirs) == len(run.rirs) - 1
    (folder / "run.json").write_text('{"format_version": 3}')
    with pytest.raises(ValueError, match="upgrade streamrir"):
        open_run(folder)


def test_when_the_disk_fills_what_was_written_stays_readable(run, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (70_000, 70_000))

    pair = run.info["source"]["feed"], run.info["source"]["mic"]
    assert_refused(
        command("replay", *pair, "-o", tmp_path / "run", preexec_fn=limit_file_size), "rirs.npy", "free space"
    )
    cut = open_run(tmp_path / "run")
    assert len(cut.samples) == len(np.load(cut.folder / "rirs.npy")) == 32
    assert soundfile.info(cut.folder / "residual.wav").frames == 32 * 256
    assert not cut.info["complete"]


def test_a_wav_too_long_for_riff_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "LARGEST_RIFF_BYTES", 1000)
    output.write_wav(tmp_path / "long.wav", np.ones((500, 2)), RATE)
    assert soundfile.info(tmp_path / "long.wav").format == "RF64"
    np.testing.assert_array_equal(soundfile.read(tmp_path / "long.wav")[0], np.ones((500, 2)))


def test_sofa_is_verified_and_has_the_positions(run, tmp_path):
    succeeded(command("export", run.folder, "-o", tmp_path / "out.sofa", "--spacing", 0.1))
    sofa = sofar.read_sofa(str(tmp_path / "out.sofa"), verify=True)
    np.testing.assert_allclose(np.linalg.norm(np.diff(sofa.ListenerPosition, axis=0), axis=1), [0.1] * 5, atol=1e-3)
    np.testing.assert_allclose(sofa.Data_IR[2], run.rir_at(distance_m=0.2), atol=1e-7)
    assert sofa.Data_SamplingRate == RATE


@pytest.mark.slow
def test_mat_holds_every_snapshot(run, tmp_path):
    succeeded(command("export", run.folder, "-o", tmp_path / "out.mat"))
    saved = loadmat(tmp_path / "out.mat")
    np.testing.assert_array_equal(saved["rirs"], run.rirs)
    np.testing.assert_array_equal(saved["times_s"][:, 0], run.times_s)
    assert_refused(command("export", run.folder, "-o", tmp_path / "out.mat"), "--force")


@pytest.mark.slow
def test_wavs_come_with_a_table_that_is_a_route(run, tmp_path):
    succeeded(command("export", run.folder, "-o", tmp_path / "=rir.wav", "--time", "0.5,1.5"))
    np.testing.assert_array_equal(read_route(tmp_path / "=rir.csv").rirs[1], run.rir_at(1.5))
    assert [row["rir"][0] for row in csv.DictReader((tmp_path / "=rir.csv").read_text().splitlines())] == [".", "."]
    assert_refused(command("export", run.folder, "-o", tmp_path / "all.wav"), "--time")
    assert_refused(command("export", run.folder, "-o", tmp_path / "rir.txt"), ".sofa")


@pytest.mark.slow
def test_both_pictures_are_drawn(run, tmp_path):
    for index, source in enumerate([run.folder, ROOT / "tests/files/format1/route.csv"]):
        succeeded(command("plot", source, "-o", tmp_path / f"{index}.png"))
        assert imread(tmp_path / f"{index}.png")[..., :3].std() > 0.15
    assert_refused(command("plot", tmp_path), "not a run folder")
