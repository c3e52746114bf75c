"""Line the feed up with the mic: find the delay, follow jumps and drift, and fit a route to the recording."""
