"""Fixed-lag smoothing: a Kalman filter in each band, and a backward pass over the lag. Start at `smoother`."""
