"""Smoothing with a fixed lag. `smoother` has the model."""
