"""From a Dataset and the user's arguments to a `Fit`."""
