import numpy as np
import pytest
import soundfile

from streamrir import read_route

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
    ],
)
def test_mistakes_are_refused_with_the_line(route_file, text, message):
    route_file.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_route(route_file)
