"""The linear estimate of the echo. `estimator` has the model."""
