"""Getting the most from the processor: compiling, linear algebra, and threads."""
