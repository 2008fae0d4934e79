"""Passes, chains and replicates as dask work, with progress and checkpoints."""
