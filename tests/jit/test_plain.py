"""The plain way of compiling, which takes over when numba has changed. `make test-plain` runs more with it."""

import os
from typing import NamedTuple

import numpy as np
import pytest

from streamrir.jit import correlate, gather, multiply
from streamrir.jit.compiler import also_compiled, subroutine
from streamrir.jit.layouts import Matrix
from tests.scenes import python, succeeded

PROGRAM = """
import llvmlite.ir, numba.core.caching, numpy as np
from streamrir.dsp.cholesky import invert
from streamrir.jit import compiler
{}
matrix, scratch, inverse = np.diag([2.0, 4.0]), np.empty((2, 2)), np.empty((2, 2))
invert(matrix, scratch, inverse)
print(compiler.is_plain, *inverse.round(6).ravel() + 0)
"""
CHANGES = {
    "a name is gone": "del numba.core.caching.CompileResultCacheImpl",
    "a method has changed": "llvmlite.ir.IRBuilder.asm = lambda builder: None",
    "LLVM refuses the code": "llvmlite.ir.IRBuilder.asm = lambda builder, *_: builder.unreachable()",
    "the product is wrong": "from streamrir.jit.tuned import product; product._Panel._fused = lambda _, a, b, c: c",
}


def run(folder, change):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "STREAMRIR_PLAIN_LOOPS": ""}
    return succeeded(python("-c", PROGRAM.format(change), env=environment))


@pytest.mark.parametrize("change", CHANGES)
def test_where_the_tuned_way_does_not_fit_the_plain_one_gives_the_result_and_says_so(tmp_path, change):
    done = run(tmp_path, CHANGES[change])
    assert done.stdout.strip() == "True 0.5 0.0 0.0 0.25"
    assert done.stderr.count("do not fit numba") == 1


def test_the_tuned_way_fits_this_numba(tmp_path):
    done = run(tmp_path, "")
    assert (done.stdout.strip(), done.stderr) == ("False 0.5 0.0 0.0 0.25", "")


def zeros(*shape):
    return np.zeros(shape, np.float32)


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (multiply, (1, zeros(2, 3), zeros(2, 4), 0, zeros(2, 4)), "too small"),
        (multiply, (1, zeros(1, 3), zeros(3, 4), 0, zeros(2, 4)), "too small"),
        (multiply, (1, zeros(2, 3), zeros(3, 3), 0, zeros(2, 4)), "too small"),
        (multiply, (1, zeros(2, 3), zeros(4, 3).T, 0, zeros(2, 4)), "has gaps"),
        (correlate, (zeros(7), 2, zeros(1, 3), 0, zeros(1, 4)), "too short"),
        (gather, (zeros(2, 3), zeros(3, 2).T), "has gaps"),
    ],
)
def test_it_checks_shapes(function, arguments, words):
    with pytest.raises(ValueError, match=words):
        function.plain_dispatcher(*arguments)


class Sums(NamedTuple):
    totals: Matrix


class Results(NamedTuple):
    sums: Sums
    count: int


@also_compiled
def doubled(value):
    return 2 * value


@subroutine
def write_to_a_field(results: Results):
    sums, count = results
    for row in range(1):
        sums.totals[row, 0] = doubled(count)


def test_a_write_to_a_field_is_kept_beside_a_shared_formula():
    for call in (write_to_a_field, write_to_a_field.plain_dispatcher):
        call(results := Results(Sums(zeros(1, 1)), 3))
        assert results.sums.totals[0, 0] == 6
