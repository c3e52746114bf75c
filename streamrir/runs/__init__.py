"""A run from start to end: replay, the run folder, exports."""
