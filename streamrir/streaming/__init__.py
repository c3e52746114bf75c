"""The pipeline from audio to estimates, and its public faces: the stream, the canceller and `smooth`."""
