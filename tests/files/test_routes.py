import numpy as np
import pytest
import sofar
import soundfile
from scipy.io import savemat

from streamrir import read_route
from streamrir.motion.route import measured_part, path_of

CLEAN = "time_s,rir,x,y,z\n0.5,rirs/début.wav,1,2,0.25\n2.75,rirs/end.wav,1.5,2,0.25\n"


@pytest.fixture
def route_file(tmp_path):
    (tmp_path / "rirs").mkdir()
    soundfile.write(tmp_path / "rirs/début.wav", np.eye(64)[20], 16000, "FLOAT")
    soundfile.write(tmp_path / "rirs/end.wav", np.eye(192)[90] * 0.5, 48000, "FLOAT")
    return tmp_path / "route.csv"


VARIANTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";").replace(".5", ",5").replace(".75", ",75").replace(".25", ",25").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "capitals": CLEAN.upper().encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "quotes": ('"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "title": ("Rail run, day 2\n\n" + CLEAN).encode(),
    "Windows": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode(),
    "split accent": CLEAN.replace("é", "e\u0301").encode(),
    "units in the header": b"Time (ms),File,X [cm],y_mm,Z-Position / m\n500,rirs/d\xc3\xa9but.wav,100,2000,.25\n"
    b"2750,rirs/end.wav,150,2000,.25\n",
    "a row of units": CLEAN.replace("time_s", "t").replace("z\n", "z\ns,,m,m,[cm]\n").replace("0.25", "25").encode(),
    "units in the cells": CLEAN.replace("0.5,", "0:00.5,").replace("2.75", "2750 ms").replace("1.5", "150 cm").encode(),
    "spaces between": ("# " + CLEAN.replace(",", "   ").replace("x ", "x (m) ")).encode(),
    "a title that sounds like a header": ("Time, position\nof the rail\n" + CLEAN).encode(),
    "columns that sound alike": CLEAN.replace("z\n", "z,time,position\n").replace("25\n", "25,noon,door\n").encode(),
    "a header in a comment": ("# time_s,rir,x,y,z\n" + CLEAN).encode(),
    "a column that is no rate": CLEAN.replace("z\n", "z,rate\n").replace("25\n", "25,5%\n").encode(),
    "more columns": CLEAN.replace("\n", ",note\n").encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(route_file, name):
    route_file.write_bytes(VARIANTS[name])
    route = read_route(route_file)
    assert route.times_s.tolist() == [0.5, 2.75]
    assert route.positions_m.tolist() == [[1, 2, 0.25], [1.5, 2, 0.25]]
    assert route.rirs[:, 0].argmax(axis=1).tolist() == [20, 30]
    np.testing.assert_allclose(route.rirs[:, 0].sum(axis=1), [1, 0.5], atol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2.75", "0.5"), "line 3: time_s must rise"),
        ("Title\n" + CLEAN.replace("end", "gone"), "line 4: the RIR 'rirs/gone.wav' does not exist"),
        (CLEAN.replace("2.75", "soon"), "line 3: time_s must be a number"),
        (CLEAN.replace("2.75", "#VALUE!"), "line 3: time_s must be a number"),
        (CLEAN.replace("2.75", "2,75"), "line 3: more cells"),
        (CLEAN.replace("1.5", ""), "line 3: x must be a number"),
        (CLEAN.replace("time_s", "when"), "no header"),
        ("time_s,rir\n", "no waypoints"),
        (CLEAN.replace("1.5", "74"), "moves at 32 m/s.* metres"),
        ("time,x\n0,0\n1,74 kg\n", "line 3: x must be a number"),
        ("time,x\ns,steps\n0,0\n1,1\n", "'steps' is no unit"),
        ("time,x (steps)\n0,0\n1,1\n", "no header.*mm"),
        ("time_s,rir,angle\n0,,1\n", "line 2 has neither.*angle"),
        ("PK\x03\x04", "save the table as CSV"),
    ],
)
def test_mistakes_are_refused_with_the_line(route_file, text, message):
    route_file.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_route(route_file)


@pytest.mark.parametrize(
    "text",
    [
        "time_s,x\n0,0\n3.5,0.74\n",
        'Time (ms),x (um)\n0,0\n"3,500.0",740 000\n',
        "time;position (mm);z;motor current\n0;0;;1\n0;0;;1\n0:03,5;740;;2\n",
        "Timestamp,PosX\n2026-03-01 14:03:22,0\n2026-03-01 14:03:25.5,0.74\n",
        "timestamp,x\n1772373802000,0\n1772373805500,0.74\n",
        "t\tx_cm\n1772373802\t0\n1772373805.5\t74\n",
    ],
)
def test_a_log_of_positions_is_a_route(route_file, text):
    route_file.write_text(text)
    route = read_route(route_file)
    np.testing.assert_allclose(np.c_[route.times_s, route.positions_m], [[0, 0, 0, 0], [3.5, 0.74, 0, 0]])
    assert measured_part(route) is None
    assert ("motor current" in " ".join(route.notes)) == ("motor" in text)


