"""What every layer needs: signals, errors, settings, resampling, metrics, compiling."""
