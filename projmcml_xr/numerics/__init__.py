"""The statistics, in NumPy and SciPy alone: a model of a family and terms, and its maximum likelihood."""
