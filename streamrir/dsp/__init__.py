"""Signals, spectra, resampling and levels: what knows nothing of tracking."""
