"""The tuned way of compiling. All that reaches into numba, or writes for LLVM, is here. Start at `lowering`."""
