"""A field's folder, and the commands that take it."""

import csv
import json
import re
import shutil
import subprocess
from copy import deepcopy

import numpy as np
import pytest
import sofar
import soundfile
from scipy.io import loadmat
from scipy.signal import fftconvolve

from streamrir import Route, map_field, misalignment_db, open_field, read_route, replay
from streamrir.field.folder import save_field
from streamrir.simulation import white_noise
from streamrir.simulation.scans import scan_path
from tests.field.scans import LATENCY, RATE, ROOM, heard, mapped, scan, truths
from tests.oracles import pyrato_parameters
from tests.scenes import ROOT, assert_refused, command, power_db, succeeded, write_pair

STORED = ROOT / "tests/files/field1"


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    save_field(mapped("plane", 12), folder := tmp_path_factory.mktemp("plane"))
    return folder


def by_the_manual(folder, place):
    code = re.search(
        r"```python\n(import json\n\nimport numpy as np\n\n\ndef rir_at.*?)```",
        (ROOT / "docs/formats.md").read_text(),
        re.S,
    )
    exec(code[1], names := {})
    return names["rir_at"](folder, place)


def test_a_field_opens_as_it_was_and_with_numpy_alone(plane):
    place, field = [2.61, 2.17, 1.3], open_field(plane)
    np.testing.assert_array_equal(field.rir_at(place), mapped("plane", 12).rir_at(place))
    np.testing.assert_array_equal(field.uncertainty_db_at(place), mapped("plane", 12).uncertainty_db_at(place))
    assert misalignment_db(by_the_manual(plane, place)[0, 0], field.rir_at(place)[0]) < -45  # it fades no image
    assert misalignment_db(by_the_manual(plane, field.path[99])[0, 0], field.rir_at(field.path[99])[0]) < -60


def test_a_log_that_lies_in_a_fields_folder_is_never_replaced(tmp_path):
    field = deepcopy(mapped("plane", 12))
    for _ in range(2):
        save_field(field, tmp_path)
    np.testing.assert_allclose(read_route(tmp_path / "route.csv").positions_m, field.path, atol=1e-6)
    (tmp_path / "route.csv").write_text("time_s,x\n0,0\n1,1\n")
    save_field(field, tmp_path)
    assert (tmp_path / "route.csv").read_text() == "time_s,x\n0,0\n1,1\n"
    assert "of your own" in open_field(tmp_path).info["notes"][-1]


@pytest.mark.parametrize("folder", [STORED, STORED.with_name("field2")], ids=["1", "2"])
def test_a_field_of_each_format_keeps_opening(folder):
    field, expected = open_field(folder), np.load(folder / "expected.npz")
    np.testing.assert_allclose(field.rir_at(expected["places"]), expected["rirs"], atol=1e-6)
    np.testing.assert_allclose(field.uncertainty_db_at(expected["places"]), expected["uncertainty_db"], atol=0.1)


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [
        ("field.json", b'{"format_version": 3}', "later release"),
        ("field.json", b'{"format_version": 1}', "damaged"),
        ("field.json", b"[", "damaged"),
        ("field.npz", (STORED / "field.npz").read_bytes()[:999], "damaged"),
        ("field.npz", b"", "damaged"),
    ],
    ids=lambda each: str(each)[:24],
)
def test_a_damaged_field_is_refused(tmp_path, file, content, words):
    (shutil.copytree(STORED, tmp_path / "field") / file).write_bytes(content)
    with pytest.raises(ValueError, match=words):
        open_field(tmp_path / "field")


@pytest.mark.slow
def test_the_manuals_way_from_a_scan_to_a_sofa_file(tmp_path):
    page = (ROOT / "docs/map.md").read_text().replace("\\\n", "")
    for line in re.search(r"## Try it.*?```sh\n(.*?)```", page, re.S)[1].splitlines():
        done = succeeded(command(*line.split()[1:], cwd=tmp_path))
        assert done.stderr == ""
    sofa, field = sofar.read_sofa(str(tmp_path / "room.sofa")), open_field(tmp_path / "field")
    assert sofa.GLOBAL_SOFAConventions == "SingleRoomSRIR"
    np.testing.assert_allclose(sofa.Data_IR, field.rir_at(sofa.ListenerPosition), atol=1e-6)
    assert field.info["usable_hz"][0][1] > 2800
    assert (tmp_path / "field.png").stat().st_size > 20000


