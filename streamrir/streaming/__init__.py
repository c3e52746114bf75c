"""The pipeline from blocks to estimates, and its public faces: the stream and `smooth`."""
