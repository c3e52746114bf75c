"""A run: replay, and the run folder."""
