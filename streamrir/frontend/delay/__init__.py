"""Where the echo lies, and the delay that keeps it within the taps."""
