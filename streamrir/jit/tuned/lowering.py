"""Our changes to numba's compiler. Any error here makes the `compiler` take the plain way."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import codegen, compiler

from streamrir.jit.algebra import multiply, zeros
from streamrir.jit.compiler import OPTIONS, Compiled, subroutine
from streamrir.jit.layouts import Array, Matrix, signatures
from streamrir.jit.tuned import product
from streamrir.jit.tuned.cache import Caches
from streamrir.jit.tuned.intrinsics import INTRINSICS

TRIAL_SHAPE = (11, 107)  # has a panel and a patch of every kind


def tuned_dispatcher(function: Compiled) -> Any:
    _link_and_try_product()
    return _dispatcher(function, "python")


@cache
def _link_and_try_product() -> None:
    dispatcher = _dispatcher(product.by_panels, "c")
    for name, arguments in product.SYMBOLS.items():
        result = dispatcher.overloads[arguments]
        llvm.add_symbol(name, result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name))
    rows = np.random.default_rng(0).integers(-9, 9, TRIAL_SHAPE).astype(np.float32)
    if not np.array_equal(_dispatcher(_trial, "python")(rows), rows.T @ rows):
        raise ArithmeticError("The tuned product is wrong.")


@subroutine(allocates=True)
def _trial(rows: Matrix) -> Array:
    gram = zeros((rows.shape[1], rows.shape[1]), np.float32)
    multiply(1, rows.T, rows, 1, gram)
    return gram


@cache
def _dispatcher(function: Compiled, caller: str) -> Any:
    """`caller` is "python", "c" or "numba". Each of the first two needs a wrapper, which takes a while to compile."""
    function = product.PRODUCTS.get(function, function)
    names = {}
    for name, callee in function.used.items():
        if isinstance(callee, Compiled):
            names[name] = _dispatcher(callee, "numba")
        elif callable(callee) and callee in INTRINSICS:
            names[name] = INTRINSICS[callee]
    options: dict[str, Any] = {
        "pipeline_class": _Compiler,
        "_nrt": function.allocates,
        "no_cpython_wrapper": caller != "python",
        "no_cfunc_wrapper": caller != "c",
    }
    dispatcher: Any = numba.njit(function.seeing(names, caller), **options, **OPTIONS)
    dispatcher._cache = Caches(dispatcher.py_func)
    for arguments in signatures(function.annotations):
        dispatcher.compile(arguments)
    dispatcher.disable_compile()
    return dispatcher


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Left out, as the whole module is optimised later."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Once, and with no unrolling. numba's two rounds take a third longer, and their code is no quicker."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = False
        tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.flags.noalias = True  # written arrays overlap no other argument; unless LLVM knows, it vectorises little
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        return super().define_pipelines()
