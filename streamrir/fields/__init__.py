"""A sound field from start to end: mapping a scan, its folder, and what is made of it."""
