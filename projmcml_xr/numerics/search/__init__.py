"""From the data to a frame of the right rank and range, and a starting point on it."""
