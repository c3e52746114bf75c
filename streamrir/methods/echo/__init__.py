"""What the canceller runs: the adaptive tracker beside a filter in narrow bands. Start at `mixer`."""
