"""Our changes to numba's compiler. They use parts of it that are not public, so pyproject.toml bounds its version."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import codegen, compiler, registry, untyped_passes
from numba.core.typing.templates import AbstractTemplate

from streamrir.jit.extremes import InlineExtremes

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Left out, as the whole module is optimised later."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Once, and with no unrolling. numba's two rounds take a third longer, and their code is no quicker."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _SubroutineLibrary(_Library):
    """It is only ever linked into its callers, which optimise it and make its machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.flags.noalias = True  # written arrays overlap no other argument; unless LLVM knows, it vectorises little
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        (passes,) = super().define_pipelines()
        passes.add_pass_after(InlineExtremes, untyped_passes.InlineInlinables)
        passes.finalize()
        return [passes]


def subroutine_type(function: Callable[..., Any], signatures: list[tuple[Any, ...]], allocates: bool) -> Any:
    """What compiled code knows the function by. Each signature is compiled when it is first called for."""
    target, found = registry.cpu_target, dict[Any, Any]()
    typing, context = target.typing_context, target.target_context
    cases = [types.void(*each) for each in signatures]

    def build(arguments: tuple[Any, ...]) -> Any:
        flags = target.options.parse_as_flags(compiler.Flags(), OPTIONS | {"nopython": True, "_nrt": allocates})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _SubroutineLibrary(context.codegen(), function.__qualname__)
        result = compiler.compile_extra(
            typing, context, function, arguments, None, flags, {}, library, pipeline_class=Compiler
        )
        context.insert_user_function((function, arguments), result.fndesc, [library])
        return result.signature

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            case = typing.resolve_overload(function, cases, arguments, keywords, allow_ambiguous=False)
            if case and case.args not in found:
                found[case.args] = build(case.args)
            return case and found[case.args]

        def get_impl_key(self, signature: Any) -> Any:
            return function, signature.args

    return types.Function(Template)