def test_some_rows_have_an_rir_and_others_a_position(route_file):
    route_file.write_text("time_s,rir,x\n0,,0\n1,rirs/end.wav,NaN\n2,,0.4\n3,rirs/end.wav,0.5\n")
    route = read_route(route_file)
    assert route.positions_m[:, 0].tolist() == [0, 0.2, 0.4, 0.5]
    assert (measured_part(route).times_s.tolist(), len(route.rirs), len(route.legs)) == ([1, 3], 2, 1)


@pytest.mark.parametrize(("rows_a_second", "jitter_m", "step_m"), [(1000, 0, 1e-3), (120, 5e-4, 1e-6), (200, 0, 1e-6)])
def test_a_long_log_keeps_its_shape_and_its_length(route_file, rows_a_second, jitter_m, step_m):
    times_s = np.arange(20 * rows_a_second) / rows_a_second
    true_m = np.outer(np.interp(times_s, [0, 3, 10, 12, 19], [0, 0, 0.35, 0.35, 0.1]), [1, 0, 0])
    logged_m = np.round((true_m + np.random.default_rng(0).normal(0, jitter_m, true_m.shape)) / step_m) * step_m
    np.savetxt(route_file, np.c_[times_s, logged_m], "%.6f", header="time x y z")
    way = path_of(read_route(route_file))
    assert (way.distances_m[-1], way.top_speed_m_s()) == pytest.approx((0.6, 0.05), rel=0.05)
    assert np.abs(way.at(times_s) - true_m).max() < 0.003
    assert len(way.times_s) < 40


def as_sofa(path, rir):
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR, sofa.Data_SamplingRate, sofa.Data_Delay = np.array([[0 * rir], [rir]]), 16000, np.zeros((1, 1))
    sofar.write_sofa(str(path), sofa)


def as_rew_text(path, rir):
    header = "* Impulse Response data saved by REW\n* IR is normalised\n0.5 // Peak value before normalisation\n"
    header += "6,25E-5 // Sample interval (seconds)\n0.0 // Start time (seconds)\n* Data start\n"
    path.write_text(header + "\n".join(map(str, 2 * rir)))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("h.npy,16000", lambda path, rir: np.save(path, rir[None])),
        ("h.mat,", lambda path, rir: savemat(path, {"Fs": 16000, "measured": rir})),
        ("h.mat,16 kHz", lambda path, rir: savemat(path, {"t": np.arange(64), "h": rir}, oned_as="column")),
        ("h.sofa#2,", as_sofa),
        ("h.txt,", as_rew_text),
    ],
)
def test_rirs_in_other_formats(route_file, name, save):
    rir = 0.5 * np.eye(64)[20]
    save(route_file.with_name(name.split(",")[0].split("#")[0]), rir)
    route_file.write_text(f"time_s,rir,samplerate\n0,{name}\n")
    route = read_route(route_file)
    assert (route.samplerate, route.rirs.tolist()) == (16000, [[rir.tolist()]])


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("h.npy", np.save, "no sample rate.*samplerate column"),
        ("h.npy", lambda path, rir: np.save(path, np.array([print], object)), "not a plain NumPy array"),
        ("h.mat", lambda path, rir: savemat(path, {"a": rir, "b": rir}), "2 arrays"),
        ("h.sofa", as_sofa, "h.sofa#1 to h.sofa#2"),
        ("h.sofa", lambda path, rir: path.write_text("no"), "not a SOFA file"),
        ("h.txt", lambda path, rir: path.write_text("20.0 65.1\n"), "line 1.*one number a line"),
    ],
)
def test_rirs_that_cannot_be_read_say_why(route_file, name, save, message):
    save(route_file.with_name(name), np.eye(64)[20])
    route_file.write_text(f"time_s,rir\n0,{name}\n")
    with pytest.raises(ValueError, match=message):
        read_route(route_file)


def test_each_rirs_delay_counts(route_file):
    route_file.write_text("time_s,rir,delay_samples\n0,rirs/début.wav,107\n1,rirs/début.wav,100\n", encoding="utf-8")
    assert read_route(route_file).rirs[:, 0].argmax(axis=1).tolist() == [27, 20]


def test_the_number_of_rirs_has_a_stated_limit(route_file):
    route_file.write_text("time_s,rir\n" + "".join(f"{row},rirs/end.wav\n" for row in range(2001)))
    with pytest.raises(ValueError, match="2001 RIRs, and the most is 2000"):
        read_route(route_file)
