"""`locate`, and `map` with no log, as a newcomer runs them."""

import re

import numpy as np
import pytest
import sofar
import soundfile
from scan_honesty import Axes

from streamrir import open_field, read_route
from streamrir.files.sources import read_sources
from streamrir.simulation import Room
from tests.field.test_use import by_the_manual
from tests.scenes import ROOT, assert_refused, command, succeeded

ROOM = Room((5, 6, 3), (1.05, 4, 1.2), order=5, reflection=0.8)


@pytest.mark.slow
def test_the_manuals_way_from_a_wave_to_a_sofa_file(tmp_path):
    page = (ROOT / "docs/locate.md").read_text("utf-8").replace("\\\n", "")
    for line in re.search(r"## Try it.*?```sh\n(.*?)```", page, re.S)[1].splitlines():
        warnings = succeeded(command(*line.split()[1:], cwd=tmp_path)).stderr.splitlines()
        assert ["usable bandwidth" in each for each in warnings] == [True] * ("export" in line)
    assert (tmp_path / "room.png").stat().st_size > 20000
    assert [each.kind for each in read_sources(tmp_path / "sources.csv")].count("wall") == 6

    true, found = read_route(tmp_path / "wave/route.csv"), read_route(tmp_path / "field/route.csv")
    assert found.notes == ()
    assert found.times_s[-1] == pytest.approx(soundfile.info(tmp_path / "wave/mic.wav").duration, abs=1e-3)
    true_m = np.transpose([np.interp(found.times_s, true.times_s, each) for each in true.positions_m.T])
    axes = Axes.of(found.positions_m, true_m, False, np.ones(len(true_m)))
    np.testing.assert_allclose(axes.to_truth(found.positions_m), true_m, atol=0.005)
    sofa = sofar.read_sofa(str(tmp_path / "room.sofa"))
    np.testing.assert_allclose(axes.to_truth(sofa.SourcePosition[0]), ROOM.source_m, atol=0.1)

    field = open_field(tmp_path / "field")
    place_m = field.path[len(field.path) // 2]
    np.testing.assert_allclose(by_the_manual(tmp_path / "field", place_m)[0], field.rir_at(place_m), atol=1e-5)
    towards_m = np.subtract(ROOM.source_m, true_m.mean(axis=0))
    for step_m in ([0.5, 0, 0], [0, 0, -0.5], 0.6 * towards_m):
        assert early_error_db(field, axes, true_m.mean(axis=0) + step_m) < -8

    succeeded(command("plot", "field", "--room", "-o", "walls.png", cwd=tmp_path))
    assert_refused(command("locate", "wave/feed.wav", "wave/mic.wav", "-o", "route.csv", cwd=tmp_path), "exists")


def early_error_db(field, axes, place_m):
    """Of the first 12 ms after the direct sound, up to 6 kHz."""
    stop = round((np.linalg.norm(place_m - ROOM.source_m) / 343 + 0.012) * 16000)
    found = np.pad(field.rir_at(axes.from_truth(place_m))[0], 1000)[1000 - field.info["delay_samples"] :][:stop]
    wrong, whole = (
        abs(np.fft.rfft(each, 1600)[20:600]) ** 2 for each in (found - ROOM.rir(place_m, stop), ROOM.rir(place_m, stop))
    )
    return 10 * np.log10(wrong.sum() / whole.sum())


def test_a_table_of_sources_may_have_been_through_a_spreadsheet(tmp_path):
    header = "x_m;y_m;z_m;error_m;level_db;loudspeaker;kind;wall_m;reflection\r\n"
    (tmp_path / "a.csv").write_text(header + "1,5;0;-2;0,03;-4,4;1; Wall ;1,21;0,8\r\n;;;;;;;;\r\n", "utf-16")
    assert read_sources(tmp_path / "a.csv") == [((1.5, 0, -2), 0.03, -4.4, 1, "wall", 1.21, 0.8)]
    (tmp_path / "b.csv").write_text(header + "1;0;-2;0;-4;1;wal\r\n")
    with pytest.raises(ValueError, match="source 1: its kind must be one of"):
        read_sources(tmp_path / "b.csv")
    (tmp_path / "b.csv").write_text("time_s,x_m\n0,1\n")
    with pytest.raises(ValueError, match="has no column y_m"):
        read_sources(tmp_path / "b.csv")
