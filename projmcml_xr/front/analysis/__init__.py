"""What can be asked of a fit, one module to each of its methods, and the comparison of fits."""
