"""Passes, chains and replicates as dask work, with progress, checkpoints and the stores that hold them."""
