"""Models whose responses are totals over areas, and whose maps are of cells."""
