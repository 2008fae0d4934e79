"""The random terms of a model. Each is one subclass of `Term`."""
