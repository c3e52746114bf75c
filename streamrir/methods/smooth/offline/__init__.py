"""Smoothing with no limit on the lag: the exact Gaussian estimate in each band. Start at `pieces`."""
