"""The drift between the mic's clock and the feed's, from the sound alone."""
