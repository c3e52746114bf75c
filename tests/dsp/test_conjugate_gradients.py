import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamrir.dsp.conjugate_gradients import System


@given(st.integers(1, 12), st.sampled_from([1, 1j]))
def test_systems_are_solved_as_by_lapack_alone_and_in_a_batch(size, unit):
    random = np.random.default_rng(size)
    rows = random.standard_normal((size, 3 * size, 2)) @ (1, unit)
    matrix = rows @ rows.conj().T
    targets = random.standard_normal((3, size, 2)) @ (1, unit) * [[1], [1e3], [0]]
    alone = System(lambda each: each @ matrix.T, lambda each: each / matrix.diagonal().real)
    together = alone._replace(is_batch=True)
    expected = np.linalg.solve(matrix, targets.T).T
    np.testing.assert_allclose(together.solve(targets, size + 2), expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose([alone.solve(each, size + 2) for each in targets], expected, rtol=1e-6, atol=1e-9)


def test_it_stops_once_a_step_gains_too_little():
    steps = []
    sizes = np.arange(1.0, 100)
    system = System(lambda each: steps.append(1) or sizes * each, lambda each: each)
    found = system.solve(np.ones(99), 99, 1e-4)
    assert len(steps) < 40
    np.testing.assert_allclose(found, 1 / sizes, atol=0.01)
