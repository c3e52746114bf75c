"""Audio files and route files."""
