"""What can be asked of a fit: the work behind its methods, and the comparison of fits."""
