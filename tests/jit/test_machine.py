import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrir.dsp.cholesky import invert, invert_factor, whitening_matrix
from streamrir.jit import compiler, multiply
from streamrir.jit.algebra import LINE_BYTES, correlate, empty, zeros
from streamrir.jit.compiler import compiled
from streamrir.machine import in_halves
from streamrir.methods.offline import hermitian
from tests.scenes import python, succeeded

sizes = st.integers(1, 20)


@settings(max_examples=300)
@given(sizes, st.integers(0, 20), st.integers(1, 140), st.booleans(), st.sampled_from([np.float32, np.float64]))
def test_slices_and_transposes_multiply_as_in_numpy(rows, terms, columns, turn_first, dtype):
    first, second, out = np.random.default_rng(0).standard_normal((3, 144, 144)).astype(dtype)
    first, second = (first.T if turn_first else first)[1 : 1 + rows, 2 : 2 + terms], second[3 : 3 + terms, :columns]
    expected, part = out.copy(), np.s_[:rows, 1 : 1 + columns]
    expected[part] = 2 * first @ second + 0.5 * out[part]
    multiply(2, first, second, 0.5, out[part])
    np.testing.assert_allclose(out, expected, atol=1e-4)
    out[part] = np.nan
    multiply(1, first, second, 0, out[part])
    np.testing.assert_allclose(out[part], first @ second, atol=1e-4)


@pytest.mark.slow
def test_they_do_so_on_a_processor_with_only_narrow_vectors(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    test = f"{__file__}::test_slices_and_transposes_multiply_as_in_numpy"
    assert "1 passed" in succeeded(python("-m", "pytest", test, env=os.environ | plain)).stdout


@given(sizes, sizes, st.integers(1, 3))
def test_correlation_is_numpys(length, outputs, step):
    signal, out = np.random.default_rng(0).standard_normal(80).astype(np.float32), np.zeros((1, outputs), np.float32)
    correlate(signal, step, signal[None, -length:], 0, out)
    spread = np.kron(signal[-length:], np.eye(step)[0])
    np.testing.assert_allclose(out[0], np.correlate(signal, spread)[:outputs], atol=1e-5)


@given(st.integers(1, 70))
def test_a_hermitian_system_is_solved_as_by_lapack(size):
    rows = (np.random.default_rng(size).standard_normal((size + 2, 3 * size, 2)) @ (1, 1j)).astype(np.complex64)
    rows, values, weights = rows[:size], rows[size:, :size], np.linspace(1, 2, 3 * size)
    lower, upper = np.linalg.cholesky(rows * weights @ rows.conj().T), hermitian.gram(rows.conj(), weights)
    root = hermitian.Factor(upper, *hermitian.factor(upper))
    assert root.log_determinant == pytest.approx(np.log(lower.diagonal().real).sum(), abs=1e-3)
    for adjoint, matrix in enumerate([lower, lower.conj().T]):
        np.testing.assert_allclose(root.solve(values, bool(adjoint)), np.linalg.solve(matrix, values.T).T, atol=1e-4)
    assert np.isnan(hermitian.factor(-hermitian.gram(rows.conj(), weights))[1])


@pytest.mark.parametrize("width", [3, 8, 20])
def test_a_hermitian_system_whose_strips_are_ill_conditioned_is_whitened(width):
    """As beside missing audio: a few loud and smooth directions, 60 dB above the rest."""
    size, random = 96, np.random.default_rng(width)
    bumps = np.exp(-0.5 * ((np.arange(size)[:, None] - random.uniform(0, size, 24)) / width) ** 2 + 1j * np.arange(24))
    bumps *= np.exp(2j * np.pi * random.random((size, 1))) / np.linalg.norm(bumps, 2)
    rows = np.hstack([bumps, 1e-3 * np.eye(size)]).astype(np.complex64)
    upper = hermitian.gram(rows.conj(), np.ones(rows.shape[1]))
    white = hermitian.Factor(upper, *hermitian.factor(upper)).solve(rows.T)
    np.testing.assert_allclose(np.linalg.svd(white, compute_uv=False), 1, atol=0.03)


@given(sizes, st.sampled_from([1, 1j]))
def test_the_inverse_cholesky_factor_is_lapacks(size, unit):
    rows = np.random.default_rng(size).standard_normal((size, 2 * size, 2)) @ (1, unit)
    matrix = rows @ rows.conj().T
    whitener = np.triu(matrix)
    assert invert_factor(whitener, 0)
    np.testing.assert_allclose(whitener, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-9)
    assert not invert_factor(-matrix, 0)
    inverse = np.empty((size, size))
    invert(matrix.real.copy(), np.empty((size, size)), inverse)
    np.testing.assert_allclose(inverse @ matrix.real, np.eye(size), atol=1e-9)


def test_a_matrix_that_is_not_positive_is_loaded_until_it_is():
    matrix, whitener = np.diag([4.0, -0.5]), np.empty((2, 2))
    assert whitening_matrix(matrix, 0.01, whitener) == pytest.approx(1)
    np.testing.assert_allclose(whitener, np.diag([5, 0.5]) ** 0.5 / [5, 0.5])
    whitening_matrix(np.full((2, 2), np.nan), 0, whitener)
    assert np.isnan(whitener).all()
    assert invert_factor(matrix, 0.25)
    np.testing.assert_allclose(matrix, np.diag([0.5, 2]))


@pytest.mark.parametrize("count", [0, 1, 4, 7])
def test_halves_cover_every_item_once(count):
    out = np.zeros(count)
    in_halves(lambda step, values, into: np.add(into, step + values, into), (1,), np.arange(count), out)
    np.testing.assert_array_equal(out, 1 + np.arange(count))


@compiled(allocates=True)
def allocated(rows: int, columns: int):
    return zeros(rows, np.bool_), zeros((rows, 2, columns), np.complex128), empty((columns, rows), np.float32)


@pytest.mark.parametrize(("rows", "columns"), [(3, 5), (1, 1), (0, 4)])
def test_new_arrays_are_as_numpys_and_begin_a_cache_line(rows, columns):
    like = np.zeros(rows, bool), np.zeros((rows, 2, columns), complex), np.empty((columns, rows), np.float32)
    for _ in range(3):  # memory comes back used
        found = allocated(rows, columns)
        assert not found[0].any() and not found[1].any()
        for array, wanted in zip(found, like, strict=True):
            assert (array.shape, array.dtype, array.flags.c_contiguous) == (wanted.shape, wanted.dtype, True)
            assert not array.size or compiler.is_plain or array.ctypes.data % LINE_BYTES == 0
            array[...] = 1


CALLEE = """
from streamrir.jit.compiler import compiled

@compiled
def scaled(value: float):
    return {} * value
"""
CALLER = """
from callee import compiled, scaled

@compiled
def shifted(value: float):
    return scaled(value) + 1

print(shifted(1), len(shifted.dispatcher.stats.cache_hits))
"""


def test_compiled_code_is_kept_until_what_it_calls_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for factor, printed in ((2, "3.0 0"), (2, "3.0 1"), (50, "51.0 0")):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor))
        assert succeeded(python("caller.py", cwd=tmp_path)).stdout.strip() == printed


