"""Fields and responses from stated parameters."""
