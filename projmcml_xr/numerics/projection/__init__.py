"""Low-rank bases for a field: the leading eigenvectors of a correlation matrix or of a graph."""
