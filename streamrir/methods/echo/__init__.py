"""What the canceller runs: the adaptive tracker beside a subband Kalman filter. Start at `estimator`."""
