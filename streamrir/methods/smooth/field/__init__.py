"""One sound field from a whole scan. Begin at `fit.py`."""