def test_exports_at_given_places_and_on_a_grid(plane, tmp_path):
    (tmp_path / "at.csv").write_text("X (cm);Y (cm);Z (cm)\n261;217,5;130\n270;210;130\n100;100;100\n")
    done = succeeded(command("export", plane, "--at", tmp_path / "at.csv", "-o", tmp_path / "at.mat"))
    assert "1 of the 3 places, at (1, 1, 1), are too far from the scan" in done.stderr
    saved = loadmat(tmp_path / "at.mat")
    np.testing.assert_allclose(saved["positions_m"][0], [2.61, 2.175, 1.3])
    assert misalignment_db(saved["rirs"][:2, 0], truths(open_field(plane), saved["positions_m"][:2])).max() < -25

    succeeded(command("export", plane, "--spacing", 0.099, "-o", tmp_path / "grid.wav"))
    rows = list(csv.DictReader((tmp_path / "grid.csv").open()))
    assert (len(rows), len({row["x"] for row in rows}), {row["z"] for row in rows}) == (16, 4, {"1.3"})
    rir = open_field(plane).rir_at([float(rows[5][each]) for each in "xyz"])[0]
    assert misalignment_db(soundfile.read(tmp_path / rows[5]["rir"])[0], rir) < -80


@pytest.mark.slow
def test_a_line_that_lies_askew_is_exported_along_itself(tmp_path):
    save_field(mapped(), tmp_path)
    assert succeeded(command("export", tmp_path, "--spacing", 0.05, "-o", tmp_path / "a.mat")).stderr == ""
    steps_m = np.diff(loadmat(tmp_path / "a.mat")["positions_m"], axis=0)
    np.testing.assert_allclose(steps_m, [0.05 * np.array([0.5, 0.3, 0.1]) / np.sqrt(0.35)] * 11, atol=1e-4)
    succeeded(command("plot", tmp_path, "-o", tmp_path / "a.png"))
    succeeded(command("analyse", tmp_path, "-o", tmp_path / "b.png"))


def test_a_fields_parameters_are_those_of_the_true_rirs(plane, tmp_path):
    succeeded(command("analyse", plane, "--spacing", 0.14, "-o", tmp_path / "a.csv"))
    rows = [row for row in csv.DictReader((tmp_path / "a.csv").open()) if row["octave_hz"] == "1000"]
    assert len(rows) == 9
    for row in rows:
        true = pyrato_parameters(ROOM.rir([float(row[f"{each}_m"]) for each in "xyz"], RATE), RATE, order=4)
        assert float(row["t20_s"]) == pytest.approx(true[1, 4], rel=0.05)


def test_a_rendering_along_a_new_route_is_what_a_microphone_there_hears(plane, tmp_path):
    (tmp_path / "way.csv").write_text("time,x,y,z\n0.2,2.55,2.05,1.3\n0.8,2.75,2.25,1.3\n")
    sound = fftconvolve(white_noise(RATE, seed=3), np.hanning(7), "same")
    soundfile.write(tmp_path / "sound.wav", sound, RATE, "FLOAT")
    succeeded(
        command("render", plane, tmp_path / "sound.wav", "--route", tmp_path / "way.csv", "-o", tmp_path / "a.wav")
    )
    along = np.clip((np.arange(RATE) / RATE - 0.2) / 0.6, 0, 1)
    true = heard(sound, np.array([2.55, 2.05, 1.3]) + np.outer(along, [0.2, 0.2, 0]), snr_db=200)
    assert power_db(soundfile.read(tmp_path / "a.wav")[0][:RATE] - true) < power_db(true) - 35


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("export FIELD --time 1 -o a.mat", "--time is for a run"),
        ("export FIELD --degrees 5 -o a.mat", "mapped over positions"),
        ("export FIELD --spacing 0 -o a.mat", "above zero"),
        ("export FIELD --convention SimpleFreeFieldHRIR -o a.sofa", "from a turntable"),
        ("export FIELD --convention SingleRoomSRIR -o a.mat", "is for a .sofa"),
        ("export RUN --degrees 5 -o a.mat", "`streamrir map` makes one"),
        ("replay feed.wav mic.wav -o FIELD --force", "holds a field"),
        ("plot FIELD --mic 2 -o a.png", "no microphone 2"),
        ("map feed.wav mic.wav --route log.csv -o FIELD", "--force"),
        ("map feed.wav mic.wav --route log.csv -o RUN --force", "holds a run"),
    ],
)
def test_bad_arguments_are_named(tmp_path, line, words):
    shutil.copytree(STORED, tmp_path / "FIELD")
    shutil.copytree(ROOT / "tests/files/format1/run", tmp_path / "RUN")
    write_pair(tmp_path, scan().feed, scan().mic, RATE)
    (tmp_path / "log.csv").write_text("time,x\n0,0\n1,0.1\n")
    assert_refused(command(*line.split(), cwd=tmp_path), words)
    assert not list(tmp_path.glob("a.*"))


