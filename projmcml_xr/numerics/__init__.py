"""The statistics, in NumPy and SciPy alone: families, frames, samplers, the likelihood and its maximum."""
