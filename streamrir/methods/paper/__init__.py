"""The published filter: as it is written, and in blocks."""
