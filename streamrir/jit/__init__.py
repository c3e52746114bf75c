"""Compiled inner loops, and what they are written with. `layouts` has their annotations."""

from streamrir.jit.algebra import (
    contiguous,
    copy,
    correlate,
    dot,
    empty,
    gather,
    multiply,
    padded_zeros,
    prefetch,
    zeros,
)
from streamrir.jit.compiler import also_compiled, called_from_python, compile_ahead, compiled, subroutine
