"""The paper's filter with the motion, Q and R learned from the audio. Start at `tracker`."""