@pytest.mark.slow
def test_a_run_that_comes_back_on_itself_is_sent_to_map(tmp_path):
    files = write_pair(tmp_path, scan().feed, scan().mic, RATE)
    replay(*files, tmp_path / "run", route=scan().route(), samplerate=RATE, taps=64, delay=LATENCY)
    done = succeeded(command("export", tmp_path / "run", "--spacing", 0.03, "-o", tmp_path / "a.mat"))
    assert "`streamrir map` fits all passes" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("loudspeakers", ["1", "2"])
def test_a_walk_as_single_room_srir_has_a_row_for_each_rir(tmp_path, loudspeakers):
    run = ROOT / f"tests/files/format{loudspeakers}/run"
    succeeded(
        command("export", run, "--time", "0.05,0.1,0.15", "--convention", "SingleRoomSRIR", "-o", tmp_path / "a.sofa")
    )
    sofa = sofar.read_sofa(str(tmp_path / "a.sofa"), verify=True)
    assert (sofa.ListenerPosition.shape, sofa.SourcePosition.shape) == ((3, 3), (3, 3))
    assert not np.any(sofa.ReceiverPosition)


def ear(feed, angles_deg, rate):
    """On a head that is open to the sound: later and quieter as it turns away from the source."""
    facing = np.cos(np.radians(angles_deg))
    places = np.arange(len(feed)) - 60 + 0.09 / 343 * rate * facing
    near = places.astype(int)[:, None] + np.arange(-23, 25)
    apart = places[:, None] - near
    return (1 + 0.7 * facing) * np.sum(
        np.sinc(apart) * np.cos(np.pi * apart / 48) ** 2 * np.pad(feed, 99)[near + 99], 1
    )


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("ffmpeg") and shutil.which("mysofa2json")), reason="needs ffmpeg and libmysofa")
def test_a_head_on_a_turntable_ends_as_a_sofa_file_that_ffmpeg_plays(tmp_path):
    rate = 8000
    turned = scan_path("circle", np.array([(0.09, 0, 0), (-0.09, 0, 0)]), 1, 0.15, rate).azimuths_deg
    feed = white_noise(len(turned))
    ears = np.c_[ear(feed, turned + 90, rate), ear(feed, turned - 90, rate)] + white_noise(
        2 * len(feed), 1e-3, 1
    ).reshape(-1, 2)
    route = Route.from_azimuths(np.arange(0, len(feed), 80) / rate, turned[::80])
    assert map_field(feed, ears, route, rate, output=tmp_path / "head").warnings == []
    succeeded(command("export", "head", "--degrees", 10, "-o", "head.sofa", cwd=tmp_path))
    succeeded(command("plot", "head", "-o", "head.png", cwd=tmp_path))
    assert sofar.read_sofa(str(tmp_path / "head.sofa"), verify=True).Data_IR.shape[:2] == (36, 2)
    checked = subprocess.run(["mysofa2json", "-c", tmp_path / "head.sofa"], capture_output=True, check=True)
    assert json.loads(checked.stdout)["Attributes"]["SOFAConventions"] == "SimpleFreeFieldHRIR"

    soundfile.write(tmp_path / "dry.wav", feed[:rate], rate, "FLOAT")
    for azimuth_deg, left_over_right_db in ((90, 15.1), (270, -15.1), (0, 0)):
        playing = f"sofalizer=sofa=head.sofa:rotation={azimuth_deg}:normalize=0:type=time"
        line = ["ffmpeg", "-y", "-v", "error", "-i", "dry.wav", "-af", playing, "-c:a", "pcm_f32le", "wet.wav"]
        subprocess.run(line, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
        left, right = soundfile.read(tmp_path / "wet.wav")[0].T
        assert power_db(left) - power_db(right) == pytest.approx(left_over_right_db, abs=1)
