import numpy as np
import pytest
from dtaidistance import dtw as oracle
from hypothesis import given
from hypothesis import strategies as st

from streamrir import Route, misalignment_db
from streamrir.motion import dtw
from streamrir.simulation import Room, straight_path


@given(st.integers(0, 1000), st.integers(2, 60))
def test_cost_and_path_match_dtaidistance(seed, taps):
    start, end = np.random.default_rng(seed).standard_normal((2, taps))
    _, expected = oracle.warping_paths(end, start, inner_dist="euclidean")
    cost = dtw.accumulated_cost(start, end)
    np.testing.assert_allclose(cost, expected, atol=1e-9)
    assert dtw.warp_path(cost).tolist() == [list(pair) for pair in oracle.best_path(expected)]


def test_the_reflections_of_the_papers_room_are_found():
    room, path = Room(), straight_path()
    leg = Route.from_rirs([room.rir(path[0], 320), room.rir(path[-1], 320)], [0, 2.95], 16000).legs[0][0]
    starts, ends = (room.arrivals(path[at])[0] * 16000 for at in (0, -1))
    for start, end in zip(starts, ends, strict=True):
        assert any(
            abs(r.start - start) < 1.5 and abs(r.shift - (end - start)) < 1.5 for r in leg.transition.reflections
        )
    assert leg.cost.shape == (320, 320)


def test_the_matrix_carries_one_rir_to_the_other():
    taps = np.arange(200)
    start, end = (np.sinc((taps - a) / 2) ** 2 + 0.5 * np.sinc((taps - b) / 2) ** 2 for a, b in ((40, 150), (52, 141)))
    matrix = Route.from_rirs([start, end], [0, 0.1], 16000).legs[0][0].matrix(200, omega=16)
    assert misalignment_db(np.linalg.matrix_power(matrix, 100) @ start, end) < -25


@pytest.mark.parametrize(
    ("rirs", "times_s", "message"),
    [
        ([], [], "at least one"),
        ([[1, 0.0], [0, 1.0]], [0], "one time for each"),
        ([[1, 0.0], [0, 1.0]], [1, 1], "rise"),
        ([[1, 0.0], [0, 0.0]], [0, 1], "RIR 2 .* zeros"),
        ([[1, 0.0], [np.nan, 0]], [0, 1], "RIR 2 holds nan"),
        ([np.ones((4, 1)), np.ones((4, 2))], [0, 1], "channels"),
    ],
)
def test_bad_routes_are_refused(rirs, times_s, message):
    with pytest.raises(ValueError, match=message):
        Route.from_rirs(rirs, times_s, 16000)
