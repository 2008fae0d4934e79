"""The iterative solver, for fields that change over time and have too many nodes to eliminate."""
