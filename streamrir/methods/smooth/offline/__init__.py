"""Smoothing with no limit on the lag: a Gaussian-process posterior in each band. Start at `smoother`."""
