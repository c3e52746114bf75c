import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrir.basics.machine.algebra import correlate, invert, invert_root, multiply
from streamrir.basics.machine.cores import in_halves
from tests.scenes import python, succeeded

sizes = st.integers(1, 20)


@given(sizes, sizes, sizes, st.booleans(), st.booleans(), st.sampled_from([np.float32, np.float64]))
def test_slices_and_transposes_multiply_as_in_numpy(rows, terms, columns, turn_first, turn_second, dtype):
    first, second, out = np.random.default_rng(0).standard_normal((3, 24, 24)).astype(dtype)
    first, second = (first.T if turn_first else first)[1:, 2:], (second.T if turn_second else second)[3:]
    expected = out.copy()
    expected[:rows, 1 : 1 + columns] += 2 * first[:rows, :terms] @ second[:terms, :columns]
    multiply(2, first[:rows, :terms], second[:terms, :columns], 1, out[:rows, 1 : 1 + columns])
    np.testing.assert_allclose(out, expected, atol=1e-4)


@given(sizes, sizes)
def test_correlation_is_numpys(length, outputs):
    signal, out = np.random.default_rng(0).standard_normal(40).astype(np.float32), np.zeros(outputs, np.float32)
    correlate(signal, signal[-length:], out)
    np.testing.assert_allclose(out, np.correlate(signal, signal[-length:])[:outputs], atol=1e-5)


@given(sizes)
def test_the_inverse_root_is_lapacks(size):
    rows = np.random.default_rng(size).standard_normal((size, 2 * size))
    matrix, root, inverse = rows @ rows.T, np.triu(rows @ rows.T), np.empty((size, size))
    assert invert_root(root)
    np.testing.assert_allclose(root, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-9)
    invert(matrix, root, inverse)
    np.testing.assert_allclose(inverse @ matrix, np.eye(size), atol=1e-9)
    assert not invert_root(-matrix)


@pytest.mark.parametrize("count", [0, 1, 4, 7])
def test_halves_cover_every_item_once(count):
    out = np.zeros(count)
    in_halves(lambda step, values, into: np.add(into, step + values, into), (1,), np.arange(count), out)
    np.testing.assert_array_equal(out, 1 + np.arange(count))


CALLEE = """
from streamrir.basics.machine.compiled import compiled

@compiled("f8(f8)")
def scaled(value):
    return {} * value
"""
CALLER = """
from callee import compiled, scaled

@compiled("f8(f8)")
def shifted(value):
    return scaled(value) + 1

print(shifted(1), len(shifted.stats.cache_hits))
"""


def test_compiled_code_is_kept_until_what_it_calls_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for factor, printed in ((2, "3.0 0"), (2, "3.0 1"), (50, "51.0 0")):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor))
        assert succeeded(python("caller.py", cwd=tmp_path)).stdout.strip() == printed


def test_it_compiles_where_nothing_can_be_written(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "__pycache__"))
    for _ in range(2):
        assert succeeded(python("caller.py", cwd=tmp_path, env=os.environ | homes)).stdout.strip() == "3.0 0"
