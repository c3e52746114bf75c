"""Smoothing with no limit on the lag. `smoother` has the model."""
