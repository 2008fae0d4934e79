"""Standard errors, intervals, profiles and the bootstrap."""
