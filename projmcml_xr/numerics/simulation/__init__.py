"""Fields and responses from stated parameters, sharing nothing with the projections."""
