"""What is made of a run or a field: exports, room parameters and renderings."""
