"""The drift between the feed's clock and the mic's."""
