"""What `simulate --scan` writes."""

import numpy as np
import pytest
import soundfile

from streamrir import read_route
from tests.scenes import assert_refused, command, succeeded

ENDS = ["--start", 2, 2, 1.3, "--end", 2.3, 2.4, 1.3, "--samplerate", 4000, "--order", 0, "--speed", 0.8]


def simulated(folder, *flags):
    succeeded(command("simulate", "-o", folder, *ENDS, *flags))
    route = read_route(folder / "route.csv")
    assert route.times_s[-1] == pytest.approx(soundfile.info(folder / "mic.wav").duration, abs=0.011)
    return route


def test_a_line_goes_to_and_fro_at_its_speed_after_its_rest(tmp_path):
    route = simulated(tmp_path, "--scan", "line", "--passes", 3, "--rest", 1)
    steps_m = np.linalg.norm(np.diff(route.positions_m, axis=0), axis=1)
    assert (route.times_s[0], 100 * steps_m.max()) == pytest.approx((1, 0.8), abs=0.01)
    assert steps_m.sum() == pytest.approx(3 * 0.5, rel=0.1)  # the turns are rounded
    np.testing.assert_allclose(route.positions_m[[0, -1]], [(2, 2, 1.3), (2.3, 2.4, 1.3)], atol=1e-4)


@pytest.mark.slow
def test_a_plane_fills_the_rectangle_between_its_ends(tmp_path):
    places_m = simulated(tmp_path, "--scan", "plane", "--passes", 12).positions_m
    assert np.histogram2d(*places_m[:, :2].T, 4, [(2, 2.3), (2, 2.4)])[0].all()
    np.testing.assert_allclose(np.ptp(places_m, axis=0), [0.3, 0.4, 0], atol=1e-3)


@pytest.mark.slow
def test_a_circle_is_logged_as_angles_that_rise(tmp_path):
    turned_deg = np.unwrap(simulated(tmp_path, "--scan", "circle", "--passes", 2).azimuths_deg, period=360)
    assert turned_deg[-1] - turned_deg[0] == pytest.approx(720, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--scan", "plane", "--start", 2, 2, 1, "--end", 2, 3, 1], "must differ in x and y"),
        (["--scan", "circle", "--start", 2, 2, 1, "--end", 2, 2, 2], "must differ in x or y"),
        (["--scan", "circle", "--start", 0.1, 2, 1, "--end", 0.1, 3, 1, "--passes", 1], "inside"),
        (["--scan", "line", "--passes", 100000], "must last"),
    ],
)
def test_a_scan_that_cannot_be_made_is_refused(tmp_path, flags, words):
    assert_refused(command("simulate", "-o", tmp_path / "scan", *flags), words)
    assert not (tmp_path / "scan").exists()
