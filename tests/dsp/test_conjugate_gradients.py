import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamrir.dsp.conjugate_gradients import solve


@given(st.integers(1, 12), st.sampled_from([1, 1j]))
def test_each_system_of_a_batch_is_solved_as_by_lapack(size, unit):
    random = np.random.default_rng(size)
    rows = random.standard_normal((size, 3 * size, 2)) @ (1, unit)
    matrix = rows @ rows.conj().T
    targets = random.standard_normal((3, size, 2)) @ (1, unit) * [[1], [1e3], [0]]
    found = solve(lambda each: each @ matrix.T, lambda each: each / matrix.diagonal().real, targets, size + 2)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, targets.T).T, rtol=1e-6, atol=1e-9)


def test_it_stops_once_a_step_gains_too_little():
    steps = []
    sizes = np.arange(1.0, 100)
    found = solve(lambda each: steps.append(1) or sizes * each, lambda each: each, np.ones((1, 99)), 99, 1e-4)
    assert len(steps) < 40
    np.testing.assert_allclose(found[0], 1 / sizes, atol=0.01)
