"""Audio files, route files, the run folder and exports."""
