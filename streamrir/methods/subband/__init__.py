"""What the smoothers and fields share: the filter bank, and the model of a band."""
