"""Smoothing with a lag: a Kalman filter in each band that looks back. Start at `schedule`."""