GROUP = """
from typing import NamedTuple

class Pair(NamedTuple):
    {}: float
    {}: float
"""
USER = """
from group import Pair
from streamrir.jit.compiler import compiled

@compiled
def difference(pair: Pair):
    return pair.high - pair.low

print(difference(Pair(low=1.0, high=3.0)))
"""


def test_compiled_code_is_not_kept_when_a_groups_fields_change_places(tmp_path):
    (tmp_path / "user.py").write_text(USER)
    for fields in (("low", "high"), ("high", "low")):
        (tmp_path / "group.py").write_text(GROUP.format(*fields))
        assert succeeded(python("-B", "user.py", cwd=tmp_path)).stdout.strip() == "2.0"


def test_it_compiles_where_nothing_can_be_written(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "__pycache__"))
    for _ in range(2):
        assert succeeded(python("caller.py", cwd=tmp_path, env=os.environ | homes)).stdout.strip() == "3.0 0"


STREAM = """
import sys, numpy, streamrir

stream, feed = streamrir.{}, numpy.random.default_rng(0).standard_normal((24000, 2))[:, :{}]
loaded, streamrir.machine.while_compiling = set(sys.modules), None
stream.process(feed, numpy.roll(feed, 99, axis=0))
stream.flush()
print("ran", *(name for name in set(sys.modules) - loaded if name.startswith("streamrir")))
"""


@pytest.mark.parametrize(
    ("stream", "channels"),
    [
        ("RIRStream()", 2),
        ("RIRStream(method='paper')", 1),
        ("RIRStream(method='smooth')", 2),
        ("EchoCanceller(suppress='mild')", 2),
    ],
)
def test_nothing_is_compiled_or_loaded_once_there_is_audio(stream, channels):
    assert succeeded(python("-c", STREAM.format(stream, channels))).stdout.strip() == "ran"
