import numpy as np
import pytest

from streamrir import misalignment_db
from streamrir.motion.transition import Transition, location_variant_matrix
from streamrir.simulation import Room, straight_path


def impulses(*taps):
    return np.bincount(taps, minlength=30).astype(float)


def test_the_papers_toy_problem_gives_the_same_matrix_three_ways():
    arrivals = np.array([[3, 14, 25], [4, 14, 23], [5, 14, 21]])
    steps = [location_variant_matrix(arrivals[at], arrivals[at + 1], 30, width=2) for at in range(2)]
    invariant = Transition.from_arrivals(arrivals[0], arrivals[2], 2, width=2).matrix(30)
    direct = Transition.from_arrivals(arrivals[0], arrivals[2], 1, width=2).matrix(30)
    np.testing.assert_allclose(steps[1] @ steps[0], direct, atol=1e-12)
    np.testing.assert_allclose(invariant @ invariant, direct, atol=1e-12)
    np.testing.assert_allclose(direct @ impulses(*arrivals[0]), impulses(*arrivals[2]), atol=1e-12)


def test_the_location_variant_matrix_moves_and_scales_a_simulated_rir():
    room, here, there = Room(order=0), (2.0, 3.0, 1.0), (2.3, 3.0, 1.0)
    (before, was), (after, becomes) = room.arrivals(here), room.arrivals(there)
    matrix = location_variant_matrix(before * 16000, after * 16000, 128, gains=becomes / was, width=64)
    assert misalignment_db(matrix @ room.rir(here, 128), room.rir(there, 128)) < -25


def test_empty_rows_are_zero_or_one():
    transition = Transition.from_arrivals([15], [17], 100, width=4)
    assert not transition.matrix(30)[:12].any()
    np.testing.assert_allclose(transition.matrix(30, fill_empty_rows=True)[:12], np.eye(30)[:12], atol=1e-12)


def test_overlaps_are_named_and_leave_the_matrix_stable():
    path = straight_path()
    start, end = (Room().arrivals(path[at])[0] * 16000 for at in (0, -1))
    with pytest.warns(UserWarning, match=r"reflections \d and \d.* overlap"):
        transition = Transition.from_arrivals(start, end, len(path) - 1)
    assert {index for pair in transition.overlaps() for index in pair} >= set(np.argsort(start)[-3:])
    assert np.abs(np.linalg.eigvals(transition.matrix(320))).max() < 1.001
    assert np.linalg.norm(transition.matrix(320, truncate=True), 2) < 1 + 1e-9
    assert Transition.from_arrivals([20, 80], [30, 70], 100).overlaps() == []
