"""A scan's log against its sound: the clocks, and what is wrong with it."""
