"""`min` and `max` of numbers, written in place. numba would compile a function for each mix of types that they get."""

import operator
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import intrinsic


def _extreme(is_beyond: Any) -> Any:
    """As in Python, the first is kept unless another is beyond it, which decides what becomes of a NaN."""

    def typed(typing: Any, *numbers: Any) -> Any:
        kind = typing.unify_types(*map(types.unliteral, numbers))

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, arguments[0]), numbers, strict=True)
            best, *others = (context.cast(builder, value, its_type, kind) for value, its_type in given)
            compare = context.get_function(is_beyond, types.boolean(kind, kind))
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        return kind(types.StarArgTuple.from_types(numbers)), generate

    return intrinsic(typed)


_IN_PLACE = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


@register_pass(mutates_CFG=False, analysis_only=False)
class InlineExtremes(FunctionPass):
    _name = "streamrir_inline_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for source in (each.value for each in block.find_insts(ir.Assign)):
                if isinstance(source, ir.Global) and (source.value is min or source.value is max):
                    source.value = _IN_PLACE[source.value.__name__]
        return True
